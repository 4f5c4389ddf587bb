"""Many runs on a CPU, in pieces that the cores take in turn.

The pieces depend only on the number of runs, so no bit depends on the number of cores.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jcde.backend.cores import on_threads, thread_count
from jcde.backend.executables import Executable
from jcde.engine import programs
from jcde.engine.programs import State
from jcde.engine.runs import OverRuns, Runs
from jcde.engine.search import Search
from jcde.ledger import Record, Status
from jcde.points import rows
from jcde.result import Result

# Up to so many runs each is a piece, and the program is that of a single run. Beyond, calling a
# program for each would cost more than a short run does.
_MOST_SINGLES, _PIECE = 128, 16
_SECONDS_PER_CALL = 0.02  # of search, against which the call itself is a hundredth


@dataclasses.dataclass(frozen=True)
class _Pieces:
    """A state for each piece, and whether any of its runs goes on."""

    states: list[State]
    running: list[bool]


class SpreadRuns(Runs):
    count: int

    def __init__(self, search: Search, key: Any, known: Array, count: int) -> None:
        super().__init__(search, key, known, count)
        self._threads = thread_count()
        numbers: np.ndarray = np.arange(count, dtype=np.uint32)
        if count > _MOST_SINGLES:  # the last run is repeated to fill its piece
            numbers = np.pad(numbers, (0, -count % _PIECE), "edge").reshape(-1, _PIECE)
        self._numbers_of_pieces, self._task = numbers, jax.device_put(search.task)

    @property
    def least_chunk_seconds(self) -> float:
        calls = len(self._numbers_of_pieces) / self._threads
        return max(super().least_chunk_seconds, _SECONDS_PER_CALL * calls)

    @functools.cached_property
    def _programs(self) -> dict[Callable, Executable]:
        """All three compile side by side."""

        def compiled(program: Callable, *arguments: Any) -> Executable:
            several = self._numbers_of_pieces.ndim > 1
            return self.search.compiled(OverRuns(program, None) if several else program, arguments)

        start = compiled(programs.start, self.words, self.known, self._numbers_of_pieces[0])
        return {
            programs.start: start,
            programs.advance: compiled(programs.advance, np.int32(0), start.shapes),
            programs.finish: compiled(programs.finish, start.shapes),
        }

    def _map(self, program: Callable, shared: tuple, own: list) -> list:
        compiled = self._programs[program].wait()
        call = functools.partial(compiled, self._task, *jax.device_put(shared))
        is_alone = self._threads == 1 or compiled.must_run_alone
        return list(on_threads(call, own, 1 if is_alone else self._threads))

    def start(self) -> Any:
        return _pieces(
            self._map(programs.start, (self.words, self.known), list(self._numbers_of_pieces))
        )

    def advance(self, state: Any, generations: Any) -> Any:
        states, running = list(state.states), list(state.running)
        places = np.flatnonzero(running)
        advanced = self._map(
            programs.advance, (np.int32(generations),), [states[i] for i in places]
        )
        for place, piece in zip(places, advanced, strict=True):
            states[place], running[place] = piece, _goes_on(piece)
        return _Pieces(states, running)

    def result(self, state: Any) -> Result:
        results = self._map(programs.finish, (), state.states)
        return self.search.present(jax.device_put(self._joined(results)))

    def statuses(self, state: Any) -> np.ndarray:
        return self._joined([piece.record.status for piece in state.states])

    def record(self, state: Any) -> Record:
        return self._joined([piece.record for piece in state.states])

    def collect(self, tree: Any) -> Any:
        return self._joined(tree.states) if isinstance(tree, _Pieces) else tree

    def adopt(self, state: State) -> Any:
        state = jax.device_get(state)
        return _pieces(
            [jax.device_put(rows(state, numbers)) for numbers in self._numbers_of_pieces]
        )

    def _joined(self, pieces: list) -> Any:
        join = np.stack if self._numbers_of_pieces.ndim == 1 else np.concatenate
        return jax.tree.map(
            lambda *leaves: join(list(map(np.asarray, leaves)))[: self.count], *pieces
        )


class RunsInTurn(Runs):
    """Many runs on a black box, which one thread answers one after the other."""

    def __init__(
        self, search: Search, key: Any, known: Array, count: int, single: Callable[..., Runs]
    ) -> None:
        super().__init__(search, key, known, count)
        self._runs = [single(search, key, known, number) for number in range(count)]

    def start(self) -> State:
        return _stacked([run.collect(run.start()) for run in self._runs])

    def advance(self, state: State, generations: Any) -> State:
        state = jax.device_get(state)
        return _stacked(
            [
                run.collect(run.advance(run.adopt(rows(state, number)), generations))
                for number, run in enumerate(self._runs)
            ]
        )


def _stacked(states: list[State]) -> State:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *states)


def _goes_on(piece: State) -> bool:
    return bool((np.asarray(piece.record.status) == Status.RUNNING.value).any())


def _pieces(states: list[State]) -> _Pieces:
    return _Pieces(states, list(map(_goes_on, states)))
