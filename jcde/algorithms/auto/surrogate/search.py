"""The surrogate phase: trust-region steps on interpolants of every call so far.

Like COBRA (Regis, 2014) it aims inside the constraints by a margin, so that good feasible points
come early. Here the margin follows the models' latest errors. When the steps stop gaining, a new
descent begins far from all calls, until descents stop paying too.
"""

import numpy as np

from jcde.algorithms.auto.surrogate.interpolation import Interpolant
from jcde.algorithms.auto.surrogate.space import Space
from jcde.algorithms.auto.surrogate.subproblem import Subproblem

_LARGEST_SYSTEM = 99  # LAPACK solves a larger one on threads, whose number would change its bits
_FIRST_RADIUS, _LATER_RADIUS, _LEAST_RADIUS = 1.0, 0.2, 1e-3
_SHRINKAGE = 0.6
_SHORT_STEP = 1e-4  # shorter steps only polish, so they go on only until one fails
_LEAST_GAIN = 1e-3  # of all that a descent has gained, or of f's size: less is left to the SQP
_CANDIDATES = 32  # random points, of which the most promising begins a descent
_IDLE_DESCENTS = 3  # so many in a row without a gain end the phase
_SOLVE_STEPS = 10  # a local solve needs about so many Jacobians; less budget stays in this phase
_MOST_CALLS = 30  # a variable


