"""The calls of a black box that are paid for, so that none is made again."""

from collections.abc import Iterator

import jax
import numpy as np

from jcde.evaluation.call_log import CallLog
from jcde.evaluation.extra_outputs import ExtraOutputs
from jcde.modelling.coding import Coding

_MOST_BYTES = 2**27  # of remembered calls; later ones are forgotten
_BYTES_PER_ENTRY = 200  # what Python adds to each
_PARTS = "seen", "prepaid"
_IN_UNITS = "keys_in_units"  # a file without this mark has logarithms in its keys


class Journal:
    """Rows of answers by the `key` of their point.

    Attributes:
        remembers: Whether a point that was charged is free from then on.
        records: Whether a checkpoint will ask for the calls since its state.
        seen: The free points.
        prepaid: Calls that were made but are not yet charged: each answers one request.
        recent: The charged calls since `settle`. A search that resumes has them prepaid.
        charged: The evaluations of the search that `seen` belongs to.
        known: The rows that the user had before the search. They are always free.
        log: The charged calls, in their order.
        extras: The aux of the calls that may be the answer.
        first_error: Why the first call that failed did so.
    """

    def __init__(self, coding: Coding | None = None) -> None:
        self._coding = jax.device_get(coding) if coding is not None and coding.logs else None
        self.remembers = self.records = False
        self.seen: dict[bytes, np.ndarray] = {}
        self.prepaid: dict[bytes, np.ndarray] = {}
        self.recent: dict[bytes, np.ndarray] = {}
        self.known: dict[bytes, np.ndarray] = {}
        self.log, self.extras = CallLog(), ExtraOutputs()
        self.charged = self._settled = 0
        self.first_error: str | None = None

    def key(self, x: np.ndarray, objective_alone: bool = False) -> bytes:
        """In the user's units, since neighbouring logarithms may stand for the same number."""
        if (coding := self._coding) is not None:
            x = coding.layout.flatten(coding.in_units(coding.layout.unflatten(x)))
        return (x + 0.0).tobytes() + bytes([objective_alone])  # the sum makes -0.0 into 0.0

    def charge(self, key: bytes, row: np.ndarray) -> None:
        self.charged += 1
        if self.records:
            self.recent[key] = row
        size = len(self.seen) * (len(key) + row.nbytes + _BYTES_PER_ENTRY)
        if self.remembers and size < _MOST_BYTES:
            self.seen[key] = row

    def settle(self) -> None:
        """The search's state has taken in all the calls so far."""
        self.recent.clear()
        self._settled = len(self.log.entries)

    def follow(self, nfev: int) -> None:
        """Go on from a state with so many evaluations. An unknown one has no free points."""
        if nfev != self.charged:
            self.seen.clear()
            self.log.keep_first(nfev)
        self.remembers, self.charged = True, nfev

    def arrays(self) -> dict[str, np.ndarray]:
        """As of the last `settle`, with the later calls prepaid."""
        settled = {key: row for key, row in self.seen.items() if key not in self.recent}
        arrays = {} if self._coding is None else {_IN_UNITS: np.array(True)}
        arrays |= self.log.arrays(self._settled if self.records else None) | self.extras.arrays()
        for part, calls in zip(_PARTS, (settled, self.prepaid | self.recent), strict=True):
            if calls:
                keys = np.frombuffer(b"".join(calls), np.uint8).reshape(len(calls), -1)
                arrays |= {f"{part}.keys": keys, f"{part}.rows": np.array(list(calls.values()))}
        return arrays

    def restore(self, arrays: dict[str, np.ndarray], nfev: int) -> None:
        def calls(part: str) -> Iterator[tuple[bytes, np.ndarray]]:
            keys, rows = arrays.get(f"{part}.keys", ()), arrays.get(f"{part}.rows", ())
            for key, row in zip(map(bytes, keys), rows, strict=True):
                if _IN_UNITS not in arrays and self._coding is not None:
                    key = self.key(np.frombuffer(key[:-1], row.dtype), bool(key[-1]))
                yield key, row

        self.seen, self.prepaid = (dict(calls(part)) for part in _PARTS)
        self.charged = nfev
        self.log.restore(arrays)
        self.extras.restore(arrays)
        self.settle()

    def rewind(self) -> None:
        """Go back to the last `settle`, with the later calls prepaid."""
        self.restore(self.arrays(), self.charged - len(self.recent))
