"""From SCIP's point, which is feasible only within SCIP's tolerances, to a result."""

from collections.abc import Callable

import numpy as np

from jcde.algorithms.sqp import SQP
from jcde.analysis.certify.definitions import Relaxation
from jcde.analysis.certify.formulation import Formulation, TooManyDecades
from jcde.analysis.certify.incumbent import Incumbent
from jcde.analysis.certify.scip import FINEST_TOLERANCE, run_scip
from jcde.interfaces.solve import solve
from jcde.result import Result
from jcde.status import Status

_EVALS = 1000
_MARGIN = 1e-7
_NEARBY = 1e-3  # of a variable's size
_NEARBY_SECONDS = 1.0


def polish(incumbent: Incumbent, point: np.ndarray, fun: float, gap: float) -> None:
    """Offer the incumbent a result near the point, where SCIP has found this f."""
    incumbent.examine(point[None])
    solve_from(incumbent, point)
    if incumbent.gap(fun) > gap and (inner := _inner_point(incumbent, point, fun, gap)) is not None:
        solve_from(incumbent, inner)


def solve_from(incumbent: Incumbent, point: np.ndarray) -> None:
    _solve(incumbent, point, incumbent.offer)


def aim_at_zero(incumbent: Incumbent) -> None:
    """Without a stated tolerance, the answer must not gain by missing an equality."""
    result = incumbent.result
    if incumbent.translation.aims_at_zero and result.feasible and np.any(result.equalities):
        _solve(incumbent, incumbent.point, incumbent.correct)


def _solve(incumbent: Incumbent, point: np.ndarray, deliver: Callable[[Result], None]) -> None:
    flat = incumbent.flat
    result = solve(flat.problem, algorithm=SQP(), x0=flat.stated(point), max_evals=_EVALS)
    deliver(result)
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt


def _inner_point(
    incumbent: Incumbent, point: np.ndarray, fun: float, gap: float
) -> np.ndarray | None:
    """A point nearby that is clear of every jump, as no local solve can follow one."""
    flat, translation = incumbent.flat, incumbent.translation
    centre, lower, upper = map(flat.with_logs, (point, flat.lower, flat.upper))
    reach = _NEARBY * np.maximum(np.abs(centre), np.minimum(upper - lower, 1)) * ~flat.integer
    inside = Relaxation(translation, margin=max(_MARGIN, 4 * translation.eps))
    try:
        formulation = Formulation(inside, centre, incumbent.size(fun))
    except TooManyDecades:
        return None
    formulation.confine(np.maximum(centre - reach, lower), np.minimum(centre + reach, upper))
    parameters = {"numerics/feastol": FINEST_TOLERANCE, "limits/gap": gap / 5}
    report = run_scip(formulation.task(), parameters, _NEARBY_SECONDS)
    report.raise_if_interrupted()
    if report.solution is None:
        return None
    return flat.inside(flat.without_logs(formulation.point(report.solution, centre)))
