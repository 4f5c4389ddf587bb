"""The best point known, the samples beside it, and the measure of a gap. Here f is minimised."""

import math

import numpy as np

from jcde.analysis.certify import check, refutation
from jcde.analysis.certify.definitions import Relaxation
from jcde.analysis.certify.translation import Translation
from jcde.result import Result

TOLERANCE = 1e-6  # SCIP's own on feasibility
_SAMPLES, _CORNERS = 64, 16
_LEAST_SIZE = 0.01  # of f in the gap, as a share of f's unit


class Incumbent:
    """A result, with every point that the user's own functions have been asked about.

    Attributes:
        sign: Turns f into the user's.
        unit: 1, unless the objective is in small units.
        allowed_miss: The widest tolerance of each equality, of the problem and of any result.
        fault: Why no bound can be believed, once one of the points has shown a reason.
    """

    def __init__(self, translation: Translation, relaxation: Relaxation, result: Result) -> None:
        self.translation, self.flat, self.result = translation, translation.flat, result
        self.sign = -1.0 if result.terms.maximize else 1.0
        self._relaxation = relaxation
        self._check_form()
        self.allowed_miss = np.asarray(translation.model.equality_tol, float)
        self._note_tolerance(result)
        self._least_tried = math.inf
        self._challenged: Result | None = None
        self._points = np.empty((0, len(self.point)))
        self._values = np.empty((0, len(translation.outputs)))
        corners = refutation.corners(self.flat, _CORNERS)
        self.examine(np.vstack([self.point, self.flat.sample(_SAMPLES), corners]))
        sizes = np.abs(self._values[1 : 1 + _SAMPLES, 0])
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        self.unit = min(1.0, float(np.median(sizes))) if len(sizes) else 1.0
        if self.fault is None:
            self._check_values()

    @property
    def point(self) -> np.ndarray:
        return self.flat.read(self.result.x, "result.x")

    @property
    def fun(self) -> float:
        """Infinite if the result is not feasible."""
        return self._fun_of(self.result)

    @property
    def least_seen(self) -> float:
        """The best feasible f of the result and of all the points examined."""
        return min(self._least_feasible(self._values), self._least_tried, self.fun)

    def challenge(self) -> np.ndarray | None:
        """Try to beat the result. Returns a point from which a local solve is likely to."""
        if self._challenged is self.result:
            return None
        self._challenged = self.result
        searched = self.translation
        if searched.aims_at_zero:  # which a search without derivatives would never hit
            searched = searched.with_band(np.asarray(self.result.equality_tol))
        point = refutation.best_point(searched, self.point)
        values = searched.true_values(point[None])
        self._least_tried = min(self._least_tried, self._least_feasible(values))
        if searched.aims_at_zero and self.fun == math.inf:
            return point  # only a solve can tell whether it is within its own tolerance
        is_better = values[0, 0] < self.fun - self.tolerance
        return point if is_better and searched.violations(values)[0] == 0 else None

    def examine(self, points: np.ndarray) -> None:
        self._points = np.vstack([self._points, points])
        self._values = np.vstack([self._values, self.translation.true_values(points)])
        self.fault = check.find_fault(
            self.translation, self._relaxation, self._points, self._values
        )

    def offer(self, result: Result) -> None:
        self._note_tolerance(result)
        if self._fun_of(result) < self.fun:
            self._take(result)

    def correct(self, aimed: Result) -> None:
        """If the result owes its f to the tolerance, take this solve from it, which aimed at 0."""
        if math.isfinite(self._fun_of(aimed)):
            is_kept = abs(self._fun_of(aimed) - self.fun) <= self.tolerance
        else:  # a solve cannot measure the size of an equality that has no gradient
            misses = np.abs(self.result.equalities)
            is_kept = bool(np.all(misses <= self.translation.model.equality_tol))
        if not is_kept:
            self._take(aimed)

    def _note_tolerance(self, result: Result) -> None:
        own = np.nan_to_num(np.asarray(result.equality_tol, float), posinf=0)
        self.allowed_miss = np.maximum(self.allowed_miss, own)

    def _take(self, result: Result) -> None:
        self.result = result
        self.examine(self.point[None])

    def size(self, fun: float) -> float:
        """What a gap at this f is relative to."""
        return max(abs(fun) if math.isfinite(fun) else self.unit, _LEAST_SIZE * self.unit)

    def gap(self, bound: float, fun: float | None = None) -> float:
        fun = self.fun if fun is None else fun
        return max(fun - bound, 0.0) / self.size(fun) if math.isfinite(fun) else math.inf

    @property
    def tolerance(self) -> float:
        factor = max(TOLERANCE, 100 * self.translation.eps)
        return factor * max(self.size(self.least_seen), self.unit)

    def _least_feasible(self, values: np.ndarray) -> float:
        return float(values[self.translation.violations(values) == 0, 0].min(initial=math.inf))

    def _fun_of(self, result: Result) -> float:
        fun = self.sign * float(result.fun)
        return fun if result.feasible and math.isfinite(fun) else math.inf

    def _check_form(self) -> None:
        point, counts = self.point, (len(self.result.inequalities), len(self.result.equalities))
        if counts != (len(self.translation.g), len(self.translation.h)):
            raise _foreign("it has other constraints")
        if not np.array_equal(self.flat.inside(point), point):
            raise _foreign("its x is outside the bounds")

    def _check_values(self) -> None:
        """A result for other `args` or tolerances would be taken for a feasible point."""
        result, translation = self.result, self.translation
        stated = np.hstack([self.sign * result.fun, result.inequalities, result.equalities])
        exact, allowance = check.translated_values(translation, self._points)
        for k in np.flatnonzero(check.differ(stated, exact[0], allowance[0])):
            sign = self.sign if k == 0 else 1
            raise _foreign(
                f"it has {sign * stated[k]:.10g} for {translation.names[k]}, where this problem "
                f"gives {sign * self._values[0, k]:.10g}"
            )
        is_outside = np.any(np.abs(result.equalities) > translation.equality_band)
        if result.feasible and is_outside and not translation.aims_at_zero:
            raise _foreign("it has a wider equality_tol")


def _foreign(difference: str) -> ValueError:
    return ValueError(f"`result` must be one of this problem, but {difference}")
