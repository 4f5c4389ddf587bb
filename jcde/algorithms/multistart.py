"""Multistart: a fixed number of local solves, one after the other, and nothing else."""

import abc
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.auto import constants as const
from jcde.algorithms.auto.sample import hint_from, spread_points
from jcde.algorithms.protocol import check_common_settings
from jcde.algorithms.with_local_solves import WithLocalSolves
from jcde.ledger import Ledger
from jcde.local import exchange, optima, restoration, sqp, termination
from jcde.local.optima import KKT, Optima
from jcde.local.options import Options
from jcde.local.scaling import length_of, noiseless
from jcde.local.state import Start, begin, most_iterations
from jcde.model.model import Model
from jcde.modelling.checks import check_number
from jcde.operators.jacobian import JacobianMode
from jcde.points import Points, row, with_slice
from jcde.status import Reason, Status

_MOST_STARTS = 100_000
_EVALUATIONS_PER_ITERATION = 3  # trials, in the default budget; differences add one a variable


class MultistartState(NamedTuple):
    """The solve under way, and those that have ended.

    Attributes:
        starts: The first `solves` rows are where the solves begin.
        unit: See `Scaling`.
        reason: Why the solve that ended at the best point did so, or else the last one.
        restoring: The steps of `restoration` that are left before the solve, if there are any.
        gained_at: How many solves had ended at the last new best optimum, if that is watched.
    """

    starts: Array
    solves: Array
    unit: Array
    solve: Any
    kkt: KKT
    optima: Optima
    reason: Array
    restoring: Array | None = None
    periodic: Array | None = None
    gained_at: Array | None = None


