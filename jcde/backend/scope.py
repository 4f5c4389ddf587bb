"""JAX's settings while jcde works. The user's own functions still get those of the caller."""

import contextlib
import contextvars
import os
from collections.abc import Iterator
from typing import Any

import jax

from jcde.backend import private
from jcde.backend.settings import Settings
from jcde.backend.tracing import in_transformation

_callers: contextvars.ContextVar[Settings | None] = contextvars.ContextVar("callers", default=None)
_is_forked = False


def _note_fork() -> None:
    global _is_forked
    has_started = private.part("backends_are_initialized")
    _is_forked = has_started is not None and has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


@contextlib.contextmanager
def own_settings(in_float64: bool) -> Iterator[None]:
    """A search holds NaN and infinity by design, and is far too long to run without compiling."""
    if _is_forked:
        raise RuntimeError(
            "this process was forked from one that had started JAX, whose threads a fork does not "
            "copy, so a solve would hang. Start processes with multiprocessing.get_context("
            "'spawn'), or use jcde.batched or `runs`, which need none"
        )
    own = {"debug_nans": False, "debug_infs": False, "disable_jit": False}
    if in_float64 and not in_transformation(()):
        own["enable_x64"] = True
    token = _callers.set(callers_settings())
    try:
        with Settings(own).applied():
            yield
    finally:
        _callers.reset(token)


def callers_settings() -> Settings:
    return _callers.get() or Settings()


@contextlib.contextmanager
def as_called(settings: Settings) -> Iterator[None]:
    """For the user's own code, which may begin a solve of its own."""
    token = _callers.set(None)
    try:
        with settings.applied():
            yield
    finally:
        _callers.reset(token)


def for_the_caller(tree: Any) -> Any:
    """Without x64, JAX would round its float64 arrays at their first use, and NumPy does not."""
    if callers_settings().values["enable_x64"] == jax.enable_x64.value:
        return tree
    return jax.tree.map(lambda a: jax.device_get(a) if isinstance(a, jax.Array) else a, tree)
