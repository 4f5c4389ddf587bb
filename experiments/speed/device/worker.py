"""A process for work that may raise, crash or hang, so that the command can name it and go on."""

import contextlib
import multiprocessing
import os
import signal
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax

from jcde.backend.tracing import accelerator_path

T = TypeVar("T")


class Failure(Exception):
    """The work raised or crashed. The message is one line."""


class Worker:
    """It starts at its first call, and anew after a crash or a timeout.

    The standard pool cannot end work that hangs, and loky's restarts a process that has grown,
    which loses what it has compiled.

    Args:
        cache: jcde's folder of compiled programs, or "off".
        as_accelerator: Whether a CPU runs the code that an accelerator would.
        cpu_only: Whether to use the CPU, whatever the default device is.
    """

    def __init__(self, cache: str, as_accelerator: bool = False, cpu_only: bool = False) -> None:
        self._settings = cache, as_accelerator, cpu_only
        self._process: Any = None

    def call(self, seconds: float, function: Callable[..., T], *arguments: Any) -> T:
        """The function's value. Raises Failure, or TimeoutError after so many seconds."""
        if seconds <= 0:
            raise TimeoutError
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._pipe, theirs = context.Pipe()
            self._process = context.Process(target=_serve, args=(theirs, *self._settings))
            self._process.start()
            theirs.close()
        try:
            self._pipe.send((function, arguments))
            outcome = self._pipe.recv() if self._pipe.poll(seconds) else TimeoutError()
        except (EOFError, OSError):
            self.close()
            raise Failure("the process crashed, or ran out of memory") from None
        if isinstance(outcome, TimeoutError):
            self.close()
        if isinstance(outcome, Failure | TimeoutError):
            raise outcome
        return outcome

    def close(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            process.kill()
            process.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _serve(pipe: Any, cache: str, as_accelerator: bool, cpu_only: bool) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # at Ctrl-C the parent ends this process
    os.dup2(2, 1)  # the parent's output is the tables alone
    # Otherwise the first process would take most of a GPU's memory.
    os.environ.update(JCDE_CACHE=cache, XLA_PYTHON_CLIENT_PREALLOCATE="false")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    if cpu_only:
        jax.config.update("jax_platforms", "cpu")
    path = accelerator_path() if as_accelerator else contextlib.nullcontext()
    with path, contextlib.suppress(EOFError):
        while True:
            pipe.send(_outcome(*pipe.recv()))


def _outcome(function: Callable, arguments: tuple) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0]
        return Failure(f"{type(error).__name__}: {first_line:.200}")
