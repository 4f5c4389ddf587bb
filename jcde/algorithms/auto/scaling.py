"""Where Auto looks. That is the box, unless a range is too wide to say where the answer lies.

Such a variable has a `unit` above 0, and is searched in a window that follows the best point.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto import constants as const
from jcde.local.scaling import SPAN, WIDE, finite_box, length_of
from jcde.model.model import Model
from jcde.modelling.bounds import is_unbounded


def extent(model: Model) -> tuple[Array, Array]:
    """The least and the greatest size that each variable can have."""
    return (
        jnp.maximum(jnp.maximum(model.lower, -model.upper), 0),
        jnp.maximum(model.upper, -model.lower),
    )


def spans_decades(least: Array, most: Array) -> Array:
    """Whether the bounds have one sign and are orders of magnitude apart."""
    return (least > 0) & (most > WIDE * least) & ~is_unbounded(least, most)


def sizes(unit: Array, x: Array, draw: Array) -> Array:
    """The size of each variable near x: its own at a draw of 0, and beyond the largest at 1.

    A variable that is near zero shows no size, and is often of the same kind as the others.
    """
    own = jnp.where(unit > 0, jnp.maximum(jnp.abs(x), unit), 0)
    return own ** (1 - draw) * own.max() ** draw * const.WINDOW_STRETCH**draw


def window(model: Model, unit: Array, x: Array, draw: Array) -> tuple[Array, Array]:
    """The corners of a finite part of the box around x."""
    reach = jnp.minimum(SPAN / 2 * sizes(unit, x, draw), np.finfo(model.dtype).max / SPAN)
    reach, (lower, upper) = jnp.where(unit > 0, reach, np.inf), finite_box(model)
    return jnp.maximum(lower, x - reach), jnp.minimum(upper, x + reach)


def anywhere(model: Model, unit: Array, x: Array, draw: Array, shares: Array) -> Array:
    """A random point of a window around x, or at random one that is even over a range's decades."""
    low, high = window(model, unit, x, draw)
    drawn = jnp.minimum(low + shares * (high - low), high)
    least, most = extent(model)
    over_decades = jnp.sign(x) * least * (most / least) ** shares
    spread = (unit > 0) & spans_decades(least, most) & (draw < const.DECADES_RATE)
    return jnp.clip(jnp.where(spread, over_decades, drawn), model.lower, model.upper)


def first_scale(model: Model, unit: Array, x: Array, draw: Array) -> Array:
    """The lengths with which a local solve begins at x. Too long does less harm than too short."""
    return length_of(model, unit, sizes(unit, x, draw))
