"""Speciation: clusters around the best members (Li, 2004, as Bu, Luo and Zhu use it)."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.fusion import each
from jcde.ledger import tally
from jcde.operators.wide import repeat
from jcde.points import first_index, row


def species_radius(lower: Array, upper: Array, count: int) -> Array:
    """The radius at which `count` balls have the volume of the box, without its fixed variables."""
    free = lower < upper
    dim = jnp.maximum(tally(free), 1)
    log_gammas = np.array([math.lgamma(n / 2 + 1) for n in range(len(lower) + 1)], lower.dtype)
    log_volume = jnp.log(jnp.where(free, upper - lower, 1)).sum()
    log_power = row(log_gammas, dim) + log_volume - math.log(count)
    return jnp.exp(log_power / dim.astype(lower.dtype)) / math.sqrt(math.pi)


def speciate(x: Array, radius: Array) -> Array:
    """For each row of x, best first, the index of the seed of its species.

    A row joins the first seed that is nearer than the radius, or else is a seed itself.
    """
    size = len(x)
    places = lax.iota(np.int32, size)

    def found_next(seeds: Array) -> Array:
        alone = seeds == size
        seed = first_index(alone)
        near = each(lambda offset: jnp.sum((offset / radius) ** 2) < 1)(x - row(x, seed))
        return jnp.where(alone & (near | (places == seed)), seed, seeds)

    return repeat(size, lambda seeds: seeds.max() == size, found_next, jnp.full_like(places, size))


def shortfall(seeds: Array, feasible: Array, share: Array) -> Array:
    """The first infeasible members of each species, as many as it lacks to that feasible share."""
    places = lax.iota(np.int32, len(seeds))

    def is_needed(place: Array, seed: Array) -> Array:
        mates = seeds == seed
        expected = jnp.floor(tally(mates).astype(share.dtype) * share + 0.5).astype(np.int32)
        return tally(mates & (feasible | (places < place))) < expected

    return ~feasible & each(is_needed)(places, seeds)
