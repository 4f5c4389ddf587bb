"""A generation: children, then local solves from some of them or of the members, then selection."""

import dataclasses
import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.front import auxiliary
from jcde.algorithms.front.breeding import BROOD, breed
from jcde.algorithms.front.jacobians import spent, unspent
from jcde.algorithms.front.members import Members, inside, window
from jcde.algorithms.front.selection import select
from jcde.algorithms.front.subproblems import FINEST, SOLVES, Orders, Pool, solve_subproblems
from jcde.backend.fusion import fused
from jcde.ledger import Ledger, tally
from jcde.operators.dominance import objectives
from jcde.operators.jacobian import JacobianMode
from jcde.operators.sampling import uniform
from jcde.points import Points, Tree, rows
from jcde.status import Status

_FEWEST_MEMBERS = 40  # for fewer points than this, the usual population is thinned in the end
_USUAL_MEMBERS = 100
_EVALUATIONS, _FEWEST_VARIABLES = 50, 10  # the default budget, for each member and variable
# A pass is what one step of a local solve from every member costs: a Jacobian and a few trials.
_TRIALS = 4
_COARSEST, _REFINEMENT, _PASSES_TO_REFINE = 1e-3, 100, 5  # a rough front first, then more digits
_PASSES_BEFORE_AUXILIARY = 3  # by then a front in one basin is nearly complete
_AUXILIARY_VARIABLES = 10  # with fewer, mutation alone finds the basins, so it is used less
_LOCAL_SHARE, _LATE_LOCAL_SHARE = 0.6, 0.35  # of the evaluations, without auxiliary ones and with
_ENDING_PARTS = 8  # in the last of so many parts of the budget, every newcomer is polished
_CLOSING_PARTS = 50  # and in the last of these a full front takes none that still needs it


class FrontState(NamedTuple):
    """`unit` is the size of each variable in `x0`, or 1."""

    members: Members
    auxiliary: Points
    unit: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class AutoFront:
    """What `Auto` stands for in `pareto_front`. Its budget is one of `nfev_fd`.

    Attributes:
        size: The points that are wanted.
        jacobian: Exact derivatives where JAX has them, or finite differences always.
        local_solves: False leaves evolution alone.
    """

    size: int = _USUAL_MEMBERS
    jacobian: JacobianMode = "exact"
    local_solves: bool = True

    needs_box: ClassVar[bool] = False

    @property
    def population_size(self) -> int:
        return self.size if self.size >= _FEWEST_MEMBERS else _USUAL_MEMBERS

    def default_budget(self, dim: int) -> int:
        return _EVALUATIONS * self.population_size * max(dim, _FEWEST_VARIABLES)

    def init(self, key: Array, ledger: Ledger, seeds: Points) -> tuple[Ledger, FrontState]:
        """The first generation draws the sample, which spares a copy of the model here."""
        model = ledger.model
        points = _joined(seeds, model.blank(self.population_size))
        pool = Pool(points, jnp.full_like(points.fun, np.inf), jnp.zeros_like(points.fun))
        sizes = jnp.abs(seeds.x).max(0, initial=0)
        members = self._best_of(pool) if len(seeds.x) else Members.unranked(points)
        state = FrontState(members, model.blank(auxiliary.SIZE), jnp.where(sizes > 0, sizes, 1))
        return ledger.count(local_solves=0, local_cost=0), state

    def step(self, key: Array, ledger: Ledger, state: FrontState) -> tuple[Ledger, FrontState]:
        model, members, first = ledger.model, state.members, ledger.generation == 1
        brood_key, auxiliary_key, solve_key, turn_key = jax.random.split(key, 4)
        box = window(model, members, state.unit)
        solves = self.local_solves and len(model.layout.integer_places) < model.dim
        variables = tally(box.width > 0).astype(np.float32)
        passes = spent(ledger).astype(np.float32) / (self.population_size * (variables + _TRIALS))
        precision = jnp.maximum(_COARSEST * _REFINEMENT ** -(passes // _PASSES_TO_REFINE), FINEST)
        precision, late = precision.astype(model.dtype), passes > _PASSES_BEFORE_AUXILIARY
        ending = unspent(ledger) < ledger.budget // _ENDING_PARTS
        polishing = solves & ending & (members.on_front & (members.precision > precision)).any()

        # On their turns, the auxiliary population takes the brood's place half the time.
        odds = jnp.where(late, jnp.minimum(variables / _AUXILIARY_VARIABLES, 1) ** 2, 0)
        draw = uniform(turn_key)
        explores = ~ending & (draw < odds)
        breeding = ~polishing & ~(explores & (draw < odds / 2))
        brood = breed(brood_key, model, box, members, ledger.generation)
        parents, trials = auxiliary.trials(auxiliary_key, ledger, box, state.auxiliary)
        is_child = np.arange(BROOD + auxiliary.SIZE) < BROOD
        wanted = jnp.where(is_child, breeding, explores)
        wanted &= jnp.cumsum(wanted, dtype=np.int32) <= unspent(ledger)
        ledger, children = ledger.evaluate(inside(model, jnp.vstack([brood.x, trials])), wanted)

        pool = Pool(
            _joined(model.blank(SOLVES), members.points, children),
            jnp.pad(members.precision, (SOLVES, len(wanted)), constant_values=np.inf),
            jnp.pad(members.tries, (SOLVES, len(wanted))),
        )
        if solves:
            share = _LOCAL_SHARE + odds * (_LATE_LOCAL_SHARE - _LOCAL_SHARE)
            is_due = functools.partial(_is_behind, jnp.where(breeding & ~first, share, 0))
            orders = Orders(brood, precision, polishing, is_due)
            exact = self.jacobian == "exact" and model.differentiable
            ledger, pool = solve_subproblems(solve_key, ledger, box, members, pool, orders, exact)
            closed = members.on_front.all() & (unspent(ledger) < ledger.budget // _CLOSING_PARTS)
            pool = self._without_rough_newcomers(pool, closed)
        ledger = ledger.stop(Status.BUDGET_SPENT, unspent(ledger) <= 0)
        survivors = auxiliary.survivors(parents, rows(children, slice(BROOD, None)))
        return ledger, FrontState(self._best_of(pool), survivors, state.unit)

    def _without_rough_newcomers(self, pool: Pool, when: Array) -> Pool:
        places = np.arange(len(pool.precision)) - SOLVES
        is_new = (places < 0) | (places >= self.population_size)
        violation = jnp.where(
            when & is_new & (pool.precision == np.inf), np.inf, pool.points.violation
        )
        return pool._replace(points=pool.points._replace(violation=violation))

    def _best_of(self, pool: Pool) -> Members:
        choice = fused(functools.partial(select, count=self.population_size))
        places, on_front, scale = choice(objectives(pool.points), pool.points.violation)
        points, precision, tries = rows(pool, places)
        return Members(points, on_front, precision, tries, scale)


def _is_behind(share: Array, ledger: Ledger) -> Array:
    cost = ledger.record.stats["local_cost"]
    return cost.astype(np.float32) < share * spent(ledger).astype(np.float32)


def _joined(*batches: Tree) -> Tree:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *batches)
