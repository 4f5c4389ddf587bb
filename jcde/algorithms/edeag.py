"""εDE with an archive and gradient-based mutation, the winner of CEC 2010.

T. Takahama and S. Sakai, "Constrained Optimization by the ε Constrained Differential Evolution
with an Archive and Gradient-Based Mutation", CEC 2010. Where the authors' program differs from
the paper, this follows the program, which produced the tables.

    Evaluate M points. The best N by <ε₀ are the population, and the rest are the archive.
    In each generation t, set ε and F. Then for each parent, up to twice:
        Make a child by rand/1/exp, mostly with its last donor from among all M points.
        If n divides t, repair it with probability P_g.
        If child <ε parent, it replaces the parent. Otherwise it goes to the archive.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.protocol import check_common_settings
from jcde.backend.fusion import each
from jcde.ledger import Ledger
from jcde.model.model import Model
from jcde.modelling.checks import check_number
from jcde.operators.archive import from_pool, overwrite
from jcde.operators.bounds import reflect
from jcde.operators.drivers import Updating, sweep
from jcde.operators.epsilon import epsilon_select, initial_level, shrinking
from jcde.operators.jacobian import JacobianMode
from jcde.operators.ranking import best_first
from jcde.operators.repair import repair, repair_together
from jcde.operators.sampling import distinct_indices, indices, initial_sample, uniform
from jcde.operators.variation import exponential_crossover, rand_1
from jcde.operators.wide import is_wide, repeat
from jcde.points import Points, for_each, row, rows, with_row

ATTEMPTS = 2


class EDEagState(NamedTuple):
    population: Points
    archive: Array
    first_level: Array


class _Draws(NamedTuple):
    donors: tuple[Array, ...]
    crossed: Array
    repaired: Array
    repair_number: Array
    slot: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class EDEag:
    """εDE with a large archive of donors, a second attempt, and occasional Newton repair.

    Args:
        population_size: N. The default is 4n, and at least 20.
        sample_size: M, the population and the archive together. The default is 25N.
        scale_factor: F₀.
        crossover_rate: CR.
        control_generations: T_c, from which ε is 0. A small budget shortens it.
        epsilon_share: θ, the share of the initial points whose violation is below ε₀.
        epsilon_schedule: An Optax schedule from the generations done to ε / ε₀, for the paper's.
        repair_probability: P_g, for each child of every n-th generation.
        repair_steps: R_g.
        updating: "sequential" replaces at once; "synchronous" builds a generation from the last.
        jacobian: "exact", or "finite_difference" at the paper's cost of n + 1 evaluations a step.
    """

    population_size: int | None = None
    sample_size: int | None = None
    scale_factor: float = 0.5
    crossover_rate: float = 0.9
    control_generations: int = 1000
    epsilon_share: float = 0.9
    epsilon_schedule: Callable[[Any], Any] | None = None
    repair_probability: float = 0.1
    repair_steps: int = 3
    updating: Updating = "sequential"
    jacobian: JacobianMode = "exact"

    def __post_init__(self) -> None:
        check_common_settings(self)
        check_number("repair_probability", self.repair_probability, 0, 1)
        check_number("repair_steps", self.repair_steps, 0, 1000, whole=True)

    def default_budget(self, dim: int) -> int:
        return 20_000 * max(dim, 5)

    def init(self, key: Array, ledger: Ledger, seeds: Points) -> tuple[Ledger, EDEagState]:
        return self.start(*self.sample(key, ledger, seeds))

    def _size(self, dim: int) -> int:
        return self.population_size or max(4 * dim, 20)

    def sample(self, key: Array, ledger: Ledger, seeds: Points) -> tuple[Ledger, Points]:
        """The M initial points. Beyond a quarter of the budget they only fill the archive."""
        size = self._size(ledger.model.dim)
        count = 25 * size if self.sample_size is None else self.sample_size
        check_number("sample_size", count, size + 1, whole=True)
        wanted = jnp.arange(count) < jnp.maximum(size, ledger.budget // 4)
        return initial_sample(key, ledger, seeds, count, wanted, lazy=True)

    def start(self, ledger: Ledger, sample: Points) -> tuple[Ledger, EDEagState]:
        """The best N of the sample by <ε₀ are the population, and the rest are the archive."""
        size = self._size(ledger.model.dim)
        first_level = initial_level(sample.violation, self.epsilon_share)
        ledger, sample = ledger.with_objective(sample, sample.violation <= first_level)
        ranked = best_first(sample, first_level)
        return ledger, EDEagState(rows(sample, ranked[:size]), sample.x[ranked[size:]], first_level)

    def control(self, ledger: Ledger, state: EDEagState) -> tuple[Array, Array]:
        """ε in the generation under way, and whether this is the last twentieth of its control."""
        t, dtype = ledger.generation, ledger.model.dtype
        # At most half of the budget is spent while ε > 0.
        affordable = ledger.budget // (2 * ATTEMPTS * len(state.population.x))
        length = jnp.clip(affordable, 1, self.control_generations)
        late_generations = jnp.maximum(t - 19 * length // 20, 0)
        if self.epsilon_schedule is not None:
            share = jnp.asarray(self.epsilon_schedule(t - 1), dtype)
        else:
            power = jnp.maximum(3, (-5 - jnp.log10(state.first_level)) / math.log10(0.05))
            # Each late generation applies cp ← 0.3 cp + 2.1, which draws cp towards 3.
            power = 3 + (power - 3) * 0.3 ** late_generations.astype(dtype)
            share = jnp.where(t == 1, 1, shrinking(t.astype(dtype) / length.astype(dtype), power))
        return state.first_level * share, (late_generations > 0) & (t < length)

    def _scale(self, key: Array, late: Array, dtype: np.dtype) -> Array:
        """F for one whole generation."""
        coin_key, normal_key = jax.random.split(key)
        usual = jnp.where(late, 0.3 * self.scale_factor + 0.7, self.scale_factor).astype(dtype)
        large = jnp.minimum(1.1, 1 + 0.05 * jnp.abs(jax.random.normal(normal_key, (), np.float32)))
        return jnp.where(uniform(coin_key) < 0.05, large.astype(dtype), usual)

    def _draw(self, key: Array, ledger: Ledger, state: EDEagState) -> _Draws:
        pool_key, donor_key, crossover_key, repair_key, slot_key = jax.random.split(key, 5)
        (size, dim), stored = state.population.x.shape, len(state.archive)
        shape = (size, ATTEMPTS)
        pool = jnp.where(uniform(pool_key, shape) < 0.05, size, size + stored)
        members = lax.broadcasted_iota(np.uint32, shape, 0)
        repairs_now = ledger.generation % dim == 0
        return _Draws(
            donors=distinct_indices(donor_key, members, [size, size, pool]),
            crossed=exponential_crossover(crossover_key, (*shape, dim), self.crossover_rate),
            repaired=repairs_now & (uniform(repair_key, shape) < self.repair_probability),
            repair_number=jnp.arange(size * ATTEMPTS, dtype=np.uint32).reshape(shape),
            slot=indices(slot_key, shape, stored),
        )

    def step(self, key: Array, ledger: Ledger, state: EDEagState) -> tuple[Ledger, EDEagState]:
        model = ledger.model
        scale_key, draw_key, repair_key = jax.random.split(key, 3)
        level, late = self.control(ledger, state)
        scale = self._scale(scale_key, late, model.dtype)

        def update(carry: Any, population: Points, parents: Points, draws: _Draws) -> Any:
            def attempt(loop: tuple) -> tuple:
                number, pending, ledger, archive, parents = loop
                draw = jax.tree.map(
                    lambda leaf: lax.dynamic_index_in_dim(leaf, number, 1, False), draws
                )
                trial = functools.partial(_trial, model, population.x, archive, scale)
                x = each(trial)(parents.x, draw)
                ledger, children = ledger.evaluate(x, pending, lazy=True)
                ledger, children = self._repair(repair_key, ledger, children, draw)
                ledger, parents, wins = epsilon_select(ledger, children, parents, level)
                lost = pending & ~wins
                archive = overwrite(archive, draw.slot, children.x, lost)
                return number + 1, lost, ledger, archive, parents

            start: tuple = np.uint32(0), jnp.ones(len(parents.x), bool), *carry, parents
            _, _, ledger, archive, survivors = repeat(
                ATTEMPTS, lambda loop: (loop[0] < ATTEMPTS) & loop[1].any(), attempt, start
            )
            return (ledger, archive), survivors

        draws = self._draw(draw_key, ledger, state)
        (ledger, archive), population = sweep(
            self.updating, update, (ledger, state.archive), state.population, draws
        )
        return ledger, state._replace(population=population, archive=archive)

    def _repair(
        self, key: Array, ledger: Ledger, children: Points, draw: _Draws
    ) -> tuple[Ledger, Points]:
        if not self.repair_probability:
            return ledger, children

        chosen = draw.repaired & (children.violation > 0)
        settings = self.repair_steps, self.jacobian

        def key_of(i: Array) -> Array:
            return jax.random.fold_in(key, row(draw.repair_number, i))

        if is_wide(ledger.model):
            return repair_together(key_of, ledger, children, chosen, *settings)

        def repair_one(i: Array, carry: tuple[Ledger, Points]) -> tuple[Ledger, Points]:
            ledger, children = carry
            ledger, child = repair(key_of(i), ledger, row(children, i), *settings)
            return ledger, with_row(children, i, child)

        return for_each(chosen, repair_one, (ledger, children))


def _trial(
    model: Model, members: Array, archive: Array, scale: Array, parent: Array, draw: _Draws
) -> Array:
    a, b, c = draw.donors
    mutant = rand_1(members[a], members[b], from_pool(members, archive, c), scale)
    return reflect(jnp.where(draw.crossed, mutant, parent), model.lower, model.upper)
