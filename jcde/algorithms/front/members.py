"""The population of a front's search, and the part of the box that it looks at."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.front.selection import Scale
from jcde.model.model import Model
from jcde.modelling.bounds import is_unbounded
from jcde.operators.dominance import objectives
from jcde.points import Points

# A variable without bounds is sought within so many times its size, which covers a change of sign.
_REACH = 3


class Members(NamedTuple):
    """The population, best first.

    Attributes:
        on_front: Which points are feasible and undominated.
        precision: The gain at which the local solve that gave each point ended; infinite if none.
        tries: The solves that each point has sent into a gap beside it.
    """

    points: Points
    on_front: Array
    precision: Array
    tries: Array
    scale: Scale

    @classmethod
    def unranked(cls, points: Points) -> "Members":
        ones = jnp.ones(objectives(points).shape[1], points.fun.dtype)
        nowhere = jnp.zeros(len(points.x), bool)
        zeros = jnp.zeros_like(points.fun)
        return cls(points, nowhere, zeros + np.inf, zeros, Scale(0 * ones, ones))

    @property
    def shares(self) -> Array:
        """The objectives in the front's own units; infinite for a point that failed."""
        finite = (self.points.violation < np.inf)[:, None]
        return jnp.where(finite, self.scale.of(objectives(self.points)), np.inf)


class Window(NamedTuple):
    """A finite box: the problem's own where it has one, and else one around the front."""

    lower: Array
    upper: Array

    @property
    def width(self) -> Array:
        return self.upper - self.lower


def window(model: Model, members: Members, unit: Array) -> Window:
    """`unit` is the least size of a variable without bounds."""
    x, origin = members.points.x, jnp.clip(0, model.lower, model.upper)
    leads = np.arange(len(x)) == 0
    weights = (members.on_front | (leads & (members.points.violation < np.inf))).astype(x.dtype)
    weights /= jnp.maximum(weights.sum(), 1)
    centre = origin + weights @ (x - origin[None])
    reach = _REACH * jnp.maximum(weights @ jnp.abs(x), jnp.maximum(unit, jnp.abs(origin)))
    is_open = is_unbounded(model.lower, model.upper)
    largest = np.finfo(x.dtype).max / 4  # so that widths and differences stay finite
    lower, upper = (jnp.clip(centre + side, -largest, largest) for side in (-reach, reach))
    return Window(
        jnp.where(is_open, jnp.maximum(lower, model.lower), model.lower),
        jnp.where(is_open, jnp.minimum(upper, model.upper), model.upper),
    )


def inside(model: Model, x: Array) -> Array:
    """The nearest finite rows in the box. Fronts often lie on a bound, so this does not reflect."""
    largest = np.finfo(x.dtype).max
    lower, upper = jnp.maximum(model.lower, -largest), jnp.minimum(model.upper, largest)
    return jnp.fmin(jnp.fmax(x, lower[None]), upper[None])
