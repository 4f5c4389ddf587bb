"""Spreading a batch of a black box's calls over its workers."""

import collections
import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Generator, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jcde.backend.cores import available
from jcde.blackbox.calls import Batch, Values, Waits
from jcde.blackbox.threads import Overdue, gathered
from jcde.modelling.checks import check_number

T = TypeVar("T")
Call = Callable[[np.ndarray], Values]
Ended = Generator[tuple[int, Values], None, None]
# `spread(call, points, seconds_left)` yields each point's place and values as its call ends, and
# raises `Overdue` when the time is up.
Spread = Callable[[Call, list, Callable[[], float]], Ended]

_MOST_THREADS = 10_000


@dataclasses.dataclass
class Workers:
    """Who makes the calls that a search waits for.

    Attributes:
        seconds_left: When it is 0, calls are given up on.
        after_call: Is told whenever a call has ended.
        interruption: Ctrl-C or an error of the model, during a call. Then no more are made.
    """

    spread: Spread
    seconds_left: Callable[[], float] = lambda: math.inf
    after_call: Callable[[], None] = lambda: None
    interruption: BaseException | None = None

    def finish(self, work: Waits[T]) -> T:
        """What the work returns. An error of the model is raised inside it, where it waits."""
        try:
            batch = next(work)
            while True:
                try:
                    self._make(batch)
                except BaseException as error:
                    batch = work.throw(error)
                else:
                    batch = next(work)
        except StopIteration as end:
            return end.value

    def _make(self, batch: Batch) -> None:
        seconds_left = self.seconds_left if batch.is_timed else lambda: math.inf
        if batch.is_timed and (self.interruption is not None or seconds_left() <= 0):
            raise Overdue
        ended = self.spread(batch.call, batch.points, seconds_left)
        # The first calls may be made inside the user's `jit`.
        at_once = contextlib.nullcontext() if batch.is_timed else jax.ensure_compile_time_eval()
        try:
            with at_once, contextlib.closing(ended):
                for place, values in ended:
                    batch.enter(place, values)
                    self.after_call()
        except (KeyboardInterrupt, Exception) as error:
            if not batch.is_timed or isinstance(error, Overdue):
                raise
            self.interruption = error
            raise Overdue from None


def read_workers(workers: Any, vectorized: bool = False) -> Spread:
    if hasattr(workers, "map") or callable(workers):
        if vectorized:
            raise ValueError(
                "with vectorized=True, `workers` must be a number of threads, which share each "
                "batch. To use an executor, call it inside your functions"
            )
        mapping = getattr(workers, "map", workers)
        if type(getattr(mapping, "__self__", None)).__module__ == "distributed.client":
            # Dask would take equal calls for one, and so hide the noise or a passing failure.
            mapping = functools.partial(mapping, pure=False)
        return functools.partial(_on_executor, mapping)
    count = 1 if workers is None else available() if workers == -1 else workers
    check_number("workers", count, 1, _MOST_THREADS, whole=True)
    spread = _in_turn if count == 1 else functools.partial(_on_threads, count)
    return functools.partial(_in_batches, spread, count) if vectorized else spread


def _in_batches(
    spread: Callable, count: int, call: Any, points: list, seconds_left: Callable[[], float]
) -> Ended:
    """One call of vectorized functions for each worker."""
    shares, x = np.array_split(np.arange(len(points)), min(count, len(points))), np.array(points)
    with contextlib.closing(spread(call.many, [x[s] for s in shares], seconds_left)) as ended:
        for share, values in ended:
            yield from zip(shares[share].tolist(), values, strict=True)


def _in_turn(call: Call, points: list, seconds_left: Callable[[], float]) -> Ended:
    for place, x in enumerate(points):
        if seconds_left() <= 0:
            raise Overdue
        yield place, call(x)


def _on_threads(count: int, call: Call, points: list, seconds_left: Callable[[], float]) -> Ended:
    # Unlike an iterator, a deque gives each item to one thread also where Python has no GIL.
    waiting = collections.deque(enumerate(points))

    def work() -> Iterator[tuple[int, Values]]:
        while True:
            try:
                place, x = waiting.popleft()
            except IndexError:
                return
            yield place, call(x)

    yield from gathered([work] * min(count, len(points)), seconds_left)


def _on_executor(
    map: Callable, call: Call, points: list, seconds_left: Callable[[], float]
) -> Ended:
    def work() -> Iterator[tuple[int, Values]]:
        for place, item in zip(range(len(points)), map(call, points), strict=True):
            # Dask's map returns futures where the standard library's returns values.
            yield place, item if isinstance(item, Values) else item.result()

    yield from work() if seconds_left() == math.inf else gathered([work], seconds_left)
