"""The one outer loop, which advances the runs of a search in short chunks.

Between chunks come Ctrl-C, the time limit, the progress bar and the checkpoint. A chunk is a
number of generations of one program, so how the search is cut up never changes its numbers.
"""

import contextlib
import dataclasses
import math
import time
import warnings
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np

from jcde.backend.compiling import watched_by
from jcde.blackbox.calls import Waits
from jcde.model.runtime_errors import model_errors_explained
from jcde.run.checkpoint import Checkpoint
from jcde.run.programs import TO_THE_END, State
from jcde.run.progress import progress_bar
from jcde.run.resuming import resumed
from jcde.run.runs import Pieces, Runs
from jcde.status import Status

T = TypeVar("T")

_ENDLESS = int(TO_THE_END)
_CHUNK_SECONDS = 0.1
# The generations of the first chunk, and the most that a chunk grows by, since the first ones may
# be unusually quick. Where only Ctrl-C waits for the end of a chunk, fewer chunks matter more.
_CAREFUL, _BOLD = (1, 8), (4, 64)
_SHORT_SECONDS = 1.0  # Ctrl-C in a shorter search is meant for the loop that it is part of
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


def _may_have_stopped(pieces: Pieces) -> bool:
    """Whether a black box's last calls have failed, so that a resume should come before them."""
    is_open = Status.RUNNING, Status.STALLED
    return any(
        s.record.liveness and s.record.liveness.streak and s.record.status in is_open
        for s in pieces
    )


class Loop:
    """It saves to its checkpoint about once a second, with a black box's calls since the state.

    Attributes:
        latest: The last state.
        kept: The last one that can be resumed. A generation that was cut short cannot.
        error: What ended `to_the_end` early, and is to be raised once the result is made.
    """

    def __init__(
        self,
        runs: Runs,
        checkpoint: Checkpoint | None = None,
        max_seconds: float | None = None,
        progress: bool = False,
    ) -> None:
        self.runs, self._checkpoint, self._clock = runs, checkpoint, _Clock(max_seconds)
        self.latest: Pieces | None = None
        self.kept: Pieces | None = None
        self.error: BaseException | None = None
        self._shows, self._show = progress, lambda pieces: None
        is_timed = max_seconds is not None or progress or checkpoint is not None
        self._chunk, self._growth = _CAREFUL if is_timed else _BOLD
        self._is_saved, self._due = True, time.monotonic() + _FIRST_STATE_SECONDS
        runs.search.workers.seconds_left = self._clock.left
        runs.search.workers.after_call = self._changed

    def run(self, pieces: Pieces | None = None, generations: int = _ENDLESS) -> Waits[Pieces]:
        """From this state or from the start, for so many generations or until all runs stop."""
        runs, clock = self.runs, self._clock
        pieces = self._keep(pieces or (yield from runs.start()))
        while generations and Status.RUNNING in runs.statuses(pieces) and clock.left() > 0:
            began, chunk = clock.spent(), min(self._chunk, generations)
            pieces = self._keep((yield from runs.advance(pieces, chunk)))
            aim = min(max(_CHUNK_SECONDS, runs.least_chunk_seconds), clock.left())
            growth = min(aim / max(clock.spent() - began, _TICK), self._growth)
            self._chunk = int(min(max(chunk * growth, 1), _ENDLESS))
            generations -= chunk * (generations < _ENDLESS)
        return pieces

    @property
    def kept_state(self) -> State | None:
        return None if self.kept is None else self.runs.joined(self.kept)

    def to_the_end(self) -> Any:
        """The runs' output, also if the time runs out, Ctrl-C comes or the model raises."""
        runs, file, reason = self.runs, self._checkpoint, Status.TIME_LIMIT

        @contextlib.contextmanager
        def compiling(purpose: str) -> Iterator[None]:
            with self._clock.paused(), bar.waiting_for(purpose):
                yield

        try:
            with (
                progress_bar(runs, self._shows) as bar,
                watched_by(compiling),
                model_errors_explained(),
            ):
                self._show, finish = bar.show, runs.search.workers.finish
                self._growth = 1 if bar.lists_iterations else self._growth
                runs.prepare()
                stored = file.load(runs) if file is not None and file.path.exists() else None
                finish(self.run(stored and finish(resumed(runs, stored))))
        except (KeyboardInterrupt, Exception) as error:
            if self.latest is None:
                raise
            is_wanted = (
                isinstance(error, KeyboardInterrupt) and self._clock.spent() > _SHORT_SECONDS
            )
            reason, self.error = Status.INTERRUPTED, None if is_wanted else error
        finally:
            self._save()
        return self.output(reason)

    def delivered(self, result: T, calls: Any = None) -> T:
        """The result, unless an error is due. That then carries it."""
        if self.error is None:
            return result
        vars(self.error).update(result=result, calls=getattr(result, "calls", calls))
        self.error.add_note("The search so far is in this exception's `result` and `calls`.")
        raise self.error

    def output(self, reason: Status) -> Any:
        """That of the latest state. A run that has not ended gets this status."""
        assert self.latest is not None
        output = self.runs.output(self.latest)
        is_cut = (output.status == Status.RUNNING) | (output.status == Status.INTERRUPTED)
        return dataclasses.replace(output, status=np.where(is_cut, np.int32(reason), output.status))

    def _keep(self, pieces: Pieces) -> Pieces:
        search, is_whole = self.runs.search, Status.INTERRUPTED not in self.runs.statuses(pieces)
        self.latest = pieces
        if (error := search.workers.interruption) is not None:
            search.workers.interruption = None
            raise error
        if search.box is not None and self.kept is not None and _may_have_stopped(pieces):
            is_whole, self._is_saved = False, False
            if Status.STALLED in self.runs.statuses(pieces):
                search.box.table.forget_last_failures()
        if is_whole:
            self._due, self.kept = 0.0 if self.kept is None else self._due, pieces
            if search.box is not None:
                search.box.table.settle()
            self._changed()
        self._show(pieces)
        return pieces

    def _changed(self) -> None:
        self._is_saved = False
        if time.monotonic() >= self._due:
            self._save()

    def _save(self) -> None:
        if self._checkpoint is None or self._is_saved:
            return
        began = time.monotonic()
        try:
            self._checkpoint.save(self.kept_state)
        except OSError as error:
            # Raising would throw away the search itself.
            warnings.warn(f"could not save {self._checkpoint.path}: {error}", stacklevel=2)
        ended = time.monotonic()
        self._is_saved = True
        self._due = ended + max(_SAVE_SECONDS, _SEARCH_PER_SAVING * (ended - began))
