"""Work spread over the cores, on Python threads: a compiled program frees the interpreter."""

import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from jcde.backend.settings import Settings

T = TypeVar("T")
U = TypeVar("U")

_MOST_THREADS = 4096
_share: contextvars.ContextVar[int] = contextvars.ContextVar("share")


def available() -> int:
    """The cores that this process may use, by its affinity and its container's quota."""
    from loky import cpu_count  # slow to import

    return cpu_count()


@contextlib.contextmanager
def limited_to(cores: int) -> Iterator[None]:
    """For work that has other work beside it."""
    token = _share.set(cores)
    try:
        yield
    finally:
        _share.reset(token)


def one_blas_thread() -> contextlib.AbstractContextManager:
    """From this call on, until the context is left. Idle threads spin, and count as CPU time."""
    import scipy.linalg  # noqa: F401  # JAX's BLAS, which must be loaded to be limited
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


def thread_count() -> int:
    setting = os.environ.get("JCDE_THREADS", "").strip()
    if not setting:
        return _share.get(0) or available()
    if not (setting.isdecimal() and 1 <= int(setting) <= _MOST_THREADS):
        raise ValueError(
            f"JCDE_THREADS must be an integer from 1 to {_MOST_THREADS}, got {setting!r}"
        )
    return int(setting)


def on_threads(function: Callable[[T], U], items: Sequence[T], threads: int) -> Iterator[U]:
    """The function of each item, computed and in order. A thread that is free takes the next."""
    if min(threads, len(items)) <= 1:
        yield from (jax.block_until_ready(function(item)) for item in items)
        return
    settings = Settings()

    def call(item: T) -> U:
        with settings.applied():
            return jax.block_until_ready(function(item))

    pool = ThreadPoolExecutor(threads, "jcde run")
    try:
        yield from pool.map(call, items)
    finally:
        pool.shutdown(cancel_futures=True)
