"""Threads for the user's calls, which can be given up on.

Python cannot kill a thread. One that is given up on gets an exception as soon as it runs Python
again, and never keeps the process from ending.
"""

import contextvars
import ctypes
import queue
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

T = TypeVar("T")


class Overdue(Exception):
    """The time was up before the next result came."""


class _GivenUp(BaseException):
    """Ends a thread's call. Not an Exception, so that the user's own handlers let it through."""


def gathered(
    sources: Sequence[Callable[[], Iterable[T]]], seconds_left: Callable[[], float]
) -> Iterator[T]:
    """What the sources yield, each in a thread of its own, in the order in which it comes."""
    results: queue.SimpleQueue = queue.SimpleQueue()
    busy: set[threading.Thread] = set()
    changing, given_up = threading.Lock(), threading.Event()

    def drain(source: Callable[[], Iterable[T]]) -> None:
        try:
            try:
                for result in () if given_up.is_set() else source():
                    if given_up.is_set():  # the call has caught even that
                        break
                    results.put((True, result))
            finally:
                with changing:
                    busy.discard(threading.current_thread())
            results.put((False, None))
        except BaseException as error:
            results.put((False, error))

    threads = [
        # The caller's context holds, among others, NumPy's handling of floating-point errors.
        threading.Thread(
            target=contextvars.copy_context().run, args=(drain, s), name="jcde call", daemon=True
        )
        for s in sources
    ]
    busy.update(threads)
    try:
        for thread in threads:
            thread.start()
        running = len(threads)
        while running:
            try:
                is_result, item = results.get(
                    timeout=min(max(seconds_left(), 0), threading.TIMEOUT_MAX)
                )
            except queue.Empty:
                raise Overdue from None
            if is_result:
                yield item
            elif item is not None:
                raise item
            running -= not is_result
        for thread in threads:
            thread.join()
    finally:
        given_up.set()
        with changing:
            for ident in (thread.ident for thread in busy if thread.ident is not None):
                ctypes.pythonapi.PyThreadState_SetAsyncExc(
                    ctypes.c_ulong(ident), ctypes.py_object(_GivenUp)
                )


def within(seconds: float, function: Callable[..., T], *arguments: Any) -> T:
    """The function's result, or `Overdue`."""
    (result,) = gathered([lambda: [function(*arguments)]], lambda: seconds)
    return result
