"""Evolution's trial points, and the F and CR that they are made with.

The adaptation, current-to-pbest mutation and the archive follow L-SHADE (Tanabe and Fukunaga,
2014).
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.auto import region
from jcde.algorithms.auto.rounds import MEMORY, Population
from jcde.evaluation.model import Model
from jcde.points import choose, take

LOTS = 8  # the random numbers of a trial, besides one for each variable
FIRST_CONTROLS = np.array([0.5, 0.8], np.float32)  # F, and a CR that suits coupled variables
EVEN_ODDS = 0.5  # where two ways suit different problems, and nothing tells which

_SCALE_SPREAD = 0.1  # of F's Cauchy distribution, as in L-SHADE
_RIGHT_ANGLE = 1.57  # a little less, so that its tangent is finite
_LEAST_SCALE = 0.01  # a smaller F would only copy the parent
_RATE_SPREAD = 0.25  # of CR's triangle, which then has L-SHADE's deviation of 0.1
_LEADERS = 0.2  # the p of pbest, the greatest that SHADE uses
# A zoom covers the scales from a basin's down to near the rounding of x, as shares of the width.
_WIDEST_ZOOM, _ZOOM_SPREAD = 1e-2, 1e-10


def controls(draws: Array, memory: Array) -> tuple[Array, Array]:
    """F from a Cauchy and CR from a bell-shaped distribution, around a remembered pair."""
    means = take(memory, draws[0] * MEMORY)
    # Inverting only the positive part of the distribution spares a redraw.
    least = jnp.arctan(-1 / _SCALE_SPREAD * means[:, 0])
    scale = means[:, 0] + _SCALE_SPREAD * jnp.tan(least + draws[1] * (_RIGHT_ANGLE - least))
    rate = means[:, 1] + _RATE_SPREAD * (draws[2] - draws[3])
    return jnp.clip(scale, _LEAST_SCALE, 1), jnp.clip(rate, 0, 1)


def remember(memory: Array, scale: Array, rate: Array, weights: Array) -> Array:
    """The memory, with the means of the successful F and CR in place of its oldest pair."""
    sums = jnp.stack([scale**2, rate, scale, jnp.ones_like(rate)]) @ weights
    means = sums[:2] / sums[2:]
    return jnp.where(sums[2] > 0, jnp.concatenate([means[None], memory[:-1]]), memory)


def children_of(
    model: Model, population: Population, own: Array, scale: Array, rate: Array, lots: Array
) -> Array:
    """A trial point for each of the members `own`.

    By lot, the mutant is current-to-pbest or rand/1, and the crossover binomial or a stretch.
    """
    x, size = population.members.x, population.size
    first, second, archived, leader, random, begin, stretch, base = (
        lots[:, i] for i in range(LOTS)
    )

    def pick(draw: Array, count: Array | int) -> Array:
        return (draw * jnp.float32(count)).astype(np.int32)

    first = lax.rem(own + 1 + pick(first, size - 1), size)
    second = lax.rem(first + 1 + pick(second, size - 1), size)
    minus = choose(archived < EVEN_ODDS, take(population.archive, second), take(x, second))
    parent, leader = take(x, own), take(x, leader * jnp.maximum(_LEADERS * jnp.float32(size), 2))
    scale = scale.astype(model.dtype)[:, None]
    towards_leader = parent + scale * (leader - parent)
    base = choose(random < EVEN_ODDS, take(x, pick(base, size >> 1)), towards_leader)
    mutant = base + scale * (take(x, first) - minus)

    ahead = np.arange(model.dim, dtype=np.int32)[None] - pick(begin, model.size)[:, None]
    offset = jnp.where(ahead < 0, ahead + model.size, ahead)
    along = offset.astype(np.float32) / jnp.float32(model.size)
    coins = choose(stretch < EVEN_ODDS, along, lots[:, LOTS:])
    trial = jnp.where((coins < rate[:, None]) | (offset == 0), mutant, parent)
    lower, upper = model.lower[None], model.upper[None]
    trial = jnp.where(trial < lower, (parent + lower) / 2, trial)
    return jnp.where(trial > upper, (parent + upper) / 2, trial)


def newcomers(
    model: Model, unit: Array, width: Array, x: Array, lots: Array, zooms: Array
) -> Array:
    """Random points; or if `zooms`, points at all scales around x."""
    lots = lots.astype(model.dtype)
    spots = lots[:, LOTS:]
    reach = _WIDEST_ZOOM * _ZOOM_SPREAD ** lots[:, :1]
    around = x[None] + (2 * spots - 1) * reach * width[None]
    anywhere = jax.vmap(functools.partial(region.anywhere, model, unit, x))(lots[:, 0], spots)
    return jnp.where(zooms, around, anywhere)