class SurrogateSearch:
    """`observe` each batch of calls, beginning with those made before, and `propose` the next."""

    def __init__(self, space: Space, rng: np.random.Generator, width: int, budget: int) -> None:
        self._space, self._rng, self._width, self._budget = space, rng, width, budget
        self._points = np.zeros((0, space.dim))
        self._values = np.zeros((0, 1 + space.inequalities + len(space.equality_tol)))
        lower = space.lower[space.free]
        ratio = np.where(lower > 0, space.width / np.where(lower > 0, lower, 1), 0)
        self._ratio = np.r_[ratio[~space.unordered], np.zeros(space.indicators)]
        self._errors = np.zeros(self._values.shape[1] - 1)
        self._predicted: np.ndarray | None = None
        self._radius, self._first, self._stalls, self._idle = _FIRST_RADIUS, 0, 0, 0
        self._record, self._polishes = (np.inf, np.inf), True

    def observe(self, x: np.ndarray, values: np.ndarray) -> None:
        points, count = self._space.to_unit(x), len(self._points)
        self._points = np.vstack([self._points, points])
        self._values = np.vstack([self._values, np.where(np.isfinite(values), values, np.nan)])
        if self._predicted is None or count == self._first or not len(points):
            return
        errors = abs(values[0, 1:] - self._predicted[1 : values.shape[1]])
        is_feasible = self._space.excess(values[0]).sum() == 0
        errors *= 0.2 if is_feasible else 0.7
        self._errors = np.where(np.isfinite(errors), errors, self._errors)
        old, new = self._best(self._first, count), self._best(self._first)
        step = np.abs(points[0] - self._points[old])[~self._space.unordered].max(initial=0)
        if new != old:
            self._radius = min(max(self._radius, 2 * step), 1)
        else:
            self._radius = _SHRINKAGE * min(self._radius, max(2 * step, self._radius / 2))
            self._polishes &= step >= _SHORT_STEP
        self._stalls = 0 if self._gains(self._rank(old), self._rank(new)) else self._stalls + 1

    def _violations(self) -> np.ndarray:
        """In units of each constraint's typical size. A point without an f ranks behind."""
        sizes = np.abs(np.nan_to_num(self._values[: 2 * self._space.dim + 2, 1:]))
        units = np.median(sizes, axis=0)
        total = (self._space.excess(self._values) / np.where(units > 0, units, 1)).sum(1)
        return np.where(
            np.isnan(total) | (np.isnan(self._values[:, 0]) & (total == 0)), np.inf, total
        )

    def _best(self, first: int = 0, end: int | None = None) -> int:
        return first + int(
            np.lexsort((self._values[first:end, 0], self._violations()[first:end]))[0]
        )

    def _rank(self, row: int) -> tuple[float, float]:
        return self._violations()[row], self._values[row, 0]

    def _gains(self, old: tuple[float, float], new: tuple[float, float]) -> bool:
        if old[0] > 0:
            return new[0] < 0.9 * old[0]
        size = min(abs(new[1]), np.nanmedian(np.abs(self._values[:, 0] - new[1])))
        return new[0] == 0 and new[1] < old[1] - _LEAST_GAIN * size

    def propose(self, spent: int) -> np.ndarray | None:
        """The next points, none of which has been called; or None if the phase is over."""
        with np.errstate(all="ignore"):
            points = self._next(spent)
        return self._space.from_unit(np.array(points)) if points else None

    def _next(self, spent: int) -> list[np.ndarray]:
        space, self._predicted = self._space, None
        lacking = space.dim + 2 - int(np.isfinite(self._values[:, 1:]).all(1).sum())
        has_room = self._budget - spent >= _SOLVE_STEPS * (space.dim + 1)
        if has_room and spent >= _MOST_CALLS * space.dim:
            return []
        if lacking > 0 or self._violations().min() == np.inf:
            count = -(-max(lacking, 1) // self._width) * self._width
            return self._filled([], count)
        is_over = self._radius < _LEAST_RADIUS or self._stalls > 3 + space.dim // 2
        if not is_over and (points := self._steps()):
            return self._filled(points, self._width)
        best = self._rank(self._best())
        self._idle = 0 if self._gains(self._record, best) else self._idle + 1
        if has_room and self._idle >= _IDLE_DESCENTS:
            return []
        self._record, self._first, self._stalls = best, len(self._points), 0
        self._radius, self._polishes = _LATER_RADIUS, True
        self._errors = 0 * self._errors
        return self._filled(self._new_start(), self._width)

    def _distance(self, point: np.ndarray, pending: list[np.ndarray]) -> float:
        return float(np.abs(np.vstack([self._points, *pending]) - point).max(1).min())

    def _filled(self, points: list[np.ndarray], count: int) -> list[np.ndarray]:
        """The points, and then such as are far from all others."""
        while len(points) < count:
            drawn = self._space.draw(self._rng, 8)
            farthest = max(drawn, key=lambda point: self._distance(point, points))
            if not self._distance(farthest, points):
                break
            points = [*points, farthest]
        return points

    def _subproblem(self, centre: np.ndarray, radius: float) -> tuple[Subproblem, Interpolant]:
        space, values = self._space, self._values
        features, middle = space.features(self._points), space.features(centre)
        is_failure = self._violations() == np.inf
        if is_failure.any():  # one more constraint then keeps the steps away from the failures
            values = np.column_stack([values, np.where(is_failure, 1.0, -1.0)])
        distinct = np.unique(features, axis=0, return_index=True)[1]
        order = np.argsort(np.square(features[distinct] - middle).sum(1), kind="stable")
        near = distinct[order[: min(_LARGEST_SYSTEM - 1 - len(middle), 12 + 6 * len(middle))]]
        models = Interpolant(features[near], values[near], middle, self._ratio)

        count, rounding = space.inequalities, 100 * np.finfo(space.dtype).eps ** 0.75
        sizes = np.nan_to_num(np.nanmedian(np.abs(values[near, 1 : 1 + count]), axis=0))
        margin = np.minimum(self._errors[:count], sizes / 4) + rounding * sizes
        upper = np.r_[0, -margin, space.equality_band / 2, np.zeros(int(is_failure.any()))]
        lower, equalities = np.full(len(upper), -np.inf), slice(1 + count, self._values.shape[1])
        lower[equalities] = models.compression(-upper)[equalities]
        least = np.nan_to_num(np.fmin.reduce(values[near]))
        pole = models.compression.pole
        upper = np.where((models.compression.side > 0) & (upper <= pole), least, upper)
        around = np.clip(centre + radius * self._rng.uniform(-0.5, 0.5, (2, space.dim)), 0, 1)
        limits = lower[1:], models.compression(upper)[1:]
        return Subproblem(space, models, *limits, np.vstack([centre, around])), models

    def _steps(self) -> list[np.ndarray]:
        """The models' optimum in the trust region, and for a batch those in other regions."""
        space, centre = self._space, self._points[self._best(self._first)]
        subproblem, models = self._subproblem(centre, self._radius)
        points: list[np.ndarray] = []
        for place in range(self._width):
            radius = self._radius / 2 ** (place % 4)
            other = self._neighbour(centre, radius)
            middle = centre if place < 4 else other
            starts = [middle, other] if radius > 0.1 or space.unordered.any() else [middle]
            ends = [subproblem.solve(start, middle, radius) for start in starts]
            point = min(ends, key=subproblem.merit)
            is_feasible = self._violations()[self._best(self._first)] == 0
            is_fine = not place and (self._polishes or not is_feasible)
            least = np.finfo(space.dtype).eps ** 0.6 if is_fine else _SHORT_STEP
            if self._distance(point, points) < least:
                # The models see no better point. One nearby puts them to the test.
                point = self._neighbour(centre, min(radius, 0.3))
                self._stalls += not place
            if self._distance(point, points) >= least:
                points.append(point)
        if points:
            predicted = models(space.features(points[0]))[0]
            self._predicted = models.compression.inverse(predicted)
        return points

    def _neighbour(self, centre: np.ndarray, radius: float) -> np.ndarray:
        space, rng = self._space, self._rng
        reach = np.where(
            space.steps > 0, np.maximum(radius, 0.8 / np.maximum(space.steps, 1)), radius
        )
        moved = rng.uniform(np.maximum(centre - reach, 0), np.minimum(centre + reach, 1))
        changes = rng.random(space.dim) * space.unordered.sum() < 1
        choices = np.where(changes, space.draw(rng, 1)[0], centre)
        return space.rounded(np.where(space.unordered, choices, moved))

    def _new_start(self) -> list[np.ndarray]:
        """Of the places that are far from all calls, one where the models promise most."""
        space = self._space
        subproblem = self._subproblem(self._points[self._best()], 1.0)[0]
        drawn = sorted(space.draw(self._rng, _CANDIDATES), key=subproblem.merit)
        ends = [subproblem.solve(start, start, _LATER_RADIUS) for start in drawn[:4]]
        farthest = max(ends + drawn[:1], key=lambda point: self._distance(point, []))
        return [farthest] if self._distance(farthest, []) > _LEAST_RADIUS else []
