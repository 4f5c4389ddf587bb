"""Calls from a compiled program out to Python, for a black box inside the user's own `jit`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jcde.backend import private
from jcde.backend.tracing import on_cpu


def call_out(function: Callable, answer: jax.ShapeDtypeStruct, *arrays: Any) -> Array:
    """What `function(answer, *arrays)` writes into the answer, which comes zeroed."""

    def respond(*buffers: Any) -> None:
        output, *inputs = map(np.asarray, buffers)
        output.fill(0)
        function(output, *inputs)

    # The host can use a CPU's buffers where they lie, at a twentieth of pure_callback's cost.
    if on_cpu() and (buffer_callback := private.part("buffer_callback")):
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
