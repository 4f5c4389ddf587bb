"""What all compiling shares: it runs in the background, is waited for in the open, and is kept."""

import collections
import contextlib
import contextvars
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from typing import Any, Generic, TypeVar

import jax

T = TypeVar("T")
Watcher = Callable[[str], contextlib.AbstractContextManager]

_watchers = contextvars.ContextVar[tuple[Watcher, ...]]("watchers", default=())


@contextlib.contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    """Within this, every wait for a program happens inside `watcher(its purpose)`."""
    token = _watchers.set((*_watchers.get(), watcher))
    try:
        yield
    finally:
        _watchers.reset(token)


@contextlib.contextmanager
def waiting(purpose: str) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for watcher in _watchers.get():
            stack.enter_context(watcher(purpose))
        yield


def waited_for(future: Future[T], purpose: str) -> T:
    with contextlib.nullcontext() if future.done() else waiting(purpose):
        return future.result()


def in_background(job: Callable[[Callable], None]) -> Future:
    """What the job tells. It may go on after that, to store its result, and then fails quietly."""
    future: Future = Future()

    def work() -> None:
        try:
            job(future.set_result)
        except BaseException as error:
            if not future.done():
                future.set_exception(error)

    # Ctrl-C then ends only the wait. No daemon, as Python must not exit inside a compiler.
    threading.Thread(target=work, name="jcde compiler", daemon=False).start()
    return future


def types_of(leaves: list[Any]) -> tuple:
    """The shape, the dtype and the weakness of each array, or of its description."""
    avals = (leaf if hasattr(leaf, "weak_type") else jax.typeof(leaf) for leaf in leaves)
    return tuple((aval.shape, aval.dtype, aval.weak_type) for aval in avals)


class Kept(Generic[T]):
    """What was used last, by its key. Many more programs would use up the process's memory maps."""

    _SIZE, _all = 128, weakref.WeakSet[Any]()

    def __init__(self) -> None:
        self._items, self._lock = collections.OrderedDict[Hashable, T](), threading.Lock()
        self._all.add(self)

    def get(self, key: Hashable, make: Callable[[], T], is_good: Any = None) -> T:
        """The item, which is made anew if it is missing or not good. A failed future is not."""
        with self._lock:
            item = self._items.pop(key, None)
            if item is not None and (is_good or _has_not_failed)(item):
                self._items[key] = item
                return item
        item = make()
        with self._lock:
            self._items[key] = item
            while len(self._items) > self._SIZE:
                self._items.popitem(last=False)
        return item

    @classmethod
    def forget_all(cls) -> None:
        for kept in cls._all:
            with kept._lock:
                kept._items.clear()


def _has_not_failed(future: Any) -> bool:
    return not (future.done() and future.exception())
