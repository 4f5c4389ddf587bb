"""Evolution's trial points, and the F and CR that they are made with.

The adaptation, current-to-pbest mutation and the archive follow L-SHADE (Tanabe and Fukunaga,
2014).
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.auto import constants as const
from jcde.algorithms.auto import scaling
from jcde.algorithms.auto.evolution.rounds import Population
from jcde.model.model import Model
from jcde.points import choose, take

DRAWS = 8  # the random numbers of a trial, besides one for each variable
_RIGHT_ANGLE = 1.57  # a little less, so that its tangent is finite


def controls(draws: Array, memory: Array) -> tuple[Array, Array]:
    """F from a Cauchy and CR from a bell-shaped distribution, around a remembered pair."""
    means = take(memory, draws[0] * const.MEMORY)
    # Inverting only the positive part of the distribution spares a redraw.
    least = jnp.arctan(-1 / const.SCALE_SPREAD * means[:, 0])
    scale = means[:, 0] + const.SCALE_SPREAD * jnp.tan(least + draws[1] * (_RIGHT_ANGLE - least))
    rate = means[:, 1] + const.RATE_SPREAD * (draws[2] - draws[3])
    return jnp.clip(scale, const.LEAST_SCALE, 1), jnp.clip(rate, 0, 1)


def remember(memory: Array, scale: Array, rate: Array, weights: Array) -> Array:
    """The memory, with the means of the successful F and CR in place of its oldest pair."""
    sums = jnp.stack([scale**2, rate, scale, jnp.ones_like(rate)]) @ weights
    means = sums[:2] / sums[2:]
    return jnp.where(sums[2] > 0, jnp.concatenate([means[None], memory[:-1]]), memory)


def children_of(
    model: Model, population: Population, own: Array, scale: Array, rate: Array, draws: Array
) -> Array:
    """A trial point for each of the members `own`.

    At random, the mutant is current-to-pbest or rand/1, and the crossover binomial or a stretch.
    """
    x, size = population.members.x, population.size
    first, second, archived, leader, random, begin, stretch, base = (
        draws[:, i] for i in range(DRAWS)
    )

    def pick(draw: Array, count: Array | int) -> Array:
        return (draw * jnp.float32(count)).astype(np.int32)

    first = lax.rem(own + 1 + pick(first, size - 1), size)
    second = lax.rem(first + 1 + pick(second, size - 1), size)
    minus = choose(archived < const.EVEN_ODDS, take(population.archive, second), take(x, second))
    parent, leader = (
        take(x, own),
        take(x, leader * jnp.maximum(const.LEADERS * jnp.float32(size), 2)),
    )
    scale = scale.astype(model.dtype)[:, None]
    towards_leader = parent + scale * (leader - parent)
    base = choose(random < const.EVEN_ODDS, take(x, pick(base, size >> 1)), towards_leader)
    mutant = base + scale * (take(x, first) - minus)

    ahead = np.arange(model.dim, dtype=np.int32)[None] - pick(begin, model.size)[:, None]
    offset = jnp.where(ahead < 0, ahead + model.size, ahead)
    along = offset.astype(np.float32) / jnp.float32(model.size)
    crossing = choose(stretch < const.EVEN_ODDS, along, draws[:, DRAWS:])
    trial = jnp.where((crossing < rate[:, None]) | (offset == 0), mutant, parent)
    lower, upper = model.lower[None], model.upper[None]
    trial = jnp.where(trial < lower, (parent + lower) / 2, trial)
    return jnp.where(trial > upper, (parent + upper) / 2, trial)


def newcomers(
    model: Model, unit: Array, width: Array, x: Array, draws: Array, zooms: Array
) -> Array:
    """Random points; or if `zooms`, points at all scales around x."""
    draws = draws.astype(model.dtype)
    shares = draws[:, DRAWS:]
    reach = const.WIDEST_ZOOM * const.ZOOM_SPREAD ** draws[:, :1]
    around = x[None] + (2 * shares - 1) * reach * width[None]
    anywhere = jax.vmap(functools.partial(scaling.anywhere, model, unit, x))(draws[:, 0], shares)
    return jnp.where(zooms, around, anywhere)
