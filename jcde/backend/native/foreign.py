"""A generated function inside XLA: a loop that holds one foreign call and the answers to it.

The block of memory is one of XLA's buffers. Three handlers, on XLA's C interface, copy the inputs
into it, resume the function, and copy the outputs out. A request and its answer cross in one flat
array for each dtype, which all the requests share.
"""

import ctypes
import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from jcde.backend.fusion import fused
from jcde.backend.native import llvm
from jcde.backend.native.functions import COPY, data
from jcde.backend.native.requests import Site, Slot, signature, with_keys, without_keys

HANDLERS = "begin", "advance", "end"
_TRIAL = "jcde_trial"
# XLA can never forget a handler, so its code stays loaded.
_registered: dict[str, Any] = {}
_registering = threading.Lock()

# The offsets are those of xla/ffi/api/c_api.h. XLA first asks each handler for its version. If
# the structures' stated sizes are not these, it gets none, and refuses the handler.
_RUNTIME = """
%List = type { i64, ptr, i64, ptr, ptr }
%Frame = type { i64, ptr, ptr, ptr, i32, %List, %List }
%Buffer = type { i64, ptr, i32, ptr }
%Extension = type { i64, i32, ptr, ptr }
%Metadata = type { i64, i64, ptr, i32, i32 }

define internal i1 @only_asks_version(ptr %frame) nounwind {
  %a = getelementptr %Frame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %a
  %none = icmp eq ptr %extension, null
  br i1 %none, label %runs, label %extended
extended:
  %b = getelementptr %Extension, ptr %extension, i32 0, i32 1
  %type = load i32, ptr %b
  %asks = icmp eq i32 %type, 1
  br i1 %asks, label %checked, label %runs
checked:
  %frame_size = load i64, ptr %frame
  %extension_size = load i64, ptr %extension
  %frame_fits = icmp uge i64 %frame_size, 168
  %extension_fits = icmp eq i64 %extension_size, 32
  %fits = and i1 %frame_fits, %extension_fits
  br i1 %fits, label %version, label %told
version:
  %c = getelementptr %Extension, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %c
  %major = getelementptr %Metadata, ptr %metadata, i32 0, i32 3
  %minor = getelementptr %Metadata, ptr %metadata, i32 0, i32 4
  store i32 0, ptr %major
  store i32 3, ptr %minor
  br label %told
told:
  ret i1 true
runs:
  ret i1 false
}

define internal ptr @array(ptr %list, i64 %place) nounwind {
  %a = getelementptr %List, ptr %list, i32 0, i32 4
  %buffers = load ptr, ptr %a
  %b = getelementptr ptr, ptr %buffers, i64 %place
  %buffer = load ptr, ptr %b
  %c = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %array = load ptr, ptr %c
  ret ptr %array
}

; A move is an array's place in the list, an offset in it, one in the memory, and a length.
; The moves end at the first array that the list does not have.
define internal void @move(ptr %memory, ptr %list, ptr %first, i1 %inward) nounwind {
entry:
  %a = getelementptr %List, ptr %list, i32 0, i32 2
  %count = load i64, ptr %a
  br label %test
test:
  %move = phi ptr [%first, %entry], [%next, %copy]
  %place = load i64, ptr %move
  %exists = icmp ult i64 %place, %count
  br i1 %exists, label %copy, label %done
copy:
  %b = getelementptr i64, ptr %move, i64 1
  %c = getelementptr i64, ptr %move, i64 2
  %d = getelementptr i64, ptr %move, i64 3
  %next = getelementptr i64, ptr %move, i64 4
  %in_array = load i64, ptr %b
  %in_memory = load i64, ptr %c
  %length = load i64, ptr %d
  %array = call ptr @array(ptr %list, i64 %place)
  %outside = getelementptr i8, ptr %array, i64 %in_array
  %inside = getelementptr i8, ptr %memory, i64 %in_memory
  %to = select i1 %inward, ptr %inside, ptr %outside
  %from = select i1 %inward, ptr %outside, ptr %inside
  call void @llvm.memmove.p0.p0.i64(ptr %to, ptr %from, i64 %length, i1 0)
  br label %test
done:
  ret void
}
"""
_HANDLER = """define ptr @{name}(ptr %frame) nounwind {{
  %asks = call i1 @only_asks_version(ptr %frame)
  br i1 %asks, label %done, label %run
run:
  %arguments = getelementptr %Frame, ptr %frame, i32 0, i32 5
  %results = getelementptr %Frame, ptr %frame, i32 0, i32 6
  {body}
  br label %done
done:
  ret ptr null
}}"""
_BEGIN = """%memory = call ptr @array(ptr %results, i64 0)
  store i32 0, ptr %memory
  call void @move(ptr %memory, ptr %arguments, ptr @inputs, i1 true)"""
