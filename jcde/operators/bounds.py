"""Bringing a point back into the box."""

import jax.numpy as jnp
from jax import Array, lax

from jcde.backend.fusion import settle
from jcde.backend.tracing import on_cpu


def reflect(x: Array, lower: Array, upper: Array) -> Array:
    """A coordinate that passes a bound by d lands d mod (upper − lower) inside that bound."""
    if jnp.shape(x)[:-1] != (1,) or not on_cpu():
        return _reflect(x, lower, upper)
    x = settle(x)  # a single point is mostly inside, so a branch saves the work
    is_inside = ((x >= lower) & (x <= upper)).all()
    return lax.cond(is_inside, lambda x: x, lambda x: _reflect(x, lower, upper).astype(x.dtype), x)


def reflect_once(x: Array, lower: Array, upper: Array) -> Array:
    """What `reflect` gives if no coordinate is more than one width outside, without dividing."""
    is_below = x < lower
    beyond = jnp.where(is_below, lower - x, x - upper)
    inside = jnp.where(beyond < upper - lower, beyond, 0)
    return jnp.where(is_below, lower + inside, jnp.where(x > upper, upper - inside, x))


def _reflect(x: Array, lower: Array, upper: Array) -> Array:
    width = upper - lower
    beyond = jnp.maximum(lower - x, x - upper)
    inside = beyond - width * jnp.floor(beyond / width)
    x = jnp.where(x < lower, lower + inside, jnp.where(x > upper, upper - inside, x))
    # Written so that the NaN of a fixed variable, 0 / 0, also ends on the bound.
    return jnp.where(x >= lower, jnp.where(x <= upper, x, upper), lower)
