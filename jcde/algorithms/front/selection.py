"""Which points stay: the feasible and undominated first, and of those the ones with most room."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.backend.fusion import each
from jcde.ledger import tally
from jcde.operators.dominance import dominators, levels, undominated
from jcde.operators.pruning import best_spread, extent, offsets

# With 0 a point's room is the hypervolume that it alone dominates, which leaves the flat parts of a
# front almost bare. This much of the plain distance fills them.
_EVENNESS = 0.2
# A gain of less than this for each unit lost in another objective is no trade-off, but rounding.
LEAST_TRADE = 1e-6
_QUARTILES = 4  # a range of more than so many upper quartiles is due to a few stray points


class Scale(NamedTuple):
    """The least value of each objective on the front so far, and the front's length along it."""

    ideal: Array
    span: Array

    def of(self, funs: Array) -> Array:
        """Rows of objectives, in units in which the front runs from 0 to 1."""
        return (funs - self.ideal[None]) / self.span[None]


class Ranking(NamedTuple):
    """The places of the survivors, best first, and which of them are on the front."""

    places: Array
    on_front: Array
    scale: Scale


def select(funs: Array, violation: Array, count: int) -> Ranking:
    """The best `count` rows. Of equal rows, the first stays."""
    feasible, finite = violation == 0, violation < np.inf
    scale = _scale(funs, undominated(dominators(funs), feasible), finite)
    shares = jnp.where(finite[:, None], scale.of(funs), 0)
    traded = shares + LEAST_TRADE * shares.sum(1, keepdims=True)
    criteria = jnp.column_stack([jnp.where(feasible[:, None], traded, np.inf), violation])
    level = levels(dominators(criteria), finite, count)
    places = best_spread(room, shares, level, count)
    return Ranking(places, (feasible & (level == 0))[places], scale)


def _scale(funs: Array, front: Array, finite: Array) -> Scale:
    """Where the front has no length, as when it is one point, that of all points stands in."""
    ideal, nadir = extent(funs, front)
    least, greatest = extent(funs, finite)
    below = each(lambda own: (front[None] & (own[:, None] > funs.T)).sum(1, dtype=np.int32))(funs)
    quartile = jnp.where(front[:, None] & (4 * below <= 3 * tally(front)), funs, -np.inf).max(0)
    span = jnp.ones_like(ideal)
    rounding = jnp.finfo(funs.dtype).eps ** 0.75 * jnp.abs(least)
    for length in (greatest - least, nadir - ideal):
        span = jnp.where((length > rounding) & (length < np.inf), length, span)
    bulk = _QUARTILES * (quartile - ideal)
    span = jnp.where(bulk > LEAST_TRADE * span, jnp.minimum(span, bulk), span)
    return Scale(jnp.where(front.any(), ideal, jnp.where(finite.any(), least, 0)), span)


def distances_by_side(shares: Array, peers: Array, i: Array) -> Array:
    """Entry (k, j) is how far peer j is from point i, if it is objective k that j is most worse in.

    It is infinite otherwise. `shares` has one point a column.
    """
    steps = offsets(shares, i)
    worst = steps.max(0)
    distances = worst + _EVENNESS * jnp.sqrt(jnp.square(steps).sum(0))
    return jnp.where(peers[None] & (steps == worst[None]), distances[None], np.inf)


def room(shares: Array, peers: Array, i: Array) -> Array:
    """The volume of the box from a point to its nearest peer on each side; infinite at an end."""
    sides = jnp.minimum(distances_by_side(shares, peers, i).min(1), 1)
    steps = offsets(shares, i)
    steps += LEAST_TRADE * steps.sum(0, keepdims=True)
    is_end = ~(peers[None] & (steps <= 0)).any(1).all()
    return jnp.where(is_end, np.inf, sides.prod())
