"""Differential evolution with a constraint consensus mutation.

N. Hamza, D. Essam and R. Sarker, "Differential Evolution with a Constraint Consensus Mutation for
Solving Optimization Problems", CEC 2014.

    In each generation, each member z draws F, CR, a base b from the better half, and r₁, r₂, r₃.
    A tenth of the infeasible ones mutate to  x_b + F (x_best − x_cc),  x_cc being z's consensus.
    The others mutate to  x_b + F (0.75 (x_r₁ − x_r₂) + 0.25 (x_best − x_r₃)).
    After binomial crossover, the child replaces z if it is better.
    A winner of the second kind also tries  x_b + F (0.25 (x_r₁ − x_r₂) + 0.75 (x_best − x_z)).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.protocol import check_common_settings
from jcde.backend.fusion import settle
from jcde.backend.tracing import on_cpu
from jcde.ledger import Ledger, tally
from jcde.operators.bounds import reflect
from jcde.operators.consensus import consensus_step
from jcde.operators.drivers import Updating, sweep
from jcde.operators.epsilon import initial_level, shrinking
from jcde.operators.jacobian import JacobianMode, constraint_jacobians, jacobian
from jcde.operators.ranking import best_first
from jcde.operators.sampling import (
    distinct_indices,
    indices,
    initial_sample,
    random_member,
    uniform,
)
from jcde.operators.sparse import update_some
from jcde.operators.variation import binomial_crossover
from jcde.operators.wide import for_all, for_batches, is_wide
from jcde.points import Points, choose, for_each, precedes, row, rows, with_row, with_rows

DIFFERENCE_STEP = 1e-4
SHORTEST_STEP = 1e-6


class DEwCCMState(NamedTuple):
    population: Points
    first_level: Array


class _Draws(NamedTuple):
    scale: Array
    base: Array
    donors: tuple[Array, ...]
    crossed: Array
    crossed_again: Array
    guided: Array  # whether the mutant follows the constraint consensus


@dataclasses.dataclass(frozen=True, kw_only=True)
class DEwCCM:
    """DE towards the best point, in which a tenth of the infeasible members follow their gradients.

    `stats["repairs"]` counts the consensus steps, and `stats["expansions"]` the second trials.

    Args:
        population_size: NP.
        consensus: False leaves out the consensus mutation, which gives the paper's baseline DE.
        relaxed: Compare by <ε, with ε shrinking from the median initial violation to 0 at half of
            the budget. The paper prints no such start, but its tables need one: prefer it whenever
            there are equalities.
        epsilon_schedule: With `relaxed`, an Optax schedule from the generations done to ε / ε₀.
        updating: "synchronous" builds a generation from the last; "sequential" replaces at once.
        jacobian: "exact", or "finite_difference" at the paper's cost of n evaluations.
    """

    population_size: int = 100
    consensus: bool = True
    relaxed: bool = False
    epsilon_schedule: Callable[[Any], Any] | None = None
    updating: Updating = "synchronous"
    jacobian: JacobianMode = "exact"

    def __post_init__(self) -> None:
        check_common_settings(self)
        for name in ("consensus", "relaxed"):
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"`{name}` must be True or False, got {getattr(self, name)!r}")
        if self.epsilon_schedule is not None and not self.relaxed:
            raise ValueError("`epsilon_schedule` needs `relaxed=True`: otherwise ε is always 0")

    def default_budget(self, dim: int) -> int:
        return 20_000 * max(dim, 5)

    def init(self, key: Array, ledger: Ledger, seeds: Points) -> tuple[Ledger, DEwCCMState]:
        ledger, population = initial_sample(key, ledger, seeds, self.population_size)
        if self.relaxed:
            first_level = initial_level(population.violation, 0.5)
        else:
            first_level = jnp.zeros((), ledger.model.dtype)
        return ledger.count(expansions=0), DEwCCMState(population, first_level)

    def step(self, key: Array, ledger: Ledger, state: DEwCCMState) -> tuple[Ledger, DEwCCMState]:
        level = settle(self._level(ledger, state.first_level))
        ranked = best_first(state.population, level)

        def update(carry: Any, population: Points, parents: Points, draw: _Draws) -> Any:
            ledger, best = carry
            base, x1, x2, x3 = (population.x[i] for i in (draw.base, *draw.donors))
            ledger, consensus = self._consensus(ledger, parents, draw.guided)
            usual = 0.75 * (x1 - x2) + 0.25 * (best.x - x3)
            mutants = base + draw.scale * choose(draw.guided, best.x - consensus, usual)
            x = settle(jnp.where(draw.crossed, mutants, parents.x))
            ledger, survivors, wins = _contest(ledger, x, parents, level)
            best = _best(best, survivors, level)

            def expand(ledger: Ledger, winners: Points, inputs: Any, due: Any) -> tuple:
                old_x, draw = inputs
                base, x1, x2, _ = (population.x[i] for i in (draw.base, *draw.donors))
                mutants = base + draw.scale * (0.25 * (x1 - x2) + 0.75 * (best.x - old_x))
                x, before = jnp.where(draw.crossed_again, mutants, winners.x), ledger.nfev
                ledger, winners, _ = _contest(ledger, x, winners, level, due)
                return ledger.count(expansions=ledger.nfev - before), winners

            due = wins & ~draw.guided
            ledger, survivors = update_some(expand, ledger, survivors, (parents.x, draw), due)
            return (ledger, _best(best, survivors, level)), survivors

        draws = self._draw(key, state.population, ranked, level)
        carry = ledger, row(state.population, ranked[0])
        (ledger, _), population = sweep(self.updating, update, carry, state.population, draws)
        return ledger, state._replace(population=population)

    def _level(self, ledger: Ledger, first_level: Array) -> Array:
        """ε in the generation under way. Without the relaxed start, ε₀ is 0."""
        dtype = first_level.dtype
        if self.epsilon_schedule is not None:
            return first_level * jnp.asarray(self.epsilon_schedule(ledger.generation - 1), dtype)
        spent = ledger.nfev.astype(dtype) / ledger.budget.astype(dtype)
        return first_level * shrinking(2 * spent, 5)

    def _draw(self, key: Array, population: Points, ranked: Array, level: Array) -> _Draws:
        scale_key, rate_key, base_key, donor_key, crossover_key, pick_key = jax.random.split(key, 6)
        size, dim = population.x.shape
        rates = jnp.where(uniform(rate_key, (size, 1)) < 0.75, 0.95, 0.4)
        crossed, crossed_again = (
            binomial_crossover(own_key, (size, dim), rates)
            for own_key in jax.random.split(crossover_key)
        )
        infeasible = (population.violation > level) & (population.violation < np.inf)
        return _Draws(
            scale=(0.4 + 0.5 * uniform(scale_key, (size, 1))).astype(population.x.dtype),
            base=ranked[indices(base_key, (size,), size // 2)],
            donors=distinct_indices(donor_key, jnp.arange(size), [size] * 3),
            crossed=crossed,
            crossed_again=crossed_again,
            guided=_a_tenth(pick_key, infeasible) if self.consensus else jnp.zeros(size, bool),
        )

    def _consensus(self, ledger: Ledger, parents: Points, guided: Array) -> tuple[Ledger, Array]:
        """x_cc in the guided rows. It is never evaluated, so it may lie outside the box."""
        model = ledger.model
        if not (self.consensus and model.n_inequalities + model.n_equalities):
            return ledger, parents.x

        def spacing(x: Array) -> Array:
            """The paper's step, unless rounding would swallow it."""
            return jnp.maximum(DIFFERENCE_STEP, 64 * jnp.finfo(model.dtype).eps * abs(x))

        def consensus(parent: Points, gradients: Array) -> Array:
            values = jnp.concatenate([parent.g, parent.h])
            violated = model.excess(parent.g, parent.h) > 0
            return parent.x + consensus_step(gradients, values, violated, SHORTEST_STEP)

        def move(i: Array, carry: tuple[Ledger, Array]) -> tuple[Ledger, Array]:
            (ledger, moved), parent = carry, row(parents, i)
            ledger, derivatives = jacobian(ledger, parent, self.jacobian, step=spacing(parent.x))
            x = consensus(parent, derivatives.constraints)
            return ledger.count(repairs=ledger.running), with_row(moved, i, x)

        def move_together(places: Array, due: Array, carry: tuple[Ledger, Array]) -> tuple:
            (ledger, moved), batch = carry, rows(parents, places)
            ledger, slopes = constraint_jacobians(
                ledger, batch, due, self.jacobian, spacing(batch.x)
            )
            x = choose(due, jax.vmap(consensus)(batch, slopes), moved[places])
            return ledger.count(repairs=due & ledger.running), with_rows(moved, places, x)

        if is_wide(model):
            return for_batches(guided, _tenth(len(guided)), move_together, (ledger, parents.x))
        return for_each(guided, move, (ledger, parents.x))


