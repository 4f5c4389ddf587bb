"""Calls from a compiled program out to Python, for a black box inside the user's own `jit`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax


def call_out(function: Callable, like: Any, *arrays: Any) -> Any:
    """What the function returns for the arrays, in a tree with the shapes of `like`."""

    # Floats cross as bytes, or they would be cut to the precision of whichever thread runs this.
    def as_bytes(array: Any) -> Any:
        return lax.bitcast_convert_type(array, np.uint8) if array.dtype.kind == "f" else array

    def respond(*crossed: Any) -> Any:
        inputs = (
            np.array(part).view(dtype)[..., 0] if dtype.kind == "f" else np.asarray(part)
            for part, dtype in zip(crossed, dtypes, strict=True)
        )
        return jax.tree.map(
            lambda a: a[..., None].view(np.uint8) if a.dtype.kind == "f" else a, function(*inputs)
        )

    dtypes, shapes = (
        [array.dtype for array in arrays],
        jax.eval_shape(lambda tree: jax.tree.map(as_bytes, tree), like),
    )
    crossed = jax.pure_callback(respond, shapes, *map(as_bytes, arrays), vmap_method="sequential")
    return jax.tree.map(
        lambda part, own: (
            lax.bitcast_convert_type(part, own.dtype) if own.dtype.kind == "f" else part
        ),
        crossed,
        like,
    )
