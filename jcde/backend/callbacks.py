"""Calls from a compiled program out to Python.

A program finds who answers it by a traced number, its ticket. So it holds no Python object: one
compilation serves every problem of its sizes, in this process and in later ones.
"""

import contextlib
import ctypes
import itertools
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

from jcde.backend.tracing import on_cpu, x64_enabled

T = TypeVar("T")
Desk = Callable[..., None]  # desk(answer, kind, *arrays) writes into `answer`, which comes zeroed

_desks: dict[int, Desk] = {}
_thread = threading.local()
_tickets = itertools.count()


def answer_buffers(_: Any, ticket: Any, *buffers: Any) -> tuple:
    """What XLA calls, with the request's buffers and then the answer's."""
    if not hasattr(_thread, "is_known"):
        # Python builds a state for each of XLA's threads at every call, and JAX its settings, which
        # takes longer than the answer. A claim that is never given back keeps both.
        ctypes.pythonapi.PyGILState_Ensure()
        _thread.is_known = True
    _fill(_desks[np.asarray(ticket).item()], *buffers)
    return ()


def _fill(desk: Desk, *buffers: Any) -> None:
    kind, *request, answer = map(np.asarray, buffers)
    answer.fill(0)
    desk(answer, kind.item(), *request)


def call_out(whom: Desk | Array, answer: jax.ShapeDtypeStruct, *request: Any) -> Array:
    """The answer of a desk, or of the one that `serve` has behind a ticket.

    The request is a whole number that says its kind, and then any arrays.
    """
    arrays = request if callable(whom) else (whom, *request)

    def respond(output: Any, *buffers: Any) -> None:
        if callable(whom):
            _fill(whom, *buffers, output)
        else:
            answer_buffers(None, *buffers, output)

    # The host can use a CPU's buffers where they lie, at a twentieth of pure_callback's cost.
    if on_cpu():
        call = buffer_callback(lambda _, *all: respond(*all), answer, vmap_method="sequential")
        return call(*arrays)

    # Floats cross as bytes, or they would be cut to the precision of whichever thread runs this.
    dtype = np.dtype(answer.dtype)
    floats = [array.dtype == dtype for array in arrays]

    def in_bytes(*crossed: Any) -> np.ndarray:
        output = np.empty(answer.shape, dtype)
        parts = zip(map(np.array, crossed), floats, strict=True)
        respond(
            output, *(part.view(dtype)[..., 0] if is_float else part for part, is_float in parts)
        )
        return output[..., None].view(np.uint8)

    crossing = [
        lax.bitcast_convert_type(array, np.uint8) if is_float else array
        for array, is_float in zip(arrays, floats, strict=True)
    ]
    shape = jax.ShapeDtypeStruct((*answer.shape, dtype.itemsize), np.uint8)
    crossed = jax.pure_callback(in_bytes, shape, *crossing, vmap_method="sequential")
    return lax.bitcast_convert_type(crossed, dtype)


def serve(
    program: Callable[[np.int32], T], desk: Desk, *, in_this_thread: bool
) -> tuple[T, BaseException | None]:
    """Run `program(ticket)` while the desk answers it. Returns what ended the answers, if anything.

    The program runs in a second thread, so that neither Ctrl-C nor an error of the desk has to pass
    through XLA. After either, all answers stay zero, and the program ends with what it has.

    Args:
        in_this_thread: Run the desk here, where the user's own code expects to be run.
    """
    requests: queue.SimpleQueue = queue.SimpleQueue()
    replies: queue.SimpleQueue = queue.SimpleQueue()
    outcome: Future = Future()
    errors: list[BaseException] = []
    ticket, x64 = next(_tickets) % 2**31, x64_enabled()  # a new thread lacks the caller's setting

    def respond(*request: np.ndarray) -> None:
        if errors:
            return
        if in_this_thread:
            requests.put(request)
            replies.get()
            return
        try:
            with contextlib.nullcontext() if x64_enabled() == x64 else jax.enable_x64(x64):
                desk(*request)
        except Exception as error:
            errors.append(error)

    def work() -> None:
        try:
            with jax.enable_x64(x64):
                outcome.set_result(jax.block_until_ready(program(np.int32(ticket))))
        except BaseException as error:
            outcome.set_exception(error)
        finally:
            del _desks[ticket]
            requests.put(None)

    _desks[ticket] = respond
    thread = threading.Thread(target=work, name="jcde search", daemon=True)
    try:
        thread.start()
        while (request := requests.get()) is not None:
            desk(*request)
            replies.put(None)
    except BaseException as error:
        if thread.ident is None:
            raise
        errors.append(error)
        replies.put(None)
    thread.join()
    return outcome.result(), next(iter(errors), None)
