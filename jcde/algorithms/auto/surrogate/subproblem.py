"""The best point of the models within a trust region, by SciPy's SLSQP."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from jcde.algorithms.auto.surrogate.space import Space

Models = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # features → values, Jacobian

_PENALTY = 1e3  # on the largest violation; f and the constraints have gradients of length 1
_ITERATIONS = 30


class Subproblem:
    """Minimise the first output, with each of the others between its `lower` and `upper` limit.

    Where the limits cannot all hold, the largest violation is minimised instead.
    """

    def __init__(
        self, space: Space, models: Models, lower: np.ndarray, upper: np.ndarray, near: np.ndarray
    ) -> None:
        self._space, self._models = space, models
        lengths = np.array([self._lengths(point) for point in near]).mean(0)
        self.units = np.where(lengths > 0, lengths, 1)
        above, below = np.flatnonzero(upper < np.inf), np.flatnonzero(lower > -np.inf)
        self._rows = np.r_[0, 1 + above, 1 + below]
        self._factors = np.repeat([1, -1], [1 + len(above), len(below)]) / self.units[self._rows]
        self._limits = np.r_[0, upper[above], lower[below]]

    def _lengths(self, point: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._models(self._space.features(point))[1], axis=1)

    def _scaled(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """f, and then all that must be at most 0."""
        values, jacobian = self._models(self._space.features(point))
        scaled = (values[self._rows] - self._limits) * self._factors
        return scaled, jacobian[self._rows] * self._factors[:, None]

    def merit(self, point: np.ndarray) -> float:
        values = self._scaled(point)[0]
        return float(np.nan_to_num(values[0] + _PENALTY * values[1:].max(initial=0), nan=np.inf))

    def solve(self, start: np.ndarray, centre: np.ndarray, radius: Any) -> np.ndarray:
        """Choices with no order stay as they start. Integers are relaxed, and then rounded."""
        space, integer = self._space, self._space.steps > 0
        reach = np.where(integer, np.maximum(radius, 1 / np.maximum(space.steps, 1)), radius)
        low, high = np.maximum(centre - reach, 0), np.minimum(centre + reach, 1)
        point = np.where(space.unordered, start, np.clip(start, low, high))
        point = self._descend(point, ~space.unordered, low, high)
        if not (integer & ~space.unordered).any():
            return point
        rounded = space.rounded(point)
        # The nearest integers may be infeasible, so the most fractional ones try their other side.
        misses = (point - rounded) * space.steps
        tried = [rounded]
        for i in np.argsort(-np.abs(misses))[:3]:
            if abs(misses[i]) > 1e-6:
                other = tried[0].copy()
                other[i] += np.sign(misses[i]) / space.steps[i]
                tried.append(space.rounded(other))
                tried.sort(key=self.merit)
        ends = [self._descend(each, ~integer, low, high) for each in tried]
        return min(ends, key=self.merit)

    def _descend(
        self, start: np.ndarray, moves: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        if not moves.any():
            return start
        columns, last = np.flatnonzero(moves[~self._space.unordered]), dict[bytes, tuple]()
        size = float((high - low)[moves].max())  # SLSQP's first step then suits the region
        first = self._scaled(start)[0]

        def point(step: np.ndarray) -> np.ndarray:
            moved = start.copy()
            moved[moves] = np.clip(start[moves] + size * step[:-1], low[moves], high[moves])
            return moved

        def at(step: np.ndarray) -> tuple:
            """The step's last entry is the penalty, which is at least that of each violation."""
            if (key := step.tobytes()) not in last:
                values, jacobian = self._scaled(point(step))
                slack = np.full((len(values), 1), -1 / _PENALTY**0.5)
                slack[0] = _PENALTY**0.5
                values[0] -= first[0]
                last.clear()
                last[key] = (
                    values / size + slack[:, 0] * step[-1],
                    np.hstack([jacobian[:, columns], slack]),
                )
            return last[key]

        ends = ((end - start)[moves] / size for end in (low, high))
        limits = {"type": "ineq", "fun": lambda s: -at(s)[0][1:], "jac": lambda s: -at(s)[1][1:]}
        with warnings.catch_warnings(action="ignore"):  # older SciPy warns as it clips a step
            found = optimize.minimize(
                lambda step: at(step)[0][0],
                np.r_[np.zeros(len(columns)), first[1:].max(initial=0) / size * _PENALTY**0.5],
                jac=lambda step: at(step)[1][0].copy(),
                method="SLSQP",
                bounds=optimize.Bounds(np.r_[next(ends), 0], np.r_[next(ends), np.inf]),
                constraints=[limits] if len(first) > 1 else (),
                options={"maxiter": _ITERATIONS, "ftol": 1e-9},
            )
        return min(start, point(np.nan_to_num(found.x)), key=self.merit)
