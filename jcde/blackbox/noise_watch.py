"""Noise: finding it where it was not declared, and what it takes to trust a mean.

A search that remembers its calls never makes one twice, so it would never see two values at one
point. It repeats a single call if the probes of its first finite differences disagree.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jcde.blackbox.table import Call, columns
from jcde.modelling.bounds import is_unbounded

_PAIRS, _ROUGH_PAIRS = 4, 3  # of close calls; one jump of the function spoils at most two
_CLOSE = 8  # times the step of a forward difference
_FAR = 0.01  # of the scale
_STEEP = {4: 30, 8: 1e4}  # times a typical slope, by the bytes of a float
_UNSEEN_SPREAD = 1000  # times a value, while no far call shows how much it varies
_CONFIDENCE = 0.95
_ROUNDINGS = 1000  # a sum in another order differs by fewer


class NoiseWatch:
    """All that it knows comes from the charged calls, so it needs no place in a checkpoint."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        with np.errstate(over="ignore"):
            self._width, self._is_unbounded = upper - lower, is_unbounded(lower, upper)
        self._calls: Sequence[Call] | None = None

    def needs_repeat(self, calls: Sequence[Call]) -> bool:
        """A table that goes back gets a new list, so the same list has only grown."""
        if calls is not self._calls:
            self._calls, self._read, self._rough = calls, 1, list[bool]()
        if len(self._rough) < _PAIRS and self._read < len(calls):
            self._rough += self._new_pairs(calls)
            self._read = len(calls)
        if sum(self._rough[:_PAIRS]) < _ROUGH_PAIRS:
            return False
        if len({call.key for call in calls}) < len(calls):
            self._rough = [False] * _PAIRS
        return any(self._rough)

    def _new_pairs(self, calls: Sequence[Call]) -> list[bool]:
        """Whether each of the new calls that is close to the one before differs from it."""
        x: Any = columns(calls[self._read - 1 :])[0]
        rough = []
        eps = np.finfo(x.dtype).eps
        with np.errstate(all="ignore"):
            size = abs(x[:-1]).clip(1)
            scale = np.where(self._is_unbounded, size, self._width)
            distances = np.fmax.reduce(np.abs(np.diff(x, axis=0)) / scale, axis=1)
            for place in np.flatnonzero(distances < _CLOSE * eps**0.5)[:_PAIRS].tolist():
                points, values = columns(calls[: self._read + place + 1])
                is_far = np.fmax.reduce(np.abs(points - points[-1]) / scale[place], axis=1) > _FAR
                values = np.where(np.isfinite(values), values, np.nan)
                changes = abs(values - values[-1])
                if is_far.any():
                    spread = np.median(np.nan_to_num(changes[is_far]), axis=0)
                else:  # noise may keep a local solve from ever going far
                    spread = _UNSEEN_SPREAD * np.abs(values[-1]).clip(1)
                smooth = _STEEP[x.dtype.itemsize] * distances[place] * spread
                rounding = _ROUNDINGS * eps * np.abs(values[-1])
                is_rough = (changes[-2] > smooth + rounding).any()
                rough += [is_rough] if is_rough or is_far.any() else []
        return rough


def errors_for_evidence(calls: Any) -> Any:
    """The standard errors by which a mean of so many calls must lie inside a limit."""
    from scipy.special import stdtrit  # slow to import

    return stdtrit(np.maximum(calls - 1, 1), _CONFIDENCE)


def disagreement(x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each output, the most by which two calls at one point differ. A failure is no value."""
    order = np.argsort(np.ascontiguousarray(x).view(f"V{x[0].nbytes}")[:, 0], kind="stable")
    same = (x[order[1:]] == x[order[:-1]]).all(1)
    first, second = values[order[1:][same]], values[order[:-1][same]]
    rounding = _ROUNDINGS * np.finfo(x.dtype).eps * np.abs(first)
    with np.errstate(invalid="ignore", over="ignore"):
        gaps = np.abs(first - second)
    return gaps.max(0, initial=0, where=np.isfinite(second) & (gaps > rounding))
