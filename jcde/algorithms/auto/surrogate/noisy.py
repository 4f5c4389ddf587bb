"""The search of a noisy black box: response surfaces in a region that moves.

A region grows while a quadratic fits its calls, and shrinks in each variable where one does not. So
the bias of the models falls with their variance as the calls add up. No single draw decides a step.
Every batch begins with two calls at its centre, and the last has only such calls.
"""

import numpy as np

from jcde.algorithms.auto.surrogate.regression import Regression
from jcde.algorithms.auto.surrogate.space import Space
from jcde.algorithms.auto.surrogate.subproblem import Subproblem
from jcde.blackbox.noise_watch import errors_for_evidence

_FINAL_PARTS, _SAMPLE_PARTS, _BATCHES = 12, 10, 50  # each divides the budget
_FIRST_RADIUS, _GROWTH, _SHRINKAGE = 0.25, 1.15, 0.7
_LEAST_RADIUS = 1e-6
_STEP = 0.7  # of the radius, as a model is poorest at the edge of its region
_REACH = 1.25  # radii, within which the calls are fitted
_MARGIN = 2.0  # standard errors by which steps aim beyond what the last calls must show
_NEIGHBOURS = 5  # calls that are averaged to compare places in the first sample
_MOST_PLACES = 1000
_CORRECTIONS = 12  # last steps, onto the constraints that have no noise


