"""Calls from a compiled program out to Python, for a black box inside the user's own `jit`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from jcde.backend.settings import Settings
from jcde.backend.tracing import is_traced


def _as_bytes(array: Any) -> Any:
    """Floats cross so, or they would be cut to the precision of whichever thread runs the call."""
    return lax.bitcast_convert_type(array, np.uint8) if array.dtype.kind == "f" else array


def call_out(function: Callable, like: Any, *arguments: Any) -> Any:
    """What the function returns, in a tree with the shapes of `like` and the caller's precision.

    The function runs with x64 on. It gets the traced leaves of its arguments as NumPy arrays.
    """
    leaves, structure = jax.tree.flatten(arguments)
    traced = {place: leaf.dtype for place, leaf in enumerate(leaves) if is_traced(leaf)}
    known = [None if place in traced else leaf for place, leaf in enumerate(leaves)]
    settings = Settings(Settings().values | {"enable_x64": True})
    like = jax.tree.map(
        lambda own: jax.ShapeDtypeStruct(own.shape, jax.dtypes.canonicalize_dtype(own.dtype)), like
    )

    def sent(array: Any, own: Any) -> np.ndarray:
        with np.errstate(over="ignore"):
            array = np.array(array, own.dtype)
        return array[..., None].view(np.uint8) if own.dtype.kind == "f" else array

    def respond(*crossed: Any) -> Any:
        given = list(known)
        for (place, dtype), part in zip(traced.items(), map(np.array, crossed), strict=True):
            given[place] = part.view(dtype)[..., 0] if dtype.kind == "f" else part
        with settings.applied():
            return jax.tree.map(sent, function(*jax.tree.unflatten(structure, given)), like)

    shapes = jax.eval_shape(lambda tree: jax.tree.map(_as_bytes, tree), like)
    operands = (_as_bytes(leaves[place]) for place in traced)
    crossed = jax.pure_callback(respond, shapes, *operands, vmap_method="sequential")
    return jax.tree.map(
        lambda part, own: (
            lax.bitcast_convert_type(part, own.dtype) if own.dtype.kind == "f" else part
        ),
        crossed,
        like,
    )
