"""Random draws, made in bulk for a whole generation, and the initial sample."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.ledger import Ledger
from jcde.points import Points, choose, first_index, rows


def uniform(key: Array, shape: tuple[int, ...] = ()) -> Array:
    """Single-precision numbers in [0, 1): fine enough for any decision, and the cheapest."""
    top = lax.shift_right_logical(jax.random.bits(key, shape, np.uint32), np.uint32(8))
    return top.astype(np.int32).astype(np.float32) * np.float32(2**-24)


def indices(key: Array, shape: tuple[int, ...], size: Any) -> Array:
    """Integers in [0, size)."""
    limit = jnp.broadcast_to(jnp.asarray(size).astype(np.uint32), shape)
    return lax.rem(jax.random.bits(key, shape, np.uint32), limit)


def distinct_indices(key: Array, own: Array, sizes: Sequence[Any]) -> tuple[Array, ...]:
    """For each entry of `own`, one index below each size, all distinct and none equal to it.

    The sizes must not decrease. They may be traced, and may differ from entry to entry.
    """
    taken, picks = [own.astype(np.uint32)], []
    for size, pick_key in zip(sizes, jax.random.split(key, len(sizes)), strict=True):
        pick = indices(pick_key, own.shape, size - len(taken))
        # `taken` is in rising order, so stepping over each in turn lands on a free index.
        for index in taken:
            pick += (pick >= index).astype(np.uint32)
        picks.append(pick)
        for place, index in enumerate(taken):
            taken[place], pick = lax.min(index, pick), lax.max(index, pick)
        taken.append(pick)
    return tuple(picks)


def random_member(key: Array, mask: Array) -> Array:
    """One of the places where the mask holds, or 0 if there is none."""
    lots = jnp.where(mask, uniform(key, mask.shape), 1)
    return first_index(lots == lots.min())


def uniform_points(key: Array, count: int, lower: Array, upper: Array) -> Array:
    shares = jax.random.uniform(key, (count, len(lower)), lower.dtype)
    return jnp.clip(lower + shares * (upper - lower), lower, upper)


def initial_sample(
    key: Array, ledger: Ledger, seeds: Points, count: int, wanted: Any = True, *, lazy: bool = False
) -> tuple[Ledger, Points]:
    """`count` evaluated points: the user's own (`seeds`, best first), then uniform ones."""
    x = uniform_points(key, count, ledger.model.lower, ledger.model.upper)
    if not len(seeds.x):
        return ledger.evaluate(x, wanted, lazy=lazy)
    places = jnp.arange(count)
    seeded = places < len(seeds.x)
    ledger, drawn = ledger.evaluate(x, wanted & ~seeded, lazy=lazy)
    return ledger, choose(seeded, rows(seeds, jnp.minimum(places, len(seeds.x) - 1)), drawn)
