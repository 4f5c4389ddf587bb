"""How a search ended: its status, and the rule or the obstacle behind that."""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """The codes of `Result.status`. Each has a `message`: what happened, and what to try."""

    RUNNING = 0
    CONVERGED = 1
    TARGET_REACHED = 2
    BUDGET_SPENT = 3
    TIME_LIMIT = 4
    INTERRUPTED = 5
    INFEASIBLE = 6
    NOT_FINITE = 7
    INVALID_BOUNDS = 8
    UNBOUNDED = 9
    STALLED = 10

    @property
    def message(self) -> str:
        return _OF_STATUS[self]


_OF_STATUS = {
    Status.RUNNING: "The search has not ended yet.",
    Status.CONVERGED: "The search stopped finding better points.",
    Status.TARGET_REACHED: "A feasible point reached the target.",
    Status.BUDGET_SPENT: "The budget is spent. A larger max_evals may find a better point.",
    Status.TIME_LIMIT: "The time ran out. A larger max_seconds may find a better point.",
    Status.INTERRUPTED: "The search was interrupted; this is its best point so far.",
    Status.INFEASIBLE: (
        "No feasible point was found; this one violates the constraints least. Check that they "
        "can all hold in the box, and that each is written as g(x) <= 0 or h(x) = 0. "
        "jcde.conflict(problem) names the constraints that clash."
    ),
    Status.NOT_FINITE: (
        "The objective or a constraint was NaN or infinite at every point. Try "
        "problem.evaluate(result.x), and narrow the box to where the model is defined."
    ),
    Status.INVALID_BOUNDS: (
        "The bounds must have lower <= upper, no NaN, and room for each integer variable. Only "
        "Auto and the local solvers take infinite ones."
    ),
    Status.UNBOUNDED: (
        "The objective improves without end, so there is no optimum. Look for a missing bound or "
        "constraint on the variables that are huge in this point, and check the objective's sign."
    ),
    Status.STALLED: "The search ended without evidence that its best point is an optimum.",
}


class Reason(enum.IntEnum):
    """The codes of `Result.reason`. Checkpoints hold them, so their numbers never change."""

    NONE = 0
    # A local solve has come to an optimum.
    STATIONARY = 1
    WITHIN_TOLERANCE = 2
    NO_GAIN = 3
    KNOWN_OPTIMUM = 4
    # It has come to rest elsewhere.
    KINK = 5
    NO_DESCENT = 6
    LOCALLY_INFEASIBLE = 7
    # It was given up.
    SLOW_PROGRESS = 8
    NO_VALUES = 9
    TOO_MANY_ITERATIONS = 10
    MAX_ITERATIONS = 11
    BETTER_POINT_ELSEWHERE = 12
    # Auto's stopping rules.
    SOLVES_AGREE = 13
    BEST_FIT_REPEATS = 14
    ROUNDS_STALL = 15
    TREES_AGREE = 16
    TREE_STAYS_OPEN = 17
    # Those of any search.
    MAX_EVALS = 18
    FEASIBLE_POINT = 19
    ALL_POINTS_TRIED = 20
    ONLY_KNOWN_POINTS = 21
    MODEL_STOPPED_WORKING = 22
    TOO_NOISY = 23
    # Auto's rule for a large sparse problem.
    STARTS_STALL = 24

    @property
    def message(self) -> str:
        return _OF_REASON.get(self, "")


