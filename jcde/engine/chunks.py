"""Driving a search from the host, in short compiled chunks.

Between chunks come Ctrl-C, the time limit, the progress bar and the checkpoint. A chunk is a
number of generations of one program, so how the search is cut up never changes its numbers.
"""

import contextlib
import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jcde.engine.checkpoint import Checkpoint
from jcde.engine.programs import TO_THE_END, State
from jcde.engine.runs import Runs
from jcde.ledger import Status
from jcde.result import Result

_CHUNK_SECONDS = 0.1
# A chunk copies the state, so a large state gets longer chunks.
_SECONDS_PER_STATE_BYTE = 3e-8
_SAVE_SECONDS = 1.0


class _Clock:
    """The seconds of search: it starts when first read, and compiling is not counted."""

    def __init__(self, limit: float | None) -> None:
        self.limit = math.inf if limit is None else limit
        self._deadline: float | None = None

    def left(self) -> float:
        if self._deadline is None:
            self._deadline = time.monotonic() + self.limit
        return self._deadline - time.monotonic()

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        left = self.left()
        yield
        self._deadline = time.monotonic() + left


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


@contextlib.contextmanager
def _progress_bar(runs: Runs, shown: bool) -> Iterator[Callable[[State], None]]:
    if not shown:
        yield lambda state: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    text = TextColumn("{task.completed:,.0f} evaluations  {task.description}", markup=False)
    open_ended = runs.search.task.open_ended
    with Progress(
        BarColumn(), text, TimeElapsedColumn(), console=Console(stderr=True), redirect_stdout=False
    ) as bar:
        line = bar.add_task(
            "", total=None if open_ended else runs.search.max_evals * (runs.count or 1)
        )

        def show(state: State) -> None:
            record = runs.collect(state.record)
            funs, violations, nfev = map(
                np.ravel, (record.best.fun, record.best.violation, record.nfev)
            )
            best = np.lexsort((funs, violations))[0]
            coding = runs.search.model.coding
            fun = funs[best] if coding is None else coding.signed(funs[best])
            description = f"f = {fun:.8g}  violation = {violations[best]:.3g}"
            bar.update(line, completed=nfev.sum(dtype=np.int64), description=description)

        yield show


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
        show(state)
        return state

    try:
        with _progress_bar(runs, progress) as show:
            resumed = checkpoint is not None and checkpoint.path.exists()
            current = keep(runs.load(checkpoint) if checkpoint and resumed else runs.start())
            if max_seconds is not None:
                with clock.paused():
                    jax.block_until_ready(runs.advance(current, 0))
            aim = max(_CHUNK_SECONDS, _SECONDS_PER_STATE_BYTE * runs.state_bytes)
            generations = 1
            while _is_running(current) and clock.left() > 0:
                began = time.perf_counter()
                current = keep(runs.advance(current, generations))
                growth = min(aim, clock.left()) / (time.perf_counter() - began)
                generations = int(np.clip(generations * min(growth, 8), 1, TO_THE_END))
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
