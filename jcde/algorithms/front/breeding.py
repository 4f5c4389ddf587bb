"""The children of a generation. Each row of the batch is always made in the same way."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.front.members import Members, Window
from jcde.algorithms.front.selection import distances_by_side
from jcde.backend.fusion import each
from jcde.evaluation.model import Model
from jcde.operators.sampling import uniform
from jcde.operators.variation import rand_1
from jcde.points import choose, first_index, row

_WAYS = {
    "between": 10,  # on the line to a neighbour, which fills a gap
    "beyond": 4,  # on that line, away from the neighbour, which extends a piece of the front
    "near": 5,  # a difference of two members added to the parent, at any scale
    "crossed": 6,  # some coordinates from DE/rand/1
    "mutated": 6,  # one coordinate or two, moved by up to the width of the box
    "fresh": 1,  # anywhere
}
_WAY = np.repeat(list(_WAYS), list(_WAYS.values()))
BROOD, ON_A_LINE = len(_WAY), _WAYS["between"] + _WAYS["beyond"]

_LOTS = 7  # the random numbers of a child, besides two for each variable
_OFF_CENTRE = 0.3  # the part of a gap that children land in: exact halves would never even out
_FURTHEST_BEYOND = 2  # in distances to the neighbour
_FINEST_DIFFERENCE = 0.01  # of the distance between two members: about that of neighbours
_FINEST_MUTATION = 1e-3  # of the box; finer steps are left to differences and slopes
_WHOLE_MUTATION = 1.5  # the least reach of a whole variable, which mostly changes its value


class Brood(NamedTuple):
    """The children, and for each the place on the front that it is meant for, as `shares`."""

    x: Array
    aim: Array


def breed(key: Array, model: Model, box: Window, members: Members, first: Array) -> Brood:
    """Children of the members, the better ones more often. The `first` brood is all fresh."""
    x, shares = members.points.x, members.shares
    lots = uniform(key, (BROOD, _LOTS + 2 * model.dim)).astype(model.dtype)
    rank, side, length, rate = (lots[:, i] for i in range(4))
    base, plus, minus = (x[(lots[:, i] * len(x)).astype(np.int32)] for i in range(4, _LOTS))
    coins, spots = jnp.split(lots[:, _LOTS:], 2, axis=1)
    parent = (rank**2 * len(x)).astype(np.int32)
    other = each(lambda i, lot: _neighbour(shares.T, members.on_front, i, lot))(parent, side)
    own = x[parent]

    along = jnp.where(_WAY == "beyond", -_FURTHEST_BEYOND * length**2, 0)
    along = jnp.where(_WAY == "between", 0.5 + _OFF_CENTRE * (length - 0.5), along)[:, None]
    near = rand_1(own, plus, minus, (_FINEST_DIFFERENCE**length)[:, None])
    # F = 0 copies coordinates, and F = 1 leads from one basin of a periodic function to another.
    crossed = rand_1(base, plus, minus, jnp.floor(3 * length)[:, None] / 2)
    mutated = own + _reach(model, box, length) * (2 * spots - 1)
    changed = some_variables(box, coins, jnp.where(_WAY == "crossed", rate**3, rate / model.dim))

    children = choose(_WAY == "near", near, own + along * (x[other] - own))
    children = jnp.where(changed & (_WAY == "crossed")[:, None], crossed, children)
    children = jnp.where(changed & (_WAY == "mutated")[:, None], mutated, children)
    fresh = (_WAY == "fresh") | first | (children == own).all(1)
    children = choose(fresh, box.lower[None] + spots * box.width[None], children)
    return Brood(children, shares[parent] + along * (shares[other] - shares[parent]))


def some_variables(box: Window, coins: Array, rate: Array) -> Array:
    """For each row, every variable that is not fixed with its `rate`, and one of them always."""
    coins = jnp.where((box.width > 0)[None], coins, 1)
    return (coins < rate[:, None]) | (coins == coins.min(1, keepdims=True))


def _reach(model: Model, box: Window, lots: Array) -> Array:
    reach = (_FINEST_MUTATION ** (lots**2))[:, None] * box.width[None]
    if not model.has_whole:
        return reach
    least = jnp.where(model.layout.unordered, box.width, _WHOLE_MUTATION)
    return jnp.maximum(reach, jnp.where(model.integer, least, 0)[None])


def _neighbour(shares: Array, on_front: Array, i: Array, lot: Array) -> Array:
    """The nearest point of the front on a side drawn by lot; the wider a side, the likelier."""
    places = lax.iota(np.int32, len(on_front))
    distances = distances_by_side(shares, on_front & (places != i), i)
    gaps = distances.min(1)
    odds = jnp.cumsum(jnp.where(gaps < np.inf, gaps, 0))
    side = jnp.minimum(first_index(odds > lot * odds[-1]), len(gaps) - 1)
    return first_index(row(distances, side) == row(gaps, side))