_ADVANCE = """%memory = call ptr @array(ptr %results, i64 0)
  %answered = load i32, ptr %memory
  %a = getelementptr {ptr, ptr, i32}, ptr @sites, i32 %answered, i32 0
  %answers = load ptr, ptr %a
  call void @move(ptr %memory, ptr %arguments, ptr %answers, i1 true)
  %site = call i32 @resume(ptr %memory)
  %b = getelementptr {ptr, ptr, i32}, ptr @sites, i32 %site, i32 1
  %asked = load ptr, ptr %b
  call void @move(ptr %memory, ptr %results, ptr %asked, i1 false)
  %c = getelementptr {ptr, ptr, i32}, ptr @sites, i32 %site, i32 2
  %kind = load i32, ptr %c
  %kind_result = call ptr @array(ptr %results, i64 1)
  store i32 %kind, ptr %kind_result
  %waits = icmp ne i32 %site, 0
  %byte = zext i1 %waits to i8
  %waits_result = call ptr @array(ptr %results, i64 2)
  store i8 %byte, ptr %waits_result"""
_END = """%memory = call ptr @array(ptr %arguments, i64 0)
  call void @move(ptr %memory, ptr %results, ptr @outputs, i1 false)"""


class _Flat:
    """The flat arrays that hold any one of these lists of slots."""

    def __init__(self, lists: Sequence[Sequence[Slot]]) -> None:
        self.dtypes = list(dict.fromkeys(slot.dtype for slots in lists for slot in slots))
        lengths = [1] * len(self.dtypes)
        for slots in lists:
            for slot, array, first in self.places(slots):
                lengths[array] = max(lengths[array], first + math.prod(slot.shape))
        self.like = [ShapeDtypeStruct((n,), d) for n, d in zip(lengths, self.dtypes, strict=True)]

    def places(self, slots: Sequence[Slot]) -> list[tuple[Slot, int, int]]:
        """Each slot with the number of its array, and its first element there."""
        ends, places = [0] * len(self.dtypes), []
        for slot in slots:
            array = self.dtypes.index(slot.dtype)
            places.append((slot, array, ends[array]))
            ends[array] += math.prod(slot.shape)
        return places


def _crossing(sites: Sequence[Site]) -> tuple[_Flat, _Flat, dict[tuple, Site]]:
    """How requests cross, how answers do, and a site of each kind."""
    asked, answers = _Flat([s.operands for s in sites[1:]]), _Flat([s.results for s in sites[1:]])
    return asked, answers, {signature(site): site for site in sites[1:]}


def _moves(name: str, places: Sequence[tuple[Slot, int, int]], first_array: int = 0) -> str:
    rows = [
        (
            first_array + array,
            first * slot.dtype.itemsize,
            slot.offset,
            slot.like.size * slot.dtype.itemsize,
        )
        for slot, array, first in places
    ]
    return data(name, np.array([*rows, (-1, 0, 0, 0)], np.int64).tobytes())


