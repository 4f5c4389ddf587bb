"""Moves of one continuous variable at a time, which reach what no gradient leads to."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto import constants as const
from jcde.local.scaling import finite_box, origin
from jcde.model.model import Model
from jcde.operators.bounds import reflect

DRAWS = 3  # the random numbers of one move
DECADE_BATCHES = 4  # from zero and from x, each upwards and downwards


def at_random(
    model: Model, window: tuple[Array, Array], x: Array, least_reach: Array, draws: Array
) -> Array:
    """For each row of draws, x with one variable moved, by `least_reach` to 1 of its window."""
    variable, direction, reach = (draws[:, i, None] for i in range(DRAWS))
    lower, upper = (side[None] for side in window)
    move = ((2 * direction - 1) * least_reach**reach).astype(x.dtype) * (upper - lower)
    place = (variable.astype(np.float32) * jnp.float32(model.size)).astype(np.int32)
    picked = np.arange(model.dim, dtype=np.int32)[None] == place
    return jnp.where(picked, reflect(x[None] + move, lower, upper), x[None])


def log_spaced(model: Model, first: Array, last: Array, draw: Array) -> Array:
    """A chunk of rows that are evenly spread over the decades between these two."""
    shares = (np.arange(const.CHUNK, dtype=model.dtype)[:, None] + draw) / const.CHUNK
    return first * (last / first) ** shares


def inside(model: Model, x: Array) -> Array:
    lower, upper = finite_box(model)
    return jnp.fmin(jnp.fmax(x, lower[None]), upper[None])


def over_decades(
    model: Model, x: Array, variable: Array, length: Array, batch: Array, draw: Array
) -> Array:
    """x with one variable at all distances from zero or from its value, to one side a batch."""
    from_zero, upwards = batch < DECADE_BATCHES // 2, batch & 1 == 0
    base = jnp.where(from_zero, origin(model), x)
    above, below = model.upper - base, base - model.lower
    upwards = (below == 0) | (upwards & (above > 0))
    longest = jnp.minimum(
        jnp.where(upwards, above, below), jnp.where(from_zero, 1, const.LONGEST_PROBE) * length
    )
    shortest = jnp.where(from_zero, const.DEEPEST, const.SHORTEST_PROBE) * length
    steps = log_spaced(model, shortest[None], longest[None], draw)
    values = inside(model, base[None] + jnp.where(upwards[None], steps, -steps))
    return jnp.where(variable[None], values, x[None])
