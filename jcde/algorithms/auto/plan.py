"""Auto's plan: in each generation, the first of its strategies that is due takes a turn."""

import dataclasses
import functools
from collections.abc import Collection
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.auto import (
    branching,
    check,
    descent,
    evidence,
    evolution,
    exploring,
    lanes,
    neighbours,
    noise,
    opening,
    polish,
    pursuit,
)
from jcde.algorithms.auto.relaxation import can_branch
from jcde.algorithms.auto.sample import salted
from jcde.algorithms.auto.settings import Settings
from jcde.algorithms.auto.strategy import Shared, Strategy, first_shared, launched
from jcde.evaluation.model import Model
from jcde.ledger import Ledger
from jcde.local.slopes import is_exact
from jcde.points import Points, first_index

STRATEGIES: dict[str, Strategy] = {
    "pursuit": pursuit,  # a search that runs far out gets a new scale, or ends as unbounded
    "descent": descent,  # a local solve that is under way goes on
    "branching": branching,  # relaxations lead to good whole values
    "neighbours": neighbours,  # and so do moves from the best point, which need none
    "noise": noise,  # finite differences learn how long their steps must be
    "opening": opening,  # the first solves start from the best of the sample
    "check": check,  # what they or a round have found is tested at other scales
    "polish": polish,  # a round of evolution ends with a solve from its best member
    "exploring": exploring,  # meanwhile more solves get their share of the evaluations
    "evolution": evolution,  # and all the rest is generations of DE
    "lanes": lanes,  # solves that run side by side take some of the others' turns
}

# A run that never finds cause to stop gets so many evaluations for each of 10 to 40 variables.
_EVALUATIONS_PER_VARIABLE, _FEWEST_VARIABLES, _MOST_VARIABLES = 50_000, 10, 40


def _serves(name: str, model: Model, settings: Settings) -> bool:
    """A strategy that a problem has no use for is left out of its state and its program."""
    uses = {"branching": can_branch(model), "neighbours": model.has_whole}
    return (uses | {"lanes": settings.width > 1}).get(name, True)


def _places(names: Collection[str]) -> np.ndarray:
    return np.array([list(STRATEGIES).index(name) for name in names], np.int32)


class AutoState(NamedTuple):
    """`own` has each strategy's state by its name, and `turn` is the place of the next to act."""

    shared: Shared
    own: dict[str, Any]
    turn: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(Settings):
    """The default solver: local solves by SQP and rounds of adaptive ε-constrained DE, in turn.

    With `max_evals` it searches until the budget or the target is reached. Without, it stops when
    independent attempts agree or progress has ended.

    Attributes:
        updating: Whether a child replaces its parent at once, or after its generation.
        jacobian: Exact derivatives where JAX has them, or finite differences always.
        without: One part to switch off, in order to measure what it contributes.
        batch_size: How many points to evaluate at once, with local solves side by side: for a black
            box with that many workers, or a wide device. By default solves run one at a time.

    Example:
        >>> import jcde
        >>> problem = jcde.Problem(lambda x: (x - 2) ** 2, -5, 5, inequalities=lambda x: x - 1)
        >>> result = jcde.solve(problem, 0, jcde.Auto(jacobian="finite_difference"))
        >>> round(float(result.x), 2), round(float(result.multipliers[0]), 1)
        (1.0, 2.0)
    """

    needs_box: ClassVar[bool] = False

    def default_budget(self, dim: int) -> int:
        return _EVALUATIONS_PER_VARIABLE * min(max(dim, _FEWEST_VARIABLES), _MOST_VARIABLES)

    def init(self, key: Array, ledger: Ledger, seeds: Points) -> tuple[Ledger, AutoState]:
        ledger, shared, sampled = first_shared(self, key, ledger, seeds)
        names = [name for name in STRATEGIES if _serves(name, ledger.model, self)]
        own = {name: STRATEGIES[name].init(ledger, sampled) for name in names}
        return ledger, self._with_next_turn(ledger, AutoState(shared, own, jnp.int32(0)))

    def step(
        self, key: Array, ledger: Ledger, state: AutoState, among: Collection[str] = STRATEGIES
    ) -> tuple[Ledger, AutoState]:
        """One turn. If it is known to be among some of the strategies, only those are compiled."""
        among = [name for name in among if name in self._active(ledger, state)]
        key = salted(key, state.shared.sample.salt)
        turns = [functools.partial(self._act, name, key) for name in among]
        ledger, state = lax.switch(first_index(state.turn == _places(among)), turns, ledger, state)
        shared = launched(self, ledger, state.shared)
        if "lanes" in state.own and set(among) & set(lanes.FEEDERS):
            admit = functools.partial(lanes.admit, self, ledger)
            fed = (state.turn == _places(lanes.FEEDERS)).any()
            shared = lax.cond(fed, admit, lambda same: same, shared)
        return ledger, self._with_next_turn(ledger, state._replace(shared=shared))

    def multipliers(self, ledger: Ledger, state: AutoState) -> Array:
        """Those of the local solve that ended at the best point, or NaN if none did."""
        return evidence.multipliers_at_best(ledger, state.shared.evidence)

    def _active(self, ledger: Ledger, state: AutoState) -> Collection[str]:
        """One that is never due is not compiled. It keeps its state, which all drivers share."""
        idle = {"noise": is_exact(ledger.model, self.jacobian), "pursuit": ledger.model.is_narrow}
        return [name for name in state.own if not idle.get(name)]

    def _act(
        self, name: str, key: Array, ledger: Ledger, state: AutoState
    ) -> tuple[Ledger, AutoState]:
        ledger, shared, own = STRATEGIES[name].step(
            self, key, ledger, state.shared, state.own[name]
        )
        return ledger, state._replace(shared=shared, own=state.own | {name: own})

    def _with_next_turn(self, ledger: Ledger, state: AutoState) -> AutoState:
        active = self._active(ledger, state)
        due = [
            name in active and strategy.is_due(self, ledger, state.shared, state.own[name])
            for name, strategy in STRATEGIES.items()
            if name != "lanes"
        ]
        turn = first_index(jnp.array(due, np.bool_))
        if "lanes" in state.own:
            before = lanes.goes_before(self, ledger, state.shared)
            taken = (turn == _places(before)) & jnp.array(list(before.values()))
            turn = jnp.where(taken.any(), _places(["lanes"])[0], turn)
        return state._replace(turn=turn)
