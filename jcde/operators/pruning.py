"""Thinning out points that do not dominate each other, by how much room each has.

A measure of room is a function `room(funs, peers, i)` of the objectives, one point a column, the
mask of the points that count, and the place of one of them. It never falls when a peer leaves.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.fusion import each
from jcde.ledger import tally
from jcde.operators.ranking import order
from jcde.points import first_index, row

Room = Callable[[Array, Array, Array], Array]


def best_spread(room: Room, funs: Array, level: Array, count: int) -> Array:
    """The places of `count` rows of `funs`: by rising level, and in a level by falling room.

    The level that does not fit loses its most crowded point, one at a time, so that a cluster
    is thinned and not emptied (Kukkonen and Deb, 2006). `level` is as `dominance.levels` gives it.
    """
    size, columns = len(level), funs.T
    places, ranked = lax.iota(np.int32, size), level < size
    last = level == jnp.where(ranked, level, 0).max()

    def measure(kept: Array, i: Array) -> Array:
        value = room(columns, kept & (level == row(level, i)) & (places != i), i)
        return jnp.where(value > 0, value, 0)

    def thin(loop: tuple[Array, Array]) -> tuple[Array, Array]:
        # An old measure is too small if anything, so only the least needs to be taken again.
        kept, rooms = loop
        least = jnp.where(kept & last, rooms, np.inf).min()
        i = first_index(kept & last & (rooms == least))
        now = measure(kept, i)
        return kept & ((places != i) | (now > least)), jnp.where(places == i, now, rooms)

    first = ranked, each(lambda i: measure(ranked, i))(places)
    kept, rooms = lax.while_loop(lambda loop: tally(loop[0]) > count, thin, first)
    return order(jnp.where(kept, level, size).astype(rooms.dtype), -rooms)[:count]


def in_unit_box(funs: Array, among: Array) -> Array:
    """The objectives as shares of their range among the marked rows; 0 in the other rows."""
    low, high = extent(funs, among)
    return jnp.where(
        among[:, None], (funs - low[None]) / jnp.where(high > low, high - low, 1)[None], 0
    )


def extent(funs: Array, among: Array) -> tuple[Array, Array]:
    """The least and the greatest of each column among the marked rows."""
    marked = among[:, None]
    return jnp.where(marked, funs, np.inf).min(0), jnp.where(marked, funs, -np.inf).max(0)


def offsets(funs: Array, i: Any) -> Array:
    """From point i to every point, one a column."""
    return funs - lax.dynamic_slice_in_dim(funs, i, 1, 1, allow_negative_indices=False)


def crowding_distance(funs: Array, peers: Array, i: Array) -> Array:
    """NSGA-II's: the sum over the objectives of the gap between the two neighbours."""
    steps, peers = offsets(funs, i), peers[None]
    above = (steps > 0) | ((steps == 0) & (lax.iota(np.int32, peers.size) > i)[None])
    gaps = (jnp.where(peers & side, jnp.abs(steps), np.inf).min(1) for side in (above, ~above))
    return sum(gaps).sum()  # type: ignore[union-attr]


def vicinity(funs: Array, peers: Array, i: Array) -> Array:
    """The product of the distances to the M nearest peers, for M objectives.

    It is infinite for a point that alone has the least or the greatest value of an objective.
    """
    steps, places = offsets(funs, i), lax.iota(np.int32, len(peers))
    distances = jnp.where(peers, jnp.sqrt(jnp.square(steps).sum(0)), np.inf)
    product = jnp.ones((), funs.dtype)
    for _ in range(len(funs)):
        nearest = distances.min()
        product *= nearest
        distances = jnp.where(places == first_index(distances == nearest), np.inf, distances)
    inner = (peers[None] & (steps <= 0)).any(1) & (peers[None] & (steps >= 0)).any(1)
    return jnp.where(inner.all(), product, np.inf)
