"""The interior-point method as an algorithm of its own, for large sparse problems."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.multistart import LocalSolves, MultistartState
from jcde.algorithms.sqp import FromEachPoint
from jcde.ledger import Ledger
from jcde.local.interior_point.iteration import iterated
from jcde.local.interior_point.state import InteriorState, begin
from jcde.local.interior_point.stopping import Rules
from jcde.local.optima import KKT
from jcde.local.options import Options
from jcde.model.model import Model
from jcde.operators.jacobian import JacobianMode
from jcde.points import choose, row
from jcde.status import Reason

_ITERATIONS = 300  # of one solve among many. Their number hardly grows with the problem's size


class InteriorSolves(LocalSolves):
    """Local solves by the interior-point method, on a model with a `sparsity`."""

    jacobian: ClassVar[JacobianMode] = "exact"  # type: ignore[misc]
    lasting: ClassVar[Mapping[str, str]] = {
        **LocalSolves.lasting,
        "iterate.x": "solve.iterate.point.x",
        "gained_at": "gained_at",
    }

    def _iterations(self, variables: Any) -> Any:
        return _ITERATIONS

    def options(self, model: Model) -> Options:
        # A search that is compiled without its model learns from these whether that is smooth.
        return Options(True, "exact" if model.is_smooth else "bfgs", self.tolerance)

    def is_mid_step(self, state: MultistartState) -> Array:
        return jnp.bool(False)

    def _begun(self, ledger: Ledger, unit: Array, x: Array, is_warm: Any = False) -> InteriorState:
        iterations = self.max_iterations or self._iterations(ledger.model.size)
        return begin(ledger.model, unit, x, iterations, is_warm)

    def _solve(self, ledger: Ledger, state: MultistartState) -> tuple[Ledger, MultistartState]:
        rules = Rules(self.tolerance, not ledger.model.is_smooth)
        ledger, solve = iterated(ledger, state.solve, rules)
        return ledger, state._replace(solve=solve)

    def _with_solve(self, kkt: KKT, solve: InteriorState, is_at_best: Array) -> KKT:
        own = KKT(solve.point.x, solve.multipliers, solve.optimality)
        return choose(is_at_best & ~jnp.isnan(solve.optimality), own, kkt)

    def _following(self, key: Array, ledger: Ledger, state: MultistartState) -> tuple[Array, Array]:
        """The next start, and whether there have been enough."""
        ended = ledger.record.stats["local_solves"]
        return row(state.starts, jnp.minimum(ended, state.solves - 1)), ended >= state.solves

    def _next_solve(
        self, key: Array, ledger: Ledger, state: MultistartState
    ) -> tuple[Ledger, MultistartState]:
        ledger = ledger.count(local_solves=1)
        state = self._with_end(ledger, state)
        start, is_over = self._following(key, ledger, state)
        # The barrier may have led away from the best point. A small one then stays beside it.
        returns = is_over & (state.reason == np.int32(Reason.BETTER_POINT_ELSEWHERE))
        returns &= ~state.solve.is_warm
        ledger = self._stopped(ledger, state.reason, is_over & ~returns)
        start = jnp.where(returns, ledger.best.x, start)
        return ledger, state._replace(solve=self._begun(ledger, state.unit, start, returns))


@dataclasses.dataclass(frozen=True)
class InteriorPoint(FromEachPoint, InteriorSolves):
    """One local solve from each `x0`, with sparse exact derivatives. It is for large problems.

    The method is Wächter and Biegler's (2006), as in Ipopt. The patterns of the derivatives are
    read from the model's trace. It holds integer variables at their start. `CONVERGED` means that
    the answer is a local optimum.

    `SQP` does the work for a model without second derivatives, and for a small one that is a fit or
    has kinks.

    Attributes:
        tolerance: Stop at a feasible point whose `optimality` is at most this. By default a solve
            goes on until f has about ten digits, or four in float32.
        max_iterations: The most steps of each solve, for a loop with a deadline.

    Examples:
        >>> import jcde, jax.numpy as jnp, numpy as np
        >>> def chain(y):
        ...     return (jnp.diff(y) ** 2).sum(), None, [y[0], y[-1] - 1]
        >>> problem = jcde.Problem.from_model(chain, np.full(101, -2), 2)
        >>> result = jcde.solve(problem, 0, jcde.InteriorPoint(), x0=np.zeros(101))
        >>> round(float(result.fun), 4)
        0.01
    """

    tolerance: float | None = None
    max_iterations: int | None = None
