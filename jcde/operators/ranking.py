"""Putting points in order."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.fusion import fused
from jcde.backend.tracing import on_cpu
from jcde.ledger import tally
from jcde.points import Points, row, with_row

_COUNTING_LIMIT = 256


def order(*keys: Array, count: Any = None) -> Array:
    """The indices that sort by the first key, then the second, and so on. Stable; NaN is last.

    Args:
        count: If given, all the keys from this place on are infinite, and cost nothing.
    """
    size = len(keys[0])
    keys = tuple(jnp.where(key == key, key, np.inf) for key in keys)
    places = lax.iota(np.uint32, size)
    if size > _COUNTING_LIMIT or not on_cpu():
        return lax.sort((*keys, places), num_keys=len(keys))[-1]

    # For a population, counting who comes earlier is quicker than XLA's sort, and it fuses.
    def place(result: Array, member: tuple[Array, ...]) -> tuple[Array, None]:
        earlier = places < member[-1]
        for key, own in zip(keys[::-1], member[-2::-1], strict=True):
            earlier = (key < own) | ((key == own) & earlier)
        return with_row(result, tally(earlier), member[-1]), None

    if count is not None:
        members = *keys, places
        return lax.fori_loop(
            np.int32(0), count, lambda i, at: place(at, row(members, i))[0], places
        )
    return fused(lambda: lax.scan(place, places, (*keys, places))[0])()


def best_first(points: Points, level: Any = 0) -> Array:
    """The indices that sort points by <ε at the given level; by default the feasibility rule."""
    relaxed = jnp.where(points.violation <= level, 0, points.violation)
    return order(relaxed, points.fun, points.violation)
