"""The table of a black box's calls. It alone holds what they have shown, so none is repeated."""

import collections
import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jcde.blackbox.extra_outputs import ExtraOutputs
from jcde.modelling.coding import Coding

_MOST_BYTES = 2**29  # later calls are forgotten, once a state has taken them in
_BYTES_PER_CALL = 500  # what Python adds to the numbers
_UNCHARGED = -1
# A fit keeps the residuals of so many gradients' probes: more if they fit into these bytes.
_FEWEST_GRADIENTS, _MOST_GRADIENTS, _RESIDUAL_BYTES = 4, 64, 2**24


@dataclasses.dataclass(eq=False, slots=True)
class Call:
    """One row of the table.

    Attributes:
        key: See `CallTable.key`.
        values: The objectives, g and h, with 0 for whatever was not called.
        objective_alone: Whether it only adds f to a point that was called before.
        error: Why it failed.
        residuals: Those of a fit, for as long as they are recent.
        run: The run that it is charged to.
        batch: Which proposal of a surrogate it belongs to, from 1; otherwise 0.
    """

    key: bytes
    x: np.ndarray
    values: np.ndarray
    has_fun: bool = True
    objective_alone: bool = False
    error: str | None = None
    residuals: np.ndarray | None = None
    run: int = _UNCHARGED
    batch: int = 0

    @property
    def has_failed(self) -> bool:
        return bool(np.isnan(self.values).any())


