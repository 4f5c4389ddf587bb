"""What all the local solves of a search share."""

from typing import NamedTuple

from jcde.model.model import Model
from jcde.model.requests import Hessian
from jcde.operators.jacobian import JacobianMode, is_exact


class Options(NamedTuple):
    """How they get their derivatives, and when they end.

    Attributes:
        exact: Whether Jacobians are asked for as such, and not as finite differences.
        hessian: Where the curvature comes from.
        tolerance: A feasible iterate whose optimality is at most this ends the solve.
        restores: Whether `restoration` comes before each solve.
        escapes: Whether a solve at rest tries to escape; see `checks`.
    """

    exact: bool
    hessian: Hessian = "bfgs"
    tolerance: float | None = None
    restores: bool = False
    escapes: bool = False

    @classmethod
    def of(
        cls, model: Model, mode: JacobianMode, second: bool = False, tolerance: float | None = None
    ) -> "Options":
        """A fit gets the Gauss–Newton Hessian, and any other model the exact one if `second`."""
        exact = is_exact(model, mode)
        # A black box shows its residuals at the probes, but its own derivatives are those of f.
        if model.is_least_squares and exact != model.black_box:
            return cls(exact, "gauss_newton", tolerance)
        return cls(exact, "exact" if exact and second else "bfgs", tolerance)
