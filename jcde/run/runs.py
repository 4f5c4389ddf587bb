"""The runs of one search, outside any transformation. Their state is a list of pieces."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jcde.algorithms.with_local_solves import WithLocalSolves
from jcde.backend.keys import key_words
from jcde.backend.meshes import is_placed, lone_cpu
from jcde.blackbox.calls import Waits
from jcde.ledger import Record
from jcde.run import programs
from jcde.run.answers import ByBlackBox, ByDevice
from jcde.run.drivers import InPython, InXLA, state_shapes
from jcde.run.memory import check_memory
from jcde.run.programs import State
from jcde.run.scheduler import Schedule, in_numpy
from jcde.run.search import Search
from jcde.status import Status

Pieces = list[State]

_SECONDS_PER_STATE_BYTE = 3e-8  # of search, against which copying the state is a few hundredths
_SECONDS_PER_CALL = 0.02  # of search, against which the call itself is a hundredth


class Runs:
    """`count` runs; None is one run without the leading axis. A piece of one run has none either.

    Attributes:
        finish: The program that reads what the user gets from a run's last state.
        shapes: Those of one run's state.
    """

    def __init__(
        self, search: Search, key: Any, count: int | None, finish: Callable = programs.finish
    ) -> None:
        self.search, self.words, self.count, self.finish = search, key_words(key), count, finish
        given = search.task, self.words, search.x0
        in_python = search.is_driven_by_python
        self._is_placed = not in_python and lone_cpu(given) is None and is_placed(given)
        if in_python or self._is_placed:
            self.schedule = Schedule(count or 1, (count or 1) if self._is_placed else 1, [None])
        else:
            self.schedule = Schedule.of(count or 1, [lone_cpu(given)] if is_placed(given) else None)
            if not search.is_generated:  # whose model would be compiled anew, and is its whole wait
                self.schedule = self.schedule.joined_if_alone()
        self._is_mapped, self._calls = self.schedule.size > 1, dict[tuple, Any]()
        self._answers: Any = None
        if in_python:
            self._answers = ByDevice(search) if search.box is None else ByBlackBox(search)
        if search.box is not None:
            remembers = count is None and isinstance(search.algorithm, WithLocalSolves)
            search.box.table.remembers = remembers
        self._first = self.words, search.padded(search.x0)
        self.shapes = state_shapes(search, *self._first)
        self._state_bytes = check_memory(search, count or 1, self.shapes)

    @property
    def least_chunk_seconds(self) -> float:
        """A shorter chunk would lose too much to calling its program."""
        calls = len(self.schedule.pieces) / self.schedule.threads if self.count else 1
        return max(_SECONDS_PER_STATE_BYTE * self._state_bytes, _SECONDS_PER_CALL * calls)

    def _driver(self, program: Callable, device: Any, *arguments: Any) -> Any:
        """It begins to compile when it is first named."""
        if (program, device) not in self._calls:
            search, needs_model = self.search, program is not self.finish or self._is_mapped
            if search.is_driven_by_python or (search.is_generated and not needs_model):
                driver: Any = InPython(search, program, *arguments)
            else:
                driver = InXLA(search, program, self._is_mapped)
                if device is not None and lone_cpu(()) is not None:
                    driver = driver.compiled(device, *arguments)
            self._calls[program, device] = driver
        return self._calls[program, device]

    def prepare(self) -> None:
        """Lets the three programs compile side by side."""
        axis = (self.schedule.size,) * self._is_mapped
        state = (
            jax.tree.map(lambda like: like.update(shape=axis + like.shape), self.shapes)
            if axis
            else self.shapes
        )
        for device in self.schedule.devices[: len(self.schedule.pieces)]:
            self._driver(programs.start, device, *self._first, self._numbers(0))
            self._driver(programs.advance, device, np.int32(0), state)
            self._driver(self.finish, device, state)

    def _numbers(self, piece: int) -> Any:
        numbers = self.schedule.items(piece).astype(np.uint32)
        return numbers if self._is_mapped else numbers[0]

    def _each(self, program: Callable, shared: tuple, own: dict[int, Any]) -> Waits[list]:
        """The program's output for each of these pieces, which has its own last argument."""
        schedule = self.schedule
        drivers = {
            piece: self._driver(program, schedule.device(piece), *shared, own[piece])
            for piece in own
        }
        for driver in set(drivers.values()):
            driver.wait()
        if any(isinstance(driver, InPython) for driver in drivers.values()):
            outputs = []
            for piece, driver in drivers.items():
                seed = getattr(own[piece], "seed", None)
                answer = self._answers and functools.partial(self._answers, run=piece, seed=seed)
                outputs.append((yield from driver.run(answer, *shared, own[piece])))
            return outputs

        def work(piece: int) -> Any:
            driver, device = drivers[piece], schedule.device(piece)
            spreads = isinstance(driver, InXLA) and len(schedule.devices) > 1
            return driver(*shared, jax.device_put(own[piece], device) if spreads else own[piece])

        # The user's own Python, behind a callback, may not be safe on several threads.
        is_alone = len(own) == 1 or self.search.model.runs_python
        is_alone = is_alone or any(driver.must_run_alone for driver in drivers.values())
        return list(schedule.map(work, list(own), is_alone))

    def start(self, x0: Any = None) -> Waits[Pieces]:
        if x0 is not None:
            self._first, self._calls = (self.words, self.search.padded(x0)), {}
        numbers = {piece: self._numbers(piece) for piece in self.schedule.pieces}
        return self._each(programs.start, self._first, numbers)

    def advance(self, pieces: Pieces, generations: int) -> Waits[Pieces]:
        running = {k: state for k, state in enumerate(pieces) if Status.RUNNING in _statuses(state)}
        advanced = yield from self._each(programs.advance, (np.int32(generations),), running)
        return list((dict(enumerate(pieces)) | dict(zip(running, advanced, strict=True))).values())

    def output(self, pieces: Pieces) -> Any:
        """What `finish` gives, for the problem's own sizes."""
        outputs = self.search.workers.finish(self._each(self.finish, (), dict(enumerate(pieces))))
        return self.search.padding.cut(self.joined(outputs))

    @property
    def output_shapes(self) -> Any:
        """Those of `output`, for a black box."""
        shapes = self._driver(self.finish, None, self.shapes).shapes
        zeros = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)
        return self.search.padding.cut(self.joined([zeros] * self.schedule.count))

    def statuses(self, pieces: Pieces) -> np.ndarray:
        return np.concatenate(list(map(_statuses, pieces)))[: self.schedule.count]

    def record(self, pieces: Pieces) -> Record:
        return self.search.padding.cut(self.joined([state.record for state in pieces]))

    def joined(self, pieces: Sequence[Any]) -> Any:
        """The pieces' trees as one, of NumPy arrays."""
        if self.count is None:
            return jax.tree.map(lambda leaf: in_numpy(np.asarray, leaf), pieces[0])
        if self._is_mapped:
            return self.schedule.joined(pieces)
        return jax.tree.map(lambda *rows: in_numpy(lambda *a: np.stack(a), *rows), *pieces)

    def split(self, state: State) -> Pieces:
        """The reverse of `joined`."""
        if self.count is None:
            return [state]
        return [
            jax.tree.map(
                lambda leaf, k=k: self.schedule.taken(leaf, k) if self._is_mapped else leaf[k],
                state,
            )
            for k in self.schedule.pieces
        ]


def _statuses(state: State) -> np.ndarray:
    return np.ravel(np.asarray(state.record.status))
