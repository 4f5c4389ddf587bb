"""What a search that was compiled without its model asks for, and the answers that it gets.

Their points are rounded, so whoever answers need not know which variables are integers.
"""

from typing import Any, Literal, NamedTuple

# Where a local solve gets its Hessian. With the first, the model gives only a Jacobian.
Hessian = Literal["bfgs", "exact", "gauss_newton"]


class PointValues(NamedTuple):
    """The objectives, g and h of a traced model at one point. The answer is `Computed`."""

    x: Any


class Computed(NamedTuple):
    values: Any


class Jacobian(NamedTuple):
    """The rows of the objectives, g and h at one point. The answer is `Differentiated`."""

    x: Any


class SecondDerivatives(NamedTuple):
    """The same, and below them the rows of the Hessian, in which the values have these weights.

    For a fit they are the rows of its root; see `least_squares`.
    """

    x: Any
    weights: Any


class SparseDerivatives(NamedTuple):
    """The Jacobian and that Hessian, as the model's `sparsity` compresses them."""

    x: Any
    weights: Any


class FitDerivatives(NamedTuple):
    """`SecondDerivatives` of a black box's fit, from each variable's probe and its opposite."""

    x: Any
    probes: Any
    opposites: Any


class Differentiated(NamedTuple):
    derivatives: Any


class Calls(NamedTuple):
    """A black box's values at the wanted rows of x. The answer is `Called`.

    Attributes:
        level: The objective is needed only where the violation is at most this.
        objective_alone: Whether these points have been called for their constraints already.
        best: A point at which the model has worked. It is first called there until it does so
            again, but at most `tests` times.
        has_room: Whether that point may be called once more, to see if the model is noisy.
    """

    x: Any
    wanted: Any
    level: Any
    objective_alone: Any
    best: Any
    tests: Any
    has_room: Any


class Called(NamedTuple):
    """A row for each point.

    Attributes:
        reached: Whether the row was answered before any interruption.
        repeated: Whether its point was known, so that nothing was called.
        exhausted: Whether every point that there is has now been evaluated.
        failed_tests: The calls at the best point that failed, before one `has_passed`, if any did.
    """

    values: Any
    has_fun: Any
    reached: Any
    repeated: Any
    exhausted: Any
    failed_tests: Any
    has_passed: Any


class Suggestion(NamedTuple):
    """The points that a surrogate of a black box would call next. The answer is `Suggested`.

    Attributes:
        spent: The run's evaluations so far.
        room: An entry for each point that the answer can hold.
    """

    spent: Any
    room: Any
    equality_tol: Any


class Suggested(NamedTuple):
    x: Any
    wanted: Any


REQUESTS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        PointValues,
        Jacobian,
        SecondDerivatives,
        SparseDerivatives,
        FitDerivatives,
        Calls,
        Suggestion,
    )
}
