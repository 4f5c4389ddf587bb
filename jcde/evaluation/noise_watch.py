"""Noise that was not declared.

A search that remembers its calls never makes one twice, so it would never see two values at one
point. It repeats a single call if the probes of its first finite differences disagree.
"""

import numpy as np

from jcde.evaluation.call_log import CallLog, joined
from jcde.evaluation.remote import Flag

_PAIRS, _ROUGH_PAIRS = 4, 3  # of close calls; one jump of the function spoils at most two
_CLOSE = 8  # times the step of a forward difference
_STEEP = {4: 30, 8: 1e4}  # times a typical slope, by the bytes of a float
_ROUNDINGS = 1000  # a sum in another order differs by fewer


class NoiseWatch:
    """All that it knows comes from the log, so it needs no place in a checkpoint."""

    def __init__(self, log: CallLog, lower: np.ndarray, upper: np.ndarray) -> None:
        with np.errstate(over="ignore"):
            self._log, self._width, self._edition = log, upper - lower, -1

    def needs_repeat(self) -> bool:
        log = self._log
        if self._edition != log.edition:
            self._edition, self._read, self._rough = log.edition, 1, list[bool]()
        while len(self._rough) < _PAIRS and self._read < len(log.entries):
            self._read += 1
            self._rough += self._latest_pairs()
        if sum(self._rough[:_PAIRS]) < _ROUGH_PAIRS:
            return False
        x = joined(log.entries)[0]
        if len(np.unique(x, axis=0)) < len(x):
            self._rough = [False] * _PAIRS
        return any(self._rough)

    def _latest_pairs(self) -> list[bool]:
        """Whether each of the latest calls that is close to the one before differs from it."""
        before, latest = self._log.entries[self._read - 2 : self._read]
        x = np.vstack([before.x[-1:], latest.x])
        with np.errstate(all="ignore"):
            scale = np.where(self._width < 1e12, self._width, np.maximum(np.abs(x[0]), 1))
            distances = np.fmax.reduce(np.abs(np.diff(x, axis=0)) / scale, axis=1)
            is_close = distances < _CLOSE * np.finfo(x.dtype).eps ** 0.5
            if not is_close.any():
                return []
            values = joined(self._log.entries[: self._read])[1][:, : -len(Flag)]
            values = np.where(np.isfinite(values), values, np.nan)
            spread = np.median(np.nan_to_num(np.abs(values - values[-1])), axis=0)
            changes = np.abs(np.diff(values[-len(x) :], axis=0))
            smooth = _STEEP[x.dtype.itemsize] * distances[:, None] * spread
            rounding = _ROUNDINGS * np.finfo(x.dtype).eps * np.abs(values[-1])
            return (changes > smooth + rounding).any(1)[is_close].tolist()


def has_two_values(x: np.ndarray, values: np.ndarray) -> bool:
    """Whether two of these calls at one point disagree. A failure is no value."""
    order = np.argsort(np.ascontiguousarray(x).view(f"V{x[0].nbytes}")[:, 0], kind="stable")
    same = (x[order[1:]] == x[order[:-1]]).all(1)
    first, second = values[order[1:][same]], values[order[:-1][same]]
    rounding = _ROUNDINGS * np.finfo(x.dtype).eps * np.abs(first)
    with np.errstate(invalid="ignore", over="ignore"):
        return bool((np.isfinite(second) & (np.abs(first - second) > rounding)).any())