def columns(calls: Sequence[Call]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([call.x for call in calls]), np.array([call.values for call in calls])


def _recent(calls: list[Call]) -> list[Call]:
    """Those whose residuals count, however long the others stay in memory."""
    if not calls:
        return calls
    probes, size = 2 * len(calls[-1].x) + 8, np.asarray(calls[-1].residuals).nbytes
    gradients = min(max(_RESIDUAL_BYTES // (probes * size), _FEWEST_GRADIENTS), _MOST_GRADIENTS)
    return calls[-gradients * probes :]


def _coarse(key: bytes) -> bytes:
    """Rounded to twelve digits."""
    return ((np.frombuffer(key, np.uint64) + 2**11) >> 12).tobytes()


class CallTable:
    """A call is entered when it ends, and is charged when a search asks for it.

    Attributes:
        remembers: Whether a point that was charged is free from then on.
        known: The rows that the user had before the search, best first. They are always free.
        charged: In the order of charging. The first `settled` are part of a state that was kept.
        extras: The aux of the calls that may be the answer.
        first_error: Why the first call that failed did so.
        forgotten: How many charged calls it no longer holds.
    """

    def __init__(self, coding: Coding | None, is_noisy: bool) -> None:
        self._coding = jax.device_get(coding) if coding is not None and coding.logs else None
        self.is_noisy, self.remembers, self.settled = is_noisy, False, 0
        self.forgotten = 0
        self.known: list[Call] = []
        self.charged: list[Call] = []
        self.extras = ExtraOutputs()
        self.first_error: str | None = None
        self._uncharged: dict[tuple[bytes, bool], list[Call]] = collections.defaultdict(list)
        self._free: dict[bytes, Call] = {}
        self._nearly_free: dict[bytes, Call] = {}
        self._with_residuals: dict[int, list[Call]] = collections.defaultdict(list)

    def key(self, x: np.ndarray) -> bytes:
        """In the user's units, since neighbouring logarithms may stand for the same number."""
        if (coding := self._coding) is not None:
            x = coding.layout.flatten(coding.in_units(coding.layout.unflatten(x)))
        return (x + 0.0).tobytes()  # the sum makes -0.0 into 0.0

    @property
    def uncharged(self) -> list[Call]:
        return list(itertools.chain(*self._uncharged.values()))

    @property
    def free_points(self) -> int:
        return len(self._free)

    def free(self, key: bytes) -> Call | None:
        """A call that answers for this point at no cost. With noise, none stands for another."""
        found = self._free.get(key)
        return found or (self._nearly_free.get(_coarse(key)) if self._nearly_free else None)

    def allow_for_rounding(self) -> None:
        """The calls so far were made by other code, so they also answer for points beside them.

        Such a point ties with the one that was called, and so never becomes the best.
        """
        calls = (call for call in self._free.values() if call.x.dtype == np.float64)
        self._nearly_free = {_coarse(call.key): call for call in calls}

    def waiting(self, key: bytes, objective_alone: bool) -> Sequence[Call]:
        """The calls at this point that are made but not charged."""
        return self._uncharged.get((key, objective_alone), ())

    def take_known(self, calls: list[Call]) -> None:
        self.known = calls
        self._index()

    def enter(self, call: Call) -> None:
        self._uncharged[call.key, call.objective_alone].append(call)

    def charge(self, key: bytes, objective_alone: bool, run: int, batch: int) -> Call:
        calls = self._uncharged[key, objective_alone]
        call = calls.pop(0)
        if not calls:
            del self._uncharged[key, objective_alone]
        call.run, call.batch = run, batch
        self.charged.append(call)
        if call.residuals is not None:
            self._with_residuals[run].append(call)
        if self.remembers and not self.is_noisy and not (call.has_failed and key in self._free):
            self._free[key] = call
        return call

    def of_run(self, run: int) -> list[Call]:
        return [call for call in self.charged if call.run == run]

    def recent_residuals(self, run: int) -> dict[bytes, Any]:
        return {call.key: call.residuals for call in _recent(self._with_residuals[run])}

    def settle(self) -> None:
        """A state that can be resumed has taken in all the calls that are charged."""
        if self.charged and not self.is_noisy:
            call = self.charged[0]
            most = _MOST_BYTES // (2 * call.x.nbytes + call.values.nbytes + _BYTES_PER_CALL)
            for call in self.charged[most:]:
                if self._free.get(call.key) is call:
                    del self._free[call.key]
            self.forgotten += len(self.charged[most:])
            del self.charged[most:]
        self.settled = len(self.charged)
        for calls in self._with_residuals.values():
            old = len(calls) - len(_recent(calls))
            for call in calls[:old]:
                call.residuals = None
            del calls[:old]

    def rewind(self) -> None:
        """Go back to the last `settle`. The later calls wait to be charged again."""
        later, earlier = self.charged[self.settled :], self.uncharged
        self.restore(self.charged[: self.settled], later + earlier)

    def forget_last_failures(self) -> None:
        """Those since the last call that succeeded, so that their points can be tried again."""
        count = len(self.charged)
        while count > self.settled and self.charged[count - 1].has_failed:
            count -= 1
        settled = self.settled
        self.restore(self.charged[:count], self.uncharged)
        self.settled = settled

    def keep_first(self, evaluations: int) -> None:
        """Go back to a state with so many evaluations, and forget the later calls."""
        counts = np.cumsum([not call.objective_alone for call in self.charged])
        if len(counts) and counts[-1] > evaluations:
            kept = np.searchsorted(counts, evaluations, "right")
            self.restore(self.charged[:kept], self.uncharged)

    def restore(self, charged: list[Call], uncharged: list[Call]) -> None:
        self.charged, self.settled = charged, len(charged)
        self._uncharged.clear()
        for call in uncharged:
            self.enter(call)
        self._index()

    def _index(self) -> None:
        made = sorted(self.charged * self.remembers, key=lambda call: not call.has_failed)
        free = [*made, *reversed(self.known)]
        self._free = {call.key: call for call in free if not self.is_noisy}
        self._with_residuals.clear()
        for call in (call for call in self.charged if call.residuals is not None):
            self._with_residuals[call.run].append(call)

    def arrays(self) -> dict[str, np.ndarray]:
        """For a checkpoint of the state of the last `settle`."""
        calls, arrays = self.charged + self.uncharged, self.extras.arrays()
        if not calls:
            return arrays
        arrays |= {name: np.array([getattr(call, name) for call in calls]) for name in _COLUMNS}
        arrays["run"][self.settled :] = _UNCHARGED
        if kept := {
            i: call.residuals for i, call in enumerate(calls) if call.residuals is not None
        }:
            arrays |= {"residuals": np.array([*kept.values()]), "with_residuals": np.array([*kept])}
        return arrays

    def load(self, arrays: dict[str, Any]) -> None:
        rows = zip(*(arrays.get(name, ()) for name in _COLUMNS), strict=True)
        calls = [
            Call(
                self.key(x), x, values, bool(has_fun), bool(alone), None, None, int(run), int(batch)
            )
            for x, values, has_fun, alone, run, batch in rows
        ]
        for i, place in enumerate(arrays.get("with_residuals", ())):
            calls[place].residuals = arrays["residuals"][i]
        uncharged = [call for call in calls if call.run == _UNCHARGED]
        self.restore([call for call in calls if call.run != _UNCHARGED], uncharged)
        self.extras.restore(arrays)


_COLUMNS = "x", "values", "has_fun", "objective_alone", "run", "batch"
