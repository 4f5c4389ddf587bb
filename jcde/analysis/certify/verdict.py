"""Whether SCIP's bound is believed, and what it then proves."""

import math

import numpy as np

from jcde.analysis.certify.certificate import Certificate
from jcde.analysis.certify.incumbent import Incumbent
from jcde.analysis.certify.scip import Report
from jcde.analysis.certify.translation import Translation
from jcde.modelling.bounds import USE_X64

_INFEASIBLE = "The problem is infeasible. jcde.conflict names the constraints that clash."
_ENDINGS = {
    "timelimit": "The time ran out. A larger max_seconds or tighter bounds may close the gap.",
    "userinterrupt": "The proof was interrupted; this is its bound so far.",
    "memlimit": "SCIP ran out of memory; this is its bound so far.",
    "failed": "SCIP failed ({}); this is its bound so far.",
    "decades": (
        "The model spans too many decades for SCIP's tolerances, so there is no proof: after "
        "scaling, {}, and the limit is 1e9. Narrow the bounds, give a variable log=True, or mark "
        "a point that fails by NaN in place of a huge penalty."
    ),
    "inconsistent": "Two runs of SCIP contradict each other, so there is no proof.",
    "unknown": "SCIP gave up on numerical trouble, so there is no proof.",
    "singular": (
        "There is no proof near a pole or an overflow of the model, where SCIP's tolerances cannot "
        "follow it. Keep divisors and the arguments of logarithms away from 0, and exponentials "
        "small, by bounds or constraints."
    ),
    "unbounded": "SCIP found no bound: f may improve without end, perhaps near a pole.",
    "inforunbd": "SCIP found no bound: f may improve without end, or no point may be feasible.",
}
_UNATTAINED = (
    "SCIP finished, but no feasible point was found near its bound. The bound may lie at a jump of "
    "the model, where rounding allows either side, or SCIP's tolerances may be too coarse for this "
    "gap."
)


def judge(incumbent: Incumbent, report: Report, wanted: float, bounded: Translation) -> Certificate:
    """The report's bound is on the f of `bounded`, which is minimised."""
    exact_equalities = bounded.aims_at_zero and not bounded.equality_band.any()
    doubt = _doubt(incumbent, report.bound)
    bound = -math.inf if doubt else min(report.bound, incumbent.least_seen)
    gap = 0.0 if bound == math.inf else incumbent.gap(bound)
    if doubt or bound == math.inf:
        message = doubt or _INFEASIBLE
    elif gap <= wanted:
        size = incumbent.size(incumbent.fun)
        within = (
            f"a gap of {wanted:g}" if size == abs(incumbent.fun) else f"{wanted * size:.2g} in f"
        )
        scope = " for h = 0" if exact_equalities else ""
        message = f"The result is the global optimum{scope}, to within {within}."
    elif report.status in _ENDINGS:
        message = _ENDINGS[report.status].format(report.error)
    else:
        message = _UNATTAINED + _advice(incumbent)
    return Certificate(
        bound=incumbent.sign * bound + 0.0,
        result=incumbent.result,
        gap=gap,
        proved=bool(gap <= wanted),
        message=message,
        tolerance=incumbent.tolerance,
        seconds=report.seconds,
        interrupted=report.status == "userinterrupt",
        exact_equalities=exact_equalities,
    )


def _doubt(incumbent: Incumbent, bound: float) -> str | None:
    if incumbent.fault is not None:
        return f"No bound on this model can be believed, because {incumbent.fault}."
    if bound <= incumbent.least_seen + incumbent.tolerance:
        return None
    claim = "infeasible" if bound == math.inf else f"bounded by {incumbent.sign * bound:.10g}"
    return (
        f"SCIP called the problem {claim}, but a feasible point has f = "
        f"{incumbent.sign * incumbent.least_seen:.10g}, so there is no proof. The model may be too "
        "badly scaled for SCIP's tolerances."
    ) + _advice(incumbent)


def _advice(incumbent: Incumbent) -> str:
    is_coarse = incumbent.flat.problem.dtype == np.float32
    return f" If float32 is too coarse for it, {USE_X64}." * is_coarse