def _contest(
    ledger: Ledger, x: Array, holders: Points, level: Array, due: Any = True
) -> tuple[Ledger, Points, Array]:
    """Evaluate the children at x. Returns the survivors, and which children won."""
    ledger, children = ledger.evaluate(reflect(x, ledger.model.lower, ledger.model.upper), due)
    wins = settle(precedes(children, holders, level))
    return ledger, choose(wins, children, holders), wins


def _tenth(count: Any) -> Any:
    return (count + 9) // 10


def _a_tenth(key: Array, mask: Array) -> Array:
    """A random tenth of the places where the mask holds, rounded up."""

    def take(i: Array, left: Array) -> Array:
        return with_row(left, random_member(jax.random.fold_in(key, i), left), jnp.array(False))

    count = _tenth(tally(mask))
    if on_cpu():
        return mask & ~lax.fori_loop(np.int32(0), count, take, mask)
    return mask & ~for_all(jnp.arange(_tenth(len(mask))) < count, take, mask)


def _best(best: Points, others: Points, level: Array) -> Points:
    """The best by <ε of one point and a batch."""
    if not on_cpu():
        first = row(others, best_first(others, level)[0])
        return choose(precedes(first, best, level), first, best)

    def challenge(i: Array, best: Points) -> Points:
        return choose(precedes(row(others, i), best, level), row(others, i), best)

    return for_each(precedes(others, best, level), challenge, best)
