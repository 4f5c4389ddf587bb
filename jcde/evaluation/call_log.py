"""A black box's charged calls, in the order in which they were charged."""

import collections
from typing import NamedTuple

import numpy as np

_MOST_BYTES = 2**27  # later calls are left out
_BYTES_PER_ENTRY = 400  # what Python adds to each


class Entry(NamedTuple):
    """The calls that answered one request, as points and as the rows of an answer.

    Attributes:
        batch: Which proposal of a phase on the host they belong to, from 1; otherwise 0.
        objective_alone: Whether they only add f to points that were called before.
    """

    run: int
    batch: int
    objective_alone: bool
    x: np.ndarray
    rows: np.ndarray


class CallLog:
    """New entries get the current `run` and `batch`. `edition` changes when old ones do."""

    def __init__(self) -> None:
        self.run = self.batch = self.edition = 0
        self._reset([])

    def _reset(self, entries: list[Entry]) -> None:
        self.entries, self.edition = entries, self.edition + 1
        self._bytes = sum(map(_size, entries))
        self._counts, self._counted = collections.Counter[bytes](), 0

    def add(self, x: np.ndarray, rows: np.ndarray, objective_alone: bool) -> None:
        if self._bytes < _MOST_BYTES:
            self.entries.append(Entry(self.run, self.batch, objective_alone, x, rows))
            self._bytes += _size(self.entries[-1])

    def of_run(self, run: int) -> list[Entry]:
        return [entry for entry in self.entries if entry.run == run]

    def calls_at(self, x: np.ndarray) -> int:
        for entry in self.entries[self._counted :]:
            self._counts.update(map(bytes, entry.x + 0.0))
        self._counted = len(self.entries)
        return self._counts[bytes(x + 0.0)]

    def keep_first(self, calls: int) -> None:
        ends = np.cumsum([len(entry.x) for entry in self.entries])
        self._reset(self.entries[: np.searchsorted(ends, calls, "right")])

    def arrays(self, count: int | None) -> dict[str, np.ndarray]:
        """So many of the entries, for a checkpoint."""
        if not (entries := self.entries[:count]):
            return {}
        heads = np.array([(*entry[:3], len(entry.x)) for entry in entries], np.int64)
        x, rows = joined(entries)
        return {"log.entries": heads, "log.x": x, "log.rows": rows}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        entries, first = [], 0
        for run, batch, alone, count in arrays.get("log.entries", np.zeros((0, 4))).tolist():
            x, rows = (arrays[name][first : first + count] for name in ("log.x", "log.rows"))
            entries.append(Entry(run, batch, bool(alone), x, rows))
            first += count
        self._reset(entries)


def joined(entries: list[Entry]) -> tuple[np.ndarray, np.ndarray]:
    return np.concatenate([e.x for e in entries]), np.concatenate([e.rows for e in entries])


def _size(entry: Entry) -> int:
    return entry.x.nbytes + entry.rows.nbytes + _BYTES_PER_ENTRY
