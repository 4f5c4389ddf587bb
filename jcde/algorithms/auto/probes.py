"""Probes: lines of points through the best one, which reach what no slope leads to."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto.region import window
from jcde.algorithms.auto.rounds import BATCH
from jcde.evaluation.model import Model
from jcde.local.scale import finite_box, origin

PARTS = 4  # the batches of one variable's line
_INWARD, _OUTWARD = 1e-10, 1e4  # how far the whole point is scaled
# How far one variable goes: towards zero, and by the shortest and the longest step, per its size.
_DEEPEST, _SHORTEST, _LONGEST = 1e-14, 1e-6, 1e24


def _evenly(model: Model, lot: Array) -> Array:
    return (np.arange(BATCH, dtype=model.dtype)[:, None] + lot) / BATCH


def _inside(model: Model, x: Array) -> Array:
    lower, upper = finite_box(model)
    return jnp.fmin(jnp.fmax(x, lower[None]), upper[None])


def scaled(model: Model, unit: Array, x: Array, lot: Array) -> Array:
    """The point x at other orders of magnitude. Only a wide range has room for greater ones."""
    most, zero = jnp.where((unit > 0).any(), _OUTWARD, 1).astype(x.dtype), origin(model)
    factors = _INWARD * (most / _INWARD) ** _evenly(model, lot)
    return _inside(model, zero[None] + factors * (x - zero)[None])


def over_decades(model: Model, x: Array, length: Array, part: Array, lot: Array) -> Array:
    """Values for each variable at all distances from zero, or from x; to one side a part."""
    from_zero, upwards = part < PARTS // 2, part & 1 == 0
    base = jnp.where(from_zero, origin(model), x)
    above, below = model.upper - base, base - model.lower
    upwards = (below == 0) | (upwards & (above > 0))
    longest = jnp.minimum(
        jnp.where(upwards, above, below), jnp.where(from_zero, 1, _LONGEST) * length
    )
    shortest = jnp.where(from_zero, _DEEPEST, _SHORTEST) * length
    steps = shortest[None] * (longest / shortest)[None] ** _evenly(model, lot)
    return _inside(model, base[None] + jnp.where(upwards[None], steps, -steps))


def across(model: Model, unit: Array, x: Array, part: Array, lot: Array) -> Array:
    """Values for each variable that, with the other parts', are evenly spread over its window."""
    low, high = window(model, unit, x, jnp.zeros_like(lot))
    shares = _evenly(model, (part.astype(x.dtype) + lot) / PARTS)
    return _inside(model, low[None] + shares * (high - low)[None])
