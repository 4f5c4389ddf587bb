"""The lengths and the noise by which a local solve measures."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.model.model import Model

WIDE = 1e4  # a range that is so many times its small numbers may say nothing of the answer's size
SPAN = 10  # such a variable is measured by so many times its size: a change of sign is a short way


class Scaling(NamedTuple):
    """What is known of a problem's scales, besides its box.

    Attributes:
        unit: 0 for a variable that is measured by its box. Any other is measured by its own size,
            but by no less than this.
        noise: The error of each value, where it is more than rounding.
        relative_noise: The greatest of those errors, as a share of its value's typical size.
    """

    unit: Array
    noise: Array
    relative_noise: Array


def noiseless(model: Model, unit: Any = 0) -> Scaling:
    noise = jnp.zeros(1 + model.n_inequalities + model.n_equalities, model.dtype)
    return Scaling(jnp.full(model.dim, unit, model.dtype), noise, jnp.zeros((), model.dtype))


def origin(model: Model) -> Array:
    """The point of the box that is nearest to zero."""
    return jnp.maximum(jnp.minimum(model.upper, 0), model.lower)


def finite_box(model: Model) -> tuple[Array, Array]:
    """The bounds, with the largest float for an infinite one."""
    largest = np.finfo(model.dtype).max
    return jnp.maximum(model.lower, -largest), jnp.minimum(model.upper, largest)


def length_of(model: Model, unit: Array, size: Array) -> Array:
    """The length that each variable is measured by, where it has the given size. It is finite."""
    own = jnp.minimum(SPAN * jnp.maximum(size, unit), np.finfo(model.dtype).max / SPAN)
    return jnp.minimum(model.upper - model.lower, jnp.where(unit > 0, own, np.inf))
