"""SQP as an algorithm of its own: a local solve from each of the user's points."""

import dataclasses
from typing import Any

from jcde.algorithms.multistart import LocalSolves
from jcde.algorithms.protocol import check_common_settings
from jcde.local.state import LONE_SOLVE_PATIENCE
from jcde.modelling.checks import check_number
from jcde.operators.jacobian import JacobianMode

_MOST_POINTS = 64  # every state has room for them, so that its shape does not depend on `x0`
_MOST_ITERATIONS = 10**9


class FromEachPoint(LocalSolves):
    """What `SQP` and `InteriorPoint` share: their starts and their settings."""

    @property
    def capacity(self) -> int:
        return _MOST_POINTS

    def __post_init__(self) -> None:
        check_common_settings(self)
        if self.tolerance is not None:
            check_number("tolerance", self.tolerance, 0)
            object.__setattr__(self, "tolerance", float(self.tolerance))
        if self.max_iterations is not None:
            check_number("max_iterations", self.max_iterations, 1, _MOST_ITERATIONS, whole=True)
            object.__setattr__(self, "max_iterations", int(self.max_iterations))

    def _iterations(self, variables: Any) -> Any:
        if self.max_iterations is not None:
            return self.max_iterations + 1  # the start counts as one
        return LONE_SOLVE_PATIENCE * super()._iterations(variables)

    def default_budget(self, dim: int) -> int:
        return self.capacity * super().default_budget(dim)

    def _starts(self, known: int) -> int:
        if known > self.capacity:
            raise ValueError(
                f"{type(self).__name__} takes at most {self.capacity} points in `x0`, got {known}: "
                f"use jcde.Multistart(starts={known})"
            )
        return max(known, 1)


@dataclasses.dataclass(frozen=True)
class SQP(FromEachPoint):
    """One local solve from each `x0`, or from a random point if there is none.

    It never jumps to another basin, and holds integer variables at their start. `CONVERGED` means
    that the answer is a local optimum.

    Attributes:
        jacobian: Exact derivatives where JAX has them, or finite differences always.
        tolerance: Stop at a feasible point whose `optimality` is at most this. By default a solve
            goes on until no step gains anything.
        max_iterations: The most steps of each solve, for a loop with a deadline.

    Examples:
        >>> import jcde
        >>> problem = jcde.Problem(lambda x: (x**2 - 1) ** 2 + x / 10, -2, 2)
        >>> round(float(jcde.solve(problem, 0, jcde.SQP(), x0=0.5).x), 2)
        0.99
    """

    jacobian: JacobianMode = "exact"
    tolerance: float | None = None
    max_iterations: int | None = None