def handlers(sites: Sequence[Site]) -> str:
    """Their text, for a module that has `resume`."""
    (asked, answers, kinds), ends = _crossing(sites), sites[0]
    parts = [_RUNTIME, _moves("none", [])]
    for name, slots in (("inputs", ends.results), ("outputs", ends.operands)):
        parts.append(_moves(name, [(slot, array, 0) for array, slot in enumerate(slots)]))
    rows = ["{ptr @none, ptr @none, i32 0}"]
    for number, site in enumerate(sites[1:]):
        parts.append(_moves(f"answers{number}", answers.places(site.results), 1))
        parts.append(_moves(f"asked{number}", asked.places(site.operands), 3))
        kind = 1 + list(kinds).index(signature(site))
        rows.append(f"{{ptr @answers{number}, ptr @asked{number}, i32 {kind}}}")
    table = ", ".join(f"{{ptr, ptr, i32}} {row}" for row in rows)
    parts.append(f"@sites = private constant [{len(rows)} x {{ptr, ptr, i32}}] [{table}]")
    bodies = zip(HANDLERS, (_BEGIN, _ADVANCE, _END), strict=True)
    return "\n".join([*parts, *(_HANDLER.format(name=name, body=body) for name, body in bodies)])


def is_accepted() -> bool:
    """Whether XLA takes handlers of this form."""
    text = "\n".join([COPY, _RUNTIME, _HANDLER.format(name="trial", body="")])
    _registered[_TRIAL] = library = llvm.linked([llvm.object_code(text, 0)], ["trial"])
    jax.devices()  # before there is a backend, JAX only notes a handler for later
    try:
        _register(_TRIAL, library["trial"])
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _register(name: str, address: int) -> None:
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(address)))


def _names(program: Any) -> list[str]:
    """They hold a digest of the code, so that no cache of JAX's can confuse two programs."""
    return [f"jcde_{handler}_{program.digest}" for handler in HANDLERS]


def register(program: Any) -> None:
    """XLA can compile a `call` only after this."""
    with _registering:
        if program.digest not in _registered:
            for name, handler in zip(_names(program), HANDLERS, strict=True):
                _register(name, program.library[handler])
            _registered[program.digest] = program.library


def call(program: Any, answerer: Callable, shared: Any, *arguments: Any) -> Any:
    """As `Program.run`, but traced. `answerer(shared, name, *arrays)` answers a named request."""
    begin, advance, end = _names(program)
    asked, answers, kinds = _crossing(program.sites)
    block = ShapeDtypeStruct((program.size,), np.uint8)

    def answer(site: Site, shared: Any, requests: list[Array], old: list[Array]) -> list[Array]:
        operands = (
            lax.slice(requests[array], [first], [first + slot.like.size]).reshape(slot.shape)
            for slot, array, first in asked.places(site.operands)
        )
        function = program.equations.get(site.name, functools.partial(answerer, shared, site.name))
        new, results = list(old), jax.tree.leaves(function(*operands))
        for result, (_, array, first) in zip(results, answers.places(site.results), strict=True):
            new[array] = lax.dynamic_update_slice(new[array], result.ravel(), [np.uint32(first)])
        return new

    @fused
    def answer_any(kind: Array, *arrays: Any) -> list[Array]:
        branches: list[Callable] = [lambda *same: same[-1]]
        branches += [functools.partial(answer, site) for site in kinds.values()]
        return lax.switch(kind, branches, *arrays)

    flags = ShapeDtypeStruct((), np.int32), ShapeDtypeStruct((), bool)
    resume = jax.ffi.ffi_call(advance, (block, *flags, *asked.like), input_output_aliases={0: 0})

    def turn(loop: tuple) -> tuple:
        memory, kind, waits, *requests = resume(loop[1], *loop[2])
        return waits, memory, answer_any(kind, shared, requests, loop[2]) if kinds else []

    # XLA rounds differently with what it knows beforehand, and the answers must be the same always.
    shared = lax.optimization_barrier(shared)
    memory = jax.ffi.ffi_call(begin, block)(*without_keys(arguments))
    blank = [jnp.zeros(like.shape, like.dtype) for like in answers.like]
    _, memory, _ = lax.while_loop(lambda loop: loop[0], turn, (np.True_, memory, blank))
    outputs = [slot.like for slot in program.sites[0].operands]
    return with_keys(jax.ffi.ffi_call(end, outputs)(memory), program.shapes)
