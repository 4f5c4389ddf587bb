"""Driving a search from the host, in short compiled chunks.

Between chunks come Ctrl-C, the time limit, the progress bar and the checkpoint. A chunk is a
number of generations of one program, so how the search is cut up never changes its numbers.
"""

import contextlib
import dataclasses
import math
import time
import warnings
from collections.abc import Iterator

import jax
import numpy as np

from jcde.backend.executables import watched_by
from jcde.engine.checkpoint import Checkpoint
from jcde.engine.programs import TO_THE_END, State
from jcde.engine.progress import progress_bar
from jcde.engine.runs import Runs
from jcde.ledger import Status
from jcde.result import Result

_CHUNK_SECONDS = 0.1
# A chunk copies the state, so a large state gets longer chunks.
_SECONDS_PER_STATE_BYTE = 3e-8
_FASTEST_GROWTH = 8  # of a chunk's generations, since the first ones may be unusually quick
_TICK = 1e-6  # a coarse clock may show no time for a chunk
_SAVE_SECONDS = 1.0


class _Clock:
    """The seconds of search: it starts when first read, and compiling is not counted."""

    def __init__(self, limit: float | None) -> None:
        self.limit = math.inf if limit is None else limit
        self._zero: float | None = None

    def spent(self) -> float:
        if self._zero is None:
            self._zero = time.perf_counter()
        return time.perf_counter() - self._zero

    def left(self) -> float:
        return self.limit - self.spent()

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        spent = self.spent()
        yield
        self._zero = time.perf_counter() - spent


class _Saver:
    """Saves about once a second, and less often if saving is slow."""

    def __init__(self, runs: Runs, checkpoint: Checkpoint | None) -> None:
        self.runs, self.checkpoint, self.due = runs, checkpoint, 0.0
        self.unsaved: State | None = None

    def offer(self, state: State) -> None:
        self.unsaved = state
        if time.monotonic() >= self.due:
            self.flush()

    def flush(self) -> None:
        if self.checkpoint is None or self.unsaved is None:
            return
        began = time.monotonic()
        try:
            self.checkpoint.save(self.runs.collect(self.unsaved))
        except OSError as error:
            # Raising would throw away the search itself.
            warnings.warn(f"could not save {self.checkpoint.path}: {error}", stacklevel=2)
        ended = time.monotonic()
        self.unsaved, self.due = None, ended + max(_SAVE_SECONDS, 20 * (ended - began))


def _is_running(state: State) -> bool:
    return bool(np.any(np.asarray(state.record.status) == Status.RUNNING))


def run_in_chunks(
    runs: Runs, max_seconds: float | None, progress: bool, checkpoint: Checkpoint | None
) -> Result:
    clock, saver, host = _Clock(max_seconds), _Saver(runs, checkpoint), runs.search.host
    # A black box can stop between two calls, but only a whole generation can be resumed.
    if host is not None and checkpoint is None:
        host.out_of_time = lambda: clock.left() <= 0
    state, reason = None, Status.TIME_LIMIT

    def keep(new: State) -> State:
        nonlocal state
        state = jax.block_until_ready(new)
        runs.search.raise_if_interrupted()
        saver.offer(state)
        bar.show(state)
        return state

    @contextlib.contextmanager
    def compiling(purpose: str) -> Iterator[None]:
        with clock.paused(), bar.waiting_for(purpose):
            yield

    try:
        with progress_bar(runs, progress) as bar, watched_by(compiling):
            resumed = checkpoint is not None and checkpoint.path.exists()
            current = keep(runs.load(checkpoint) if checkpoint and resumed else runs.start())
            if max_seconds is not None and not runs.is_watched:
                with clock.paused():
                    jax.block_until_ready(runs.advance(current, 0))
            aim = max(_CHUNK_SECONDS, _SECONDS_PER_STATE_BYTE * runs.state_bytes)
            generations = 1
            while _is_running(current) and clock.left() > 0:
                began = clock.spent()
                current = keep(runs.advance(current, generations))
                growth = min(aim, clock.left()) / max(clock.spent() - began, _TICK)
                generations = int(
                    np.clip(generations * min(growth, _FASTEST_GROWTH), 1, TO_THE_END)
                )
    except KeyboardInterrupt:
        if state is None:
            raise
        reason = Status.INTERRUPTED
    finally:
        saver.flush()
    assert state is not None
    return _ended_by(runs.result(state), reason)


def _ended_by(result: Result, reason: Status) -> Result:
    status = np.asarray(result.status)
    unfinished = np.isin(status, (Status.RUNNING, Status.INTERRUPTED))
    if not unfinished.any():
        return result
    return dataclasses.replace(
        result, status=jax.device_put(np.where(unfinished, np.int32(reason), status))
    )
