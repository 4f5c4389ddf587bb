"""Many runs on a CPU, in pieces that the cores take in turn.

One program loops over the runs of a piece, however many it has, so no bit depends on the cores.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.cores import on_threads, thread_count
from jcde.backend.executables import Executable
from jcde.backend.fusion import settle
from jcde.backend.packing import Packing
from jcde.engine import programs
from jcde.engine.programs import State
from jcde.engine.runs import Runs
from jcde.engine.search import Search
from jcde.ledger import Record, Status
from jcde.points import row, rows, with_row
from jcde.result import Result

# A piece has room for so many runs, or bytes of their states. Unused room is copied in each call.
_MOST_RUNS, _MOST_BYTES = 32, 2**20
_PIECES_PER_THREAD = 8  # so that runs of unequal length still keep all the cores busy
_SECONDS_PER_CALL = 0.02  # of search, against which the call itself is a hundredth


class _Piece(NamedTuple):
    """The packed states of some runs and their statuses, a row for each."""

    arrays: list[Any]
    status: Any


@dataclasses.dataclass(frozen=True)
class _OnPiece:
    """A program for the first `count` rows of its last argument, as one kernel."""

    program: Callable
    shapes: State = dataclasses.field(compare=False)

    def __call__(self, algorithm: Any, *arguments: Any) -> Any:
        return programs.one_kernel(self._on_rows)(algorithm, *arguments)

    def _on_rows(self, algorithm: Any, *arguments: Any) -> Any:
        *shared, count, inputs = arguments
        program, is_in_place = inspect.unwrap(self.program), self.program is programs.advance
        packing = Packing(self.shapes)

        @jax.jit
        def on_row(own: Any) -> Any:
            if isinstance(own, _Piece):
                own = jax.tree.map(_weak_like, packing.unpack(own.arrays), self.shapes)
            # Apart from the packing, the program rounds as it does for a single run.
            output = settle(program(algorithm, *shared, settle(own)))
            if isinstance(output, State):
                return _Piece(packing.pack(output), output.record.status)
            return output

        def enter(i: Array, outputs: Any) -> Any:
            return with_row(outputs, i, on_row(row(outputs if is_in_place else inputs, i)))

        def blank(like: Any) -> Array:
            return jnp.zeros((len(jax.tree.leaves(inputs)[0]), *like.shape), like.dtype)

        outputs = inputs if is_in_place else jax.tree.map(blank, on_row.eval_shape(row(inputs, 0)))
        return lax.fori_loop(np.int32(0), count, enter, outputs)


def _weak_like(leaf: Array, like: Any) -> Array:
    """A Python number in an algorithm's state has a weak type, which a table's rows lose."""
    if not like.weak_type:
        return leaf
    weak = functools.partial(lax.full_like, like.dtype.type(0).item())
    return jax.vmap(weak)(leaf.ravel()).reshape(leaf.shape)


class SpreadRuns(Runs):
    """Its state is a list of pieces."""

    count: int

    def __init__(self, search: Search, key: Any, known: Array, count: int) -> None:
        super().__init__(search, key, known, count)
        self._threads, self._packing = thread_count(), Packing(self.shapes)
        room = min(max(_MOST_BYTES * count // self.state_bytes, 1), _MOST_RUNS)
        pieces = 1 if self._threads == 1 else _PIECES_PER_THREAD * self._threads
        firsts = np.arange(0, count, min(-(-count // pieces), room))
        self._counts = np.diff(firsts, append=count).astype(np.int32)
        numbers = np.minimum(firsts[:, None] + np.arange(room), count - 1)
        self._numbers_of_pieces = numbers.astype(np.uint32)

    @property
    def least_chunk_seconds(self) -> float:
        calls = len(self._counts) / self._threads
        return max(super().least_chunk_seconds, _SECONDS_PER_CALL * calls)

    @functools.cached_property
    def _programs(self) -> dict[Callable, Executable]:
        """All three compile side by side."""

        def compiled(program: Callable, shared: tuple, own: Any) -> Executable:
            arguments = *shared, self._counts[0], own
            return self.search.compiled(_OnPiece(program, self.shapes), arguments)

        start = compiled(programs.start, (self.words, self.known), self._numbers_of_pieces[0])
        return {
            programs.start: start,
            programs.advance: compiled(programs.advance, (np.int32(0),), start.shapes),
            programs.finish: compiled(programs.finish, (), start.shapes),
        }

    def _map(self, program: Callable, shared: tuple, own: Any, places: Any = None) -> list:
        """The program's output for the pieces at these places, or for all."""
        compiled = self._programs[program].wait()
        is_alone = self._threads == 1 or compiled.must_run_alone

        def call(place: int) -> Any:
            return compiled(self.search.task, *shared, self._counts[place], own[place])

        places = range(len(own)) if places is None else places
        return list(on_threads(call, places, 1 if is_alone else self._threads))

    def start(self) -> Any:
        return self._map(programs.start, (self.words, self.known), self._numbers_of_pieces)

    def advance(self, state: Any, generations: Any) -> Any:
        running = np.flatnonzero(self.statuses(state) == Status.RUNNING.value)
        places = sorted(set((running // self._counts[0]).tolist()))
        advanced = self._map(programs.advance, (np.int32(generations),), state, places)
        return list((dict(enumerate(state)) | dict(zip(places, advanced, strict=True))).values())

    def result(self, state: Any) -> Result:
        results = self._map(programs.finish, (), state)
        return self.search.present(jax.device_put(self._joined(results)))

    def statuses(self, state: Any) -> np.ndarray:
        return self._joined([piece.status for piece in state])

    def record(self, state: Any) -> Record:
        return self.collect(state).record

    def collect(self, tree: Any) -> Any:
        if not isinstance(tree, list):
            return tree
        return self._packing.unpack_rows(self._joined(tree).arrays)

    def adopt(self, state: State) -> Any:
        state = jax.device_get(state)
        whole = _Piece(self._packing.pack_rows(state), state.record.status)
        return [jax.device_put(rows(whole, numbers)) for numbers in self._numbers_of_pieces]

    def _joined(self, pieces: list) -> Any:
        """The rows that are in use, of all the pieces."""

        def join(*leaves: Any) -> np.ndarray:
            pairs = zip(leaves, self._counts, strict=True)
            return np.concatenate([np.asarray(leaf)[:count] for leaf, count in pairs])

        return jax.tree.map(join, *pieces)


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