class LocalSolves(WithLocalSolves):
    """What `SQP`, `InteriorPoint` and `Multistart` share. The solves are SQP's by default."""

    is_local: ClassVar[bool] = True
    lasting: ClassVar[Mapping[str, str]] = {
        **{name: name for name in ("starts", "solves", "unit", "kkt", "optima", "reason")},
        "periodic": "periodic",
        # The solve under way begins again at its iterate.
        "iterate.x": "solve.point.x solve.trial",
    }
    jacobian: JacobianMode
    tolerance: float | None = None
    max_iterations: int | None = None

    @property
    @abc.abstractmethod
    def capacity(self) -> int:
        """The most starts."""

    def _starts(self, known: int) -> int:
        """How many solves there are, if the user gave so many points."""
        return self.capacity

    def _iterations(self, variables: Any) -> Any:
        return most_iterations(variables)

    def options(self, model: Model) -> Options:
        options = Options.of(model, self.jacobian, model.is_smooth, self.tolerance)
        return options._replace(escapes=True)

    def default_budget(self, dim: int) -> int:
        return self._starts(0) * self._iterations(dim) * (_EVALUATIONS_PER_ITERATION + dim)

    def init(self, key: Array, ledger: Ledger, seeds: Points) -> tuple[Ledger, MultistartState]:
        model, known = ledger.model, seeds.x
        count = self._starts(len(known))
        # A randomly shifted Kronecker sequence: any few of its points are far apart.
        steps = np.arange(self._starts(0))[:, None] * np.sqrt(_primes(model.dim)) % 1
        shift = jax.random.uniform(key, (1, model.dim), model.dtype)
        shares = (shift + steps.astype(model.dtype)) % 1
        ledger, hint = hint_from(ledger, row(seeds, 0)) if len(known) else (ledger, None)
        starts, unit, *_ = spread_points(model, hint, shares)
        starts = jnp.pad(starts, ((0, self.capacity - len(starts)), (0, 0)))
        starts = with_slice(starts, 0, known[:count])
        solve = self._begun(ledger, unit, starts[0])
        found = optima.no_kkt(model, starts[0]), optima.no_optima(model, max(ledger.task.optima, 8))
        state = MultistartState(
            starts, jnp.int32(count), unit, solve, *found, jnp.int32(Reason.NONE)
        )
        if self.options(model).restores:
            ledger, periodic = restoration.periodic(ledger, starts[0])
            state = state._replace(restoring=jnp.int32(restoration.STEPS), periodic=periodic)
        return exchange.with_counters(ledger, self.options(model)), state

    def _begun(self, ledger: Ledger, unit: Array, x: Array) -> Any:
        # To list the optima, solves must finish even where they cannot win.
        first = "local_solves" not in ledger.record.stats
        incumbent = np.inf if ledger.task.optima or first else ledger.incumbent
        start = Start(x, const.START_RADIUS)
        model = ledger.model
        return begin(model, noiseless(model, unit), start, incumbent, self._iterations(model.size))

    def is_mid_step(self, state: MultistartState) -> Array:
        return state.solve.is_mid_iteration

    def exchange(
        self, key: Array, ledger: Ledger, state: MultistartState
    ) -> tuple[Ledger, MultistartState]:
        if state.restoring is None:
            ledger, state = self._solve(ledger, state)
        else:
            ledger, state = lax.cond(state.restoring > 0, self._restore, self._solve, ledger, state)
        following = functools.partial(self._next_solve, key)
        return lax.cond(state.solve.is_busy, lambda *same: same, following, ledger, state)

    def _restore(self, ledger: Ledger, state: MultistartState) -> tuple[Ledger, MultistartState]:
        """One step, which moves the point that the solve is waiting to begin at."""
        assert state.restoring is not None and state.periodic is not None
        model, solve = ledger.model, state.solve
        request = sqp.request(model, solve, self.options(model))
        ledger, points = ledger.evaluate(request.x)
        ledger = ledger.count_jacobians(True, model.continuous)
        jacobian = model.derivatives_at(request.at, request.weights, "bfgs")
        step = restoration.step(model, row(points, 0), jacobian, solve.scale, state.periodic)
        solve = solve._replace(point=solve.point._replace(x=step.x), trial=step.x)
        solve = solve.ended((step.least_fun >= solve.incumbent) & (solve.incumbent < np.inf))
        left = jnp.where(step.is_near, 0, state.restoring - 1)
        return ledger, state._replace(solve=solve, restoring=left)

    def _solve(self, ledger: Ledger, state: MultistartState) -> tuple[Ledger, MultistartState]:
        model, scaling = ledger.model, noiseless(ledger.model, state.unit)
        ledger, solve = exchange.exchange(ledger, state.solve, scaling, self.options(model))
        return ledger, state._replace(solve=optima.joined(model, state.optima, solve, True))

    def _next_solve(
        self, key: Array, ledger: Ledger, state: MultistartState
    ) -> tuple[Ledger, MultistartState]:
        ledger = ledger.count(local_solves=1)
        state, ended = self._with_end(ledger, state), ledger.record.stats["local_solves"]
        start = row(state.starts, jnp.minimum(ended, state.solves - 1))
        if state.restoring is not None:
            state = state._replace(restoring=jnp.int32(restoration.STEPS))
        ledger = self._stopped(ledger, state.reason, ended >= state.solves)
        return ledger, state._replace(solve=self._begun(ledger, state.unit, start))

    def _with_end(self, ledger: Ledger, state: MultistartState) -> MultistartState:
        """With what the solve that has just ended leaves."""
        model, solve, best = ledger.model, state.solve, ledger.best
        width = length_of(model, state.unit, jnp.abs(solve.point.x))
        # A kink may well be an optimum, and is listed as one.
        is_optimum = termination.found_optimum(solve.reason) | (
            solve.reason == np.int32(Reason.KINK)
        )
        is_optimum &= solve.point.violation == 0
        at_best = ~optima.apart(model, solve.point.x, best.x, width).any()
        stays = ~optima.apart(model, state.kkt.x, best.x, width).any()
        known = optima.rows_like(
            model, state.optima, solve, width, jnp.ones_like(state.optima.hits, bool)
        )
        return state._replace(
            kkt=self._with_solve(state.kkt, solve, at_best & (solve.point.violation == 0)),
            optima=optima.with_optimum(state.optima, solve.point, known, is_optimum),
            reason=self._reason(state.reason, solve, at_best, stays),
        )

    def _with_solve(self, kkt: KKT, solve: Any, is_at_best: Array) -> KKT:
        return optima.with_solve(kkt, solve, is_at_best)

    def _stopped(self, ledger: Ledger, reason: Array, when: Array) -> Ledger:
        best, status = ledger.best, termination.status_for(reason)
        ran_away = jnp.abs(best.x).max() > float(np.finfo(best.x.dtype).max) ** const.HORIZON
        is_unbounded = ran_away & (best.violation == 0) & (status != np.int32(Status.CONVERGED))
        return ledger.stop(
            jnp.where(is_unbounded, np.int32(Status.UNBOUNDED), status), when, reason
        )

    def _reason(self, earlier: Array, solve: Any, at_best: Array, stays: Array) -> Array:
        """An optimum stays one, unless the best point has moved."""
        own = solve.reason
        if self.max_iterations is not None:
            is_cut = own == np.int32(Reason.TOO_MANY_ITERATIONS)
            own = jnp.where(is_cut, np.int32(Reason.MAX_ITERATIONS), own)
        is_elsewhere = ~at_best & termination.found_optimum(own)
        own = jnp.where(is_elsewhere, np.int32(Reason.BETTER_POINT_ELSEWHERE), own)
        stands = (
            ~at_best | termination.found_optimum(earlier) | (own == np.int32(Reason.KNOWN_OPTIMUM))
        )
        return jnp.where(stays & stands & (earlier != np.int32(Reason.NONE)), earlier, own)

    def findings(self, ledger: Ledger, state: MultistartState) -> tuple[KKT, Optima]:
        width = length_of(ledger.model, state.unit, jnp.abs(ledger.best.x))
        return optima.at_best(ledger.model, state.kkt, ledger.best, width), state.optima


@dataclasses.dataclass(frozen=True)
class Multistart(LocalSolves):
    """Local solves from `x0`, and then from well-spread points. There is no evolution.

    So its work is bounded, and about the same for every problem of a batch. `CONVERGED` means that
    the answer is a local optimum.

    Attributes:
        starts: The number of local solves.
        jacobian: Exact derivatives where JAX has them, or finite differences always.

    Examples:
        >>> import jcde
        >>> problem = jcde.Problem(lambda x: (x**2 - 1) ** 2 + x / 10, -2, 2)
        >>> result = jcde.solve(problem, 0, jcde.Multistart(8), optima=2)
        >>> tuple(round(float(x), 2) for x in result.optima.x)
        (-1.01, 0.99)
    """

    starts: int = 16
    jacobian: JacobianMode = "exact"

    def __post_init__(self) -> None:
        check_common_settings(self)
        check_number("starts", self.starts, 1, _MOST_STARTS, whole=True)
        object.__setattr__(self, "starts", int(self.starts))

    @property
    def capacity(self) -> int:
        return self.starts

    def options(self, model: Model) -> Options:
        options = super().options(model)
        return options._replace(restores=options.exact and model.equalities_dominate)


def _primes(count: int) -> np.ndarray:
    is_prime = np.ones(16 * count + 3, bool)  # the n-th prime is below 16 n for any allowed n
    for number in range(2, int(len(is_prime) ** 0.5) + 1):
        is_prime[number**2 :: number] = False
    return np.flatnonzero(is_prime)[2 : 2 + count]