class NoisySearch:
    """`observe` each batch of calls, beginning with those made before, and `propose` the next."""

    def __init__(self, space: Space, rng: np.random.Generator, width: int, budget: int) -> None:
        self._space, self._rng, self._width, self._budget = space, rng, width, budget
        self._points = np.zeros((0, space.dim))
        self._values = np.zeros((0, 1 + space.inequalities + len(space.equality_tol)))
        self._radius = np.full(space.dim, _FIRST_RADIUS)
        self._centre = np.zeros(space.dim)
        self._batches = self._corrections = 0
        self._at_centre, self._final = self._values, max(budget // _FINAL_PARTS, 4)

    def observe(self, x: np.ndarray, values: np.ndarray) -> None:
        points, values = self._space.to_unit(x), np.where(np.isfinite(values), values, np.nan)
        self._points, self._values = (
            np.vstack([self._points, points]),
            np.vstack([self._values, values]),
        )
        if self._batches:
            self._centre, self._at_centre = points[0], values[(x == x[0]).all(1)]

    def propose(self, spent: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            centre, others, repeats = self._next(self._budget - spent)
        self._batches += 1
        return self._space.from_unit(np.vstack([np.tile(centre, (repeats, 1)), others]))

    def _next(self, left: int) -> tuple[np.ndarray, np.ndarray, int]:
        """The centre, the other points, and how often the centre is called."""
        space, none = self._space, self._points[:0]
        final = self._final
        size = max(
            self._budget // (_BATCHES if self._batches else _SAMPLE_PARTS), 2 * space.dim + 4
        )
        size = min(-(-size // self._width) * self._width, left - final)
        if not space.dim:
            return self._centre, none, left
        if not self._batches and size > 2:
            return self._best_place(), space.draw(self._rng, size - 2), 2
        if self._batches <= 1 or np.isnan(self._at_centre[:, 1:]).all(0).any():
            centre = self._best_place()
        elif not self._corrections:
            centre = self._step(_STEP * self._radius, adapts=True)
        elif self._exact_excess().any() and self._corrections <= _CORRECTIONS and left > final / 2:
            centre = self._step(None, adapts=False)
        else:
            return self._centre, none, left
        if size <= 2 or self._corrections:
            self._corrections += 1
            return centre, none, 2 if left >= 4 else left
        reach = self._reach()
        low, high = np.maximum(centre - reach, 0), np.minimum(centre + reach, 1)
        shares = space.draw(self._rng, size - 2)
        drawn = np.where(
            space.unordered, shares, low + self._rng.random(shares.shape) * (high - low)
        )
        stays = space.unordered & (self._rng.random(shares.shape) < 0.5)
        return centre, space.rounded(np.where(stays, centre, drawn)), 2

    def _reach(self) -> np.ndarray:
        steps = self._space.steps
        reach = np.where(
            steps > 0, np.maximum(self._radius, 1.2 / np.maximum(steps, 1)), self._radius
        )
        return np.where(self._space.unordered, 1, reach)

    def _best_place(self) -> np.ndarray:
        """The point whose neighbours are best on average, by violation and then by f."""
        space, values = self._space, self._values[-_MOST_PLACES:]
        points, count = self._points[-_MOST_PLACES:], min(_NEIGHBOURS, 1 + len(values) // 10)
        features = space.features(points)
        near = np.array([np.argsort(np.square(features - p).sum(1))[:count] for p in features])
        is_known = ~np.isnan(values[near])
        means = np.nansum(values[near], axis=1) / is_known.sum(1)
        spread = np.nansum(np.abs(values[:, 1:]), axis=0)
        violation = (space.excess(means) / np.where(spread > 0, spread, 1)).sum(1)
        has_failed = np.isnan(values[:, 1:]).any(1) | (np.isnan(values[:, 0]) & (violation == 0))
        return points[np.lexsort((means[:, 0], violation, has_failed))[0]]

    def _is_exact(self) -> np.ndarray:
        """The outputs that were the same in the calls at the centre."""
        return (self._at_centre == self._at_centre[0]).all(0) & (len(self._at_centre) > 1)

    def _exact_excess(self) -> np.ndarray:
        return np.where(self._is_exact()[1:], self._space.excess(self._at_centre[0]), 0)

    def _step(self, radius: np.ndarray | None, adapts: bool) -> np.ndarray:
        """Without a radius, the step is just long enough to meet the constraints with no noise."""
        space, centre, reach = self._space, self._centre, self._reach()
        distances = (np.abs(self._points - centre) / reach).max(1)
        least = np.sort(distances)[: 4 * space.dim + 4][-1]
        inside = distances <= max(_REACH, least)
        values, count = self._values[inside], space.inequalities
        has_failed = np.isnan(values[:, 1:]).any(1)
        has_failed |= np.isnan(values[:, 0]) & ~(values[:, 1 : 1 + count] > 0).any(1)
        values = np.column_stack([values, has_failed])
        scale = np.r_[reach[~space.unordered], np.ones(space.indicators)]
        models = Regression(
            space.features(self._points[inside]), values, space.features(centre), scale
        )
        exact = np.flatnonzero(self._is_exact())
        models.coefficients[0, exact], models.errors[exact] = self._at_centre[0, exact], 0

        sizes = np.nan_to_num(np.fmax.reduce(np.abs(values[:, 1 : 1 + count])))
        models.deviations[exact] = 0
        of_mean = models.deviations / self._final**0.5
        margin = errors_for_evidence(self._final) * of_mean
        margin += _MARGIN * np.hypot(of_mean, models.errors)
        margin = margin[1 : 1 + count] + np.finfo(space.dtype).eps ** 0.6 * sizes
        margin += self._exact_excess()[:count] / 4
        most_failures = 0.5 if has_failed.any() else np.inf
        upper = np.r_[-margin, space.equality_band / 4, most_failures]
        lower = np.r_[np.full(count, -np.inf), -space.equality_band / 4, -np.inf]
        around = space.rounded(centre + reach * self._rng.uniform(-0.5, 0.5, (2, space.dim)))
        subproblem = Subproblem(space, models, lower, upper, np.vstack([centre, around]))
        if radius is None:
            needed = 3 * (self._exact_excess() / subproblem.units[1:-1]).max()
            radius = np.minimum(needed, self._radius)
        others = [np.where(space.unordered, d, centre) for d in space.draw(self._rng, 8)]
        starts = [centre, *others] if space.unordered.any() else [centre]
        if adapts:
            matters = np.r_[
                True, (values[:, 1 : 1 + count] > 0).any(0), space.equality_tol >= 0, False
            ]
            misfit = np.zeros(space.dim, bool)
            ordered = np.flatnonzero(~space.unordered)
            misfit[ordered] = models.misfit[: len(ordered), matters].any(1)
            factor = np.where(misfit, _SHRINKAGE, _GROWTH)
            self._radius = np.clip(self._radius * factor, _LEAST_RADIUS, 1)
        return min(
            (subproblem.solve(start, centre, radius) for start in starts), key=subproblem.merit
        )
