"""Mutation and crossover. A crossover is a mask of the coordinates that the mutant supplies."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.backend.fusion import settle
from jcde.model.model import Model
from jcde.operators.bounds import reflect, reflect_once
from jcde.operators.sampling import distinct_indices, indices, uniform
from jcde.points import take


def rand_1(base: Array, plus: Array, minus: Array, scale: Any) -> Array:
    """The mutant x_a + F (x_b − x_c)."""
    return settle(base + scale * (plus - minus))  # fused with what follows, it is not vectorised


def binomial_crossover(key: Array, shape: tuple[int, ...], rate: Any) -> Array:
    """Along the last axis, each coordinate with probability `rate`, and one of them always."""
    coin_key, forced_key = jax.random.split(key)
    forced = indices(forced_key, (*shape[:-1], 1), shape[-1])
    lots = settle(uniform(coin_key, (math.prod(shape),)))  # one flat row is vectorised best
    coins = lots.reshape(shape) < jnp.asarray(rate, np.float32)
    return coins | (jnp.arange(shape[-1], dtype=np.uint32) == forced)


def exponential_crossover(key: Array, shape: tuple[int, ...], rate: float) -> Array:
    """Along the last axis, one wrapping stretch that goes on with probability `rate`."""
    start_key, length_key = jax.random.split(key)
    dim, per_member = shape[-1], (*shape[:-1], 1)
    offset = jnp.arange(dim, dtype=np.int32) - indices(start_key, per_member, dim).astype(np.int32)
    offset = jnp.where(offset < 0, offset + dim, offset)
    # The stretch reaches offset k with probability rate^k, so one number decides its length.
    decay = np.float32(np.log(max(rate, 1e-30)))
    return offset.astype(np.float32) * decay >= jnp.log1p(-uniform(length_key, per_member))


def rand_1_bin_draws(key: Array, shape: tuple[int, ...], rate: float) -> Any:
    """Each member's three donors and its crossover, for a population of this shape."""
    donor_key, crossover_key = jax.random.split(key)
    return (
        distinct_indices(donor_key, jnp.arange(shape[0]), [shape[0]] * 3),
        binomial_crossover(crossover_key, shape, rate),
    )


def rand_1_children(model: Model, members: Array, parents: Array, draws: Any, scale: Any) -> Array:
    """A child inside the box for each row of `parents`, from its donors and its crossover."""
    donors, crossed = draws
    a, b, c = (take(members, places) for places in donors)
    mended = reflect_once if isinstance(scale, float) and scale < 1 and len(a) > 1 else reflect
    return mended(jnp.where(crossed, rand_1(a, b, c, scale), parents), model.lower, model.upper)