_OF_REASON = {
    Reason.STATIONARY: "The optimality conditions hold to rounding.",
    Reason.WITHIN_TOLERANCE: "The optimality conditions hold within the tolerance.",
    Reason.NO_GAIN: "No further step gains anything.",
    Reason.KINK: (
        "A local solve stopped at a kink, where gradients cannot tell whether it is an optimum. "
        "Try Auto, or state each abs, min or max with a further variable and inequalities."
    ),
    Reason.NO_DESCENT: (
        "A local solve found no step that gains, though the gradient is not zero. The model may "
        "have a jump or noise there, or its derivatives may be wrong. Try Auto."
    ),
    Reason.LOCALLY_INFEASIBLE: "A local solve came to rest outside the constraints. Try Auto.",
    Reason.SLOW_PROGRESS: "A local solve gained too little to go on. Try another x0, or Auto.",
    Reason.NO_VALUES: (
        "A local solve could not begin, as the model is NaN or infinite at its start. Try another "
        "x0, or Auto."
    ),
    Reason.TOO_MANY_ITERATIONS: (
        "A local solve was still gaining after far more iterations than usual. Go on with "
        "x0=result.x, or try Auto."
    ),
    Reason.MAX_ITERATIONS: "It has made max_iterations iterations. Go on with x0=result.x.",
    Reason.BETTER_POINT_ELSEWHERE: (
        "It is a trial point, and no local solve ended there. Go on with x0=result.x."
    ),
    Reason.SOLVES_AGREE: "So many local solves ended at known optima that another is unlikely.",
    Reason.BEST_FIT_REPEATS: "Local solves from several starts ended at the same best fit.",
    Reason.ROUNDS_STALL: "Several rounds of evolution in a row gained nothing.",
    Reason.STARTS_STALL: "Several local solves in a row, each from a new start, gained nothing.",
    Reason.TREES_AGREE: "Neither branch and bound nor evolution gained anything more.",
    Reason.TREE_STAYS_OPEN: (
        "Branch and bound could not rule out all the other integer values. Give a max_evals to "
        "search on, or try jcde.certify(problem, result)."
    ),
    Reason.FEASIBLE_POINT: "There is no objective, so any feasible point will do.",
    Reason.ALL_POINTS_TRIED: "Every point has been evaluated.",
    Reason.ONLY_KNOWN_POINTS: "It came to hardly any point that it had not evaluated before.",
    Reason.MODEL_STOPPED_WORKING: (
        "The model stopped working: after many failures in a row, it failed at a point where it "
        "had worked. Repair it, and then resume from the checkpoint, or pass known=result.calls."
    ),
    Reason.TOO_NOISY: (
        "This point may be feasible, but the noise leaves that in doubt. Raise max_evals."
    ),
}

_INFEASIBLE_SO_FAR = (
    "The budget ran out before a feasible point was found; this one violates the constraints "
    "least. Raise max_evals. If that does not help, jcde.conflict(problem) says whether they clash."
)
_LOCAL_OPTIMUM = "The search ended at a local optimum. {} Auto also looks for better ones."
_LOCALLY_INFEASIBLE = " A local solve can also miss the feasible region: try another x0, or Auto."


def explanation(status: Status, reason: Reason, is_local: bool) -> str:
    """What happened, and what to try."""
    if status == Status.CONVERGED and is_local and reason < Reason.KINK:
        return _LOCAL_OPTIMUM.format(reason.message).replace("  ", " ")
    if reason == Reason.MAX_ITERATIONS:
        return "No feasible point was found yet. " * (status == Status.INFEASIBLE) + reason.message
    if reason == Reason.TOO_NOISY:
        return reason.message
    if status == Status.INFEASIBLE and reason == Reason.MAX_EVALS:
        return _INFEASIBLE_SO_FAR
    if status == Status.INFEASIBLE:
        return status.message + _LOCALLY_INFEASIBLE * is_local
    if status in (Status.CONVERGED, Status.STALLED):
        return f"{status.message} {reason.message}".strip()
    return status.message


def first_that_holds(rules: dict[Reason, Any]) -> Array:
    """The first reason whose condition holds, or `NONE`."""
    code = jnp.int32(Reason.NONE)
    for reason, holds in reversed(rules.items()):
        code = jnp.where(holds, np.int32(reason), code)
    return code


def final_status(status: Array, reason: Array, finite: Array, feasible: Array) -> Array:
    """A search that ran its course without a usable point says so, instead of why it stopped."""
    ended = np.array([Status.CONVERGED, Status.BUDGET_SPENT, Status.STALLED], np.int32)
    ran_its_course = (status == ended).any() & (reason != np.int32(Reason.MODEL_STOPPED_WORKING))
    failure = jnp.where(finite, np.int32(Status.INFEASIBLE), np.int32(Status.NOT_FINITE))
    return jnp.where(ran_its_course & ~(finite & feasible), failure, status)
