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
# The generations of the first chunk, and the most that a chunk grows by, since the first ones may
# be unusually quick. Where only Ctrl-C waits for the end of a chunk, fewer chunks matter more.
_CAREFUL, _BOLD = (1, 8), (4, 64)
_TICK = 1e-6  # a coarse clock may show no time for a chunk
_SAVE_SECONDS = 1.0
_FIRST_STATE_SECONDS = 30.0  # if the first sample takes longer, its calls are saved without one
_SEARCH_PER_SAVING = 20  # so that a slow disk or a large state costs at most a twentieth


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


class Keeper:
    """Holds the last state that can be resumed, and saves it about once a second.

    A black box's calls since that state are saved with it, so that none is lost.
    """

    def __init__(self, runs: Runs, checkpoint: Checkpoint | None) -> None:
        self.runs, self.checkpoint, self._is_saved = runs, checkpoint, True
        self._due = time.monotonic() + _FIRST_STATE_SECONDS
        self.state: State | None = None
        if checkpoint is not None and runs.search.host is not None:
            runs.search.host.journal.records = True
            runs.search.host.after_call = self._changed

    def keep(self, state: State) -> None:
        if self.state is None:
            self._due = 0.0
        self.state = state
        if self.runs.search.host is not None:
            self.runs.search.host.journal.settle()
        self._changed()

    def _changed(self) -> None:
        self._is_saved = False
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        if self.checkpoint is None or self._is_saved:
            return
        state, began = self.runs.collect(self.state), time.monotonic()
        try:
            self.checkpoint.save(state)
        except OSError as error:
            # Raising would throw away the search itself.
            warnings.warn(f"could not save {self.checkpoint.path}: {error}", stacklevel=2)
        ended = time.monotonic()
        self._is_saved, self._due = (
            True,
            ended + max(_SAVE_SECONDS, _SEARCH_PER_SAVING * (ended - began)),
        )


def run_in_chunks(
    runs: Runs,
    keeper: Keeper,
    source: Checkpoint | None,
    max_seconds: float | None = None,
    progress: bool = False,
) -> Result:
    """A search from its start, or from the state in `source`."""
    clock = _Clock(max_seconds)
    if runs.search.host is not None:
        runs.search.host.seconds_left = clock.left
    state, reason = None, Status.TIME_LIMIT

    def keep(new: State) -> State:
        nonlocal state
        state = jax.block_until_ready(new)
        runs.search.raise_if_interrupted()
        if Status.INTERRUPTED not in runs.statuses(state):
            keeper.keep(state)  # a generation that was cut short cannot be resumed
        bar.show(state)
        return state

    @contextlib.contextmanager
    def compiling(purpose: str) -> Iterator[None]:
        with clock.paused(), bar.waiting_for(purpose):
            yield

    try:
        with progress_bar(runs, progress) as bar, watched_by(compiling):
            current = keep((source and runs.load(source)) or runs.start())
            if max_seconds is not None and not runs.is_watched:
                with clock.paused():
                    jax.block_until_ready(runs.advance(current, 0))
            aim = max(_CHUNK_SECONDS, runs.least_chunk_seconds)
            is_timed = max_seconds is not None or progress or keeper.checkpoint is not None
            generations, fastest = _CAREFUL if is_timed else _BOLD
            while Status.RUNNING in runs.statuses(current) and clock.left() > 0:
                began = clock.spent()
                current = keep(runs.advance(current, generations))
                growth = min(aim, clock.left()) / max(clock.spent() - began, _TICK)
                generations = int(np.clip(generations * min(growth, fastest), 1, TO_THE_END))
    except KeyboardInterrupt:
        if state is None:
            raise
        reason = Status.INTERRUPTED
    finally:
        keeper.flush()
    assert state is not None
    return ended_by(runs.result(state), reason)


def ended_by(result: Result, reason: Status) -> Result:
    status = np.asarray(result.status)
    unfinished = np.isin(status, (Status.RUNNING, Status.INTERRUPTED))
    if not unfinished.any():
        return result
    return dataclasses.replace(
        result, status=jax.device_put(np.where(unfinished, np.int32(reason), status))
    )
