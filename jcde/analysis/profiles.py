"""Profiles: the best f near an answer, as one variable is held at other values."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jcde.algorithms.sqp import SQP
from jcde.analysis.uncertainty import flat_answer
from jcde.interfaces.solve import solve
from jcde.modelling.problem import Problem
from jcde.result import Result
from jcde.status import Status

_STEPS = 12  # on each side of the answer, if they are even
_MOST_STEPS = 24  # if they adapt
_INTEGER_STEPS = 4
_WINDOW = 0.2  # the share of a variable's range that even steps cover on each side
_WIDEST = 1e3  # times the size of the answer: a wider range stands for none
_FARTHEST = 40  # standard errors, for a profile that levels off
# A fit's profile is followed in the root of its rise, which is 1 at the confidence level.
_ROOT_STEP, _LAST_ROOT = 0.18, 1.45

Solution = tuple[float, np.ndarray]


class Profile(NamedTuple):
    """`values` rise, in the search's coordinates. `funs` is NaN where no point was feasible."""

    values: np.ndarray
    funs: np.ndarray


class Profiler:
    """Solves a problem again with one variable fixed, each time from the neighbouring answer."""

    def __init__(self, problem: Problem, result: Result) -> None:
        self.x, self._plain = np.asarray(flat_answer(problem, result)), problem.searched()
        self._layout, self._sign = problem.layout, -1 if problem.maximize else 1
        self._fun = self._sign * float(result.fun)
        self.lower, self.upper = map(self._layout.flatten, (self._plain.lower, self._plain.upper))
        self._solve: Callable = self._solved if problem.black_box else jax.jit(self._solved)

    def _solved(self, lower: Any, upper: Any, start: Any) -> tuple[Any, ...]:
        fixed, unflatten = copy.copy(self._plain), self._layout.unflatten
        fixed.lower, fixed.upper = unflatten(lower), unflatten(upper)
        result = solve(fixed, 0, SQP(), x0=unflatten(start), max_evals=100 * (fixed.dim + 1))
        return result.fun, self._layout.flatten(result.x), result.success, result.status

    def _at(self, i: int, value: float, start: np.ndarray) -> Solution:
        lower, upper, start = self.lower.copy(), self.upper.copy(), start.copy()
        lower[i] = upper[i] = start[i] = value
        fun, x, success, status = jax.device_get(self._solve(lower, upper, start))
        if status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        return (float(fun), x) if success else (np.nan, start)

    def profile(self, i: int, error: float = np.nan, rise: float = np.nan) -> Profile:
        """Of the flat variable i.

        Args:
            error: For a fit, the variable's standard error in the search's coordinates.
            rise: For a fit, how far above the answer's f the confidence level lies.
        """
        points = {float(self.x[i]): self._fun}
        for side in (-1, 1):
            points.update(self._walk(i, side, error, rise))
        values = np.array(sorted(points))
        return Profile(values, self._sign * np.array([points[value] for value in values]))

    def _stride(self, i: int, error: float, adapts: bool) -> tuple[float, float]:
        """The first step, and the farthest distance from the answer."""
        size, width = abs(float(self.x[i])), float(self.upper[i]) - float(self.lower[i])
        if self._layout.integer[i]:
            return 1, width if self._layout.choice[i] else _INTEGER_STEPS
        if size < np.finfo(self.x.dtype).eps ** 0.4:  # as near to 0 as a search comes
            size = 1
        has_range = width < _WIDEST * max(size, 1)
        window = _WINDOW * width if has_range else size / 2
        if not adapts:
            return window / _STEPS, window
        if not 0 < error < np.inf:
            return window / _STEPS, width if has_range else 4 * window
        return 2 * _ROOT_STEP * error, _FARTHEST * error

    def _walk(self, i: int, side: int, error: float, rise: float) -> Iterator[tuple[float, float]]:
        origin, is_integer = float(self.x[i]), self._layout.integer[i]
        adapts = rise > 0 and not is_integer
        step, reach = self._stride(i, error, adapts)
        end = float(np.clip(origin + side * reach, self.lower[i], self.upper[i]))
        end = float(side * np.floor(side * end)) if is_integer else end

        value, root, start = origin, 0.0, self.x
        for _ in range(_MOST_STEPS if adapts else round(reach / step)):
            if side * (end - value) <= 0 or root > _LAST_ROOT:
                return
            trial = float(self.x.dtype.type(side * min(side * value + step, side * end)))
            fun, x = self._at(i, trial, start)
            if adapts and np.isfinite(fun):
                new_root = np.sqrt(max(fun - self._fun, 0) / rise)
                gain = max(new_root - root, _ROOT_STEP / 2)
                step *= _ROOT_STEP / gain
                if gain > 3 * _ROOT_STEP:  # too long a step to draw, so it is taken again
                    continue
                root = new_root
            value, start = trial, x
            yield value, fun
