"""The children of a generation. Each row of the batch is always made in the same way."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.front.members import Members, Window
from jcde.algorithms.front.selection import distances_by_side
from jcde.backend.fusion import each
from jcde.model.model import Model
from jcde.operators.ranking import order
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

WIDEST = 5  # the first rows go into the widest gaps

_DRAWS = 6  # the random numbers of a child, besides two for each variable
_OFF_CENTRE = 0.3  # the part of a gap that children land in: exact halves would never even out
_FURTHEST_BEYOND = 2  # in distances to the neighbour
_FINEST_DIFFERENCE = 0.01  # of the distance between two members: about that of neighbours
_FINEST_MUTATION = 1e-3  # of the box; finer steps are left to differences and slopes
_WHOLE_MUTATION = 1.5  # the least reach of an integer variable, which mostly changes its value


class Brood(NamedTuple):
    """The children, and for each the place on the front that it is meant for, as `shares`."""

    x: Array
    aim: Array
    parent: Array


def breed(key: Array, model: Model, box: Window, members: Members, generation: Array) -> Brood:
    """Children of the members, the better ones more often. The first brood is all fresh."""
    x, shares = members.points.x, members.shares
    draws = uniform(key, (BROOD, _DRAWS + 2 * model.dim)).astype(model.dtype)
    rank, length, rate = (draws[:, i] for i in range(3))
    base, plus, minus = (x[(draws[:, i] * len(x)).astype(np.int32)] for i in range(3, _DRAWS))
    picks, positions = jnp.split(draws[:, _DRAWS:], 2, axis=1)
    neighbours, gaps = _neighbours(members, generation % shares.shape[1])
    # A gap that solves have not closed may be a true one, between two pieces of the front.
    widest = order(jnp.where(members.on_front, -gaps * 0.5**members.tries, 0))[:WIDEST]
    parent = jnp.concatenate(
        [widest.astype(np.int32), (rank[WIDEST:] ** 2 * len(x)).astype(np.int32)]
    )
    own, other = x[parent], neighbours[parent]

    along = jnp.where(_WAY == "beyond", -_FURTHEST_BEYOND * length**2, 0)
    along = jnp.where(_WAY == "between", 0.5 + _OFF_CENTRE * (length - 0.5), along)[:, None]
    near = rand_1(own, plus, minus, (_FINEST_DIFFERENCE**length)[:, None])
    # F = 0 copies coordinates, and F = 1 leads from one basin of a periodic function to another.
    crossed = rand_1(base, plus, minus, jnp.floor(3 * length)[:, None] / 2)
    mutated = own + _reach(model, box, length) * (2 * positions - 1)
    changed = some_variables(box, picks, jnp.where(_WAY == "crossed", rate**3, rate / model.dim))

    children = choose(_WAY == "near", near, own + along * (x[other] - own))
    children = jnp.where(changed & (_WAY == "crossed")[:, None], crossed, children)
    children = jnp.where(changed & (_WAY == "mutated")[:, None], mutated, children)
    fresh = (_WAY == "fresh") | (generation == 1) | (children == own).all(1)
    children = choose(fresh, box.lower[None] + positions * box.width[None], children)
    return Brood(children, shares[parent] + along * (shares[other] - shares[parent]), parent)


def some_variables(box: Window, picks: Array, rate: Array) -> Array:
    """For each row, every variable that is not fixed with its `rate`, and one of them always."""
    picks = jnp.where((box.width > 0)[None], picks, 1)
    return (picks < rate[:, None]) | (picks == picks.min(1, keepdims=True))


def _reach(model: Model, box: Window, draws: Array) -> Array:
    reach = (_FINEST_MUTATION ** (draws**2))[:, None] * box.width[None]
    if not model.has_integers:
        return reach
    least = jnp.where(model.layout.unordered, box.width, _WHOLE_MUTATION)
    return jnp.maximum(reach, jnp.where(model.integer, least, 0)[None])


def _neighbours(members: Members, side: Array) -> tuple[Array, Array]:
    """For each member, the nearest point of the front on the given side, and its distance.

    Where there is none, that is the member itself, at a distance of 0.
    """
    shares, places = members.shares.T, lax.iota(np.int32, len(members.on_front))

    def nearest(i: Array) -> tuple[Array, Array]:
        distances = row(distances_by_side(shares, members.on_front & (places != i), i), side)
        gap = distances.min()
        return jnp.where(gap < np.inf, first_index(distances == gap), i), jnp.where(
            gap < np.inf, gap, 0
        )

    return each(nearest)(places)
