"""Auto: who gets the next evaluations, a local solve or evolution."""

import dataclasses
from typing import Literal, NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jcde.algorithms.auto import evidence, evolution, starts
from jcde.algorithms.auto.evidence import Evidence
from jcde.algorithms.auto.evolution import Population
from jcde.algorithms.auto.starts import Sample
from jcde.algorithms.protocol import check_common_settings
from jcde.ledger import Ledger, Status
from jcde.local import sqp
from jcde.local.slopes import is_exact
from jcde.modelling.checks import check_choice
from jcde.operators.drivers import Updating
from jcde.operators.jacobian import JacobianMode
from jcde.points import Points

Part = Literal["local_solves", "opening", "hops", "evolution", "epsilon", "restarts"]

_OPENING_SOLVES = 8
_LOCAL_SHARE = 0.25  # of the evaluations, counted as finite differences
_MIXED_LOCAL_SHARE = 0.5  # each choice of whole values takes a solve for the other variables


class AutoState(NamedTuple):
    """`polishing` marks the solve that ends a round; local solves are owed `local_debt`."""

    sample: Sample
    population: Population
    descent: sqp.Descent
    evidence: Evidence
    polishing: Array
    local_debt: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto:
    """The default solver: local solves by SQP and rounds of adaptive ε-constrained DE, in turn.

    With `max_evals` it searches until the budget or the target is reached. Without, it stops when
    independent attempts agree or progress has ended.

    Attributes:
        updating: Whether a child replaces its parent at once, or after its generation.
        jacobian: Exact derivatives where JAX has them, or finite differences always.
        without: One part to switch off, in order to measure what it contributes.

    Example:
        >>> import jcde
        >>> problem = jcde.Problem(lambda x: (x - 2) ** 2, -5, 5, inequalities=lambda x: x - 1)
        >>> result = jcde.solve(problem, 0, jcde.Auto(jacobian="finite_difference"))
        >>> round(float(result.x), 2), round(float(result.multipliers[0]), 1)
        (1.0, 2.0)
    """

    updating: Updating = "synchronous"
    jacobian: JacobianMode = "exact"
    without: Part | None = None

    def __post_init__(self) -> None:
        check_common_settings(self)
        if self.without is not None:
            check_choice("without", self.without, get_args(Part))

    def default_budget(self, dim: int) -> int:
        return 50_000 * min(max(dim, 10), 40)

    def init(self, key: Array, ledger: Ledger, seeds: Points) -> tuple[Ledger, AutoState]:
        model = ledger.model
        ledger, sample = starts.draw_sample(key, ledger, seeds)
        return ledger.count(local_solves=0, rounds=0), AutoState(
            sample=sample,
            population=evolution.undrawn(model),
            descent=sqp.begin(model, sqp.Start(model.lower, 0, False, False), np.inf, 0),
            evidence=evidence.none_yet(model),
            polishing=jnp.bool(False),
            local_debt=jnp.zeros((), np.float32),
        )

    def step(self, key: Array, ledger: Ledger, state: AutoState) -> tuple[Ledger, AutoState]:
        """One iteration of a local solve, or one generation."""
        population, before = state.population, _cost(ledger)
        over = evolution.is_over(ledger, population)
        opening = self._is_opening(ledger, state.evidence)
        owed = (state.local_debt > 0) & evolution.has_time(ledger, population)
        local = (state.descent.left > 0) | opening | over
        local |= (owed & (self.without != "local_solves")) | (self.without == "evolution")
        to_beat: ArrayLike = np.inf
        if is_exact(ledger.model, self.jacobian):
            to_beat = evidence.real_gain(ledger, state.evidence, state.sample)

        def descend() -> tuple[Ledger, AutoState]:
            descent, rank, polishing = lax.cond(
                state.descent.left > 0,
                lambda: (state.descent, state.sample.rank, state.polishing),
                lambda: (*self._begin(key, ledger, state, opening, over), over),
            )
            sample = state.sample._replace(rank=rank)
            begun = state._replace(descent=descent, sample=sample, polishing=polishing)
            return self._descend(ledger, begun, to_beat)

        def evolve() -> tuple[Ledger, AutoState]:
            units, restarts = state.sample.units[1:], self.without != "restarts"
            relaxes = state.evidence.relaxes & (self.without != "epsilon")
            after, evolved = evolution.evolve(
                key, ledger, population, units, self.updating, relaxes, restarts, to_beat
            )
            return after, state._replace(population=evolved)

        after, new = lax.cond(local, descend, evolve)
        spent = (_cost(after) - before).astype(np.float32)
        whole = ledger.model.layout.integer
        share = _MIXED_LOCAL_SHARE if whole.any() and not whole.all() else _LOCAL_SHARE
        debt = state.local_debt + jnp.where(local, share - 1, share) * spent
        return after, new._replace(local_debt=debt)

    def multipliers(self, ledger: Ledger, state: AutoState) -> Array:
        """Those of the local solve that ended at the best point, or NaN if none did."""
        return evidence.multipliers_at_best(ledger, state.evidence)

    def _is_opening(self, ledger: Ledger, seen: Evidence) -> Array:
        solves = ledger.record.stats["local_solves"]
        wanted = (solves < _OPENING_SOLVES) | (seen.unanimous & ledger.task.open_ended)
        affordable = (solves == 0) | (ledger.nfev < ledger.budget // 3)
        return wanted & affordable & (self.without not in ("opening", "local_solves"))

    def _begin(
        self, key: Array, ledger: Ledger, state: AutoState, opening: Array, over: Array
    ) -> tuple[sqp.Descent, Array]:
        model, best = ledger.model, ledger.best
        start, rank = starts.choose_start(
            key, ledger, state.sample, state.population, opening, over, self.without != "hops"
        )
        descends = model.continuous.any() & (self.without != "local_solves")
        iterations = jnp.where(descends, 100 + 30 * model.dim, 1)
        rival = jnp.where(best.violation == 0, best.fun, np.inf)
        return sqp.begin(model, start, rival, iterations), rank

    def _descend(
        self, ledger: Ledger, state: AutoState, to_beat: ArrayLike
    ) -> tuple[Ledger, AutoState]:
        ledger, descent = sqp.iterate(ledger, state.descent, self.jacobian, to_beat)
        ended = descent.left == 0
        ends_round = ended & state.polishing
        ledger = ledger.count(local_solves=ended, rounds=ends_round)
        seen = lax.cond(
            ended,
            lambda: evidence.weigh(ledger, state.evidence, descent, state.sample, ends_round),
            lambda: state.evidence,
        )
        ledger = ledger.stop(
            Status.CONVERGED, ledger.task.open_ended & evidence.suffices(ledger, seen)
        )
        population = state.population._replace(drawn=state.population.drawn & ~ends_round)
        return ledger, state._replace(descent=descent, evidence=seen, population=population)


def _cost(ledger: Ledger) -> Array:
    """The evaluations so far, with every derivative counted as finite differences."""
    return ledger.nfev + ledger.record.waived
