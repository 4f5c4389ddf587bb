"""Noise: how far the values stray from a smooth function, where derivatives are differences.

Third differences along a short line cancel the function and leave its noise, as in ECnoise (Moré
and Wild, 2011). Values that are cut to a few digits do not move on a short line, so it grows until
they do. It is measured at the best point, after the first solve and whenever it may have changed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto import constants as const
from jcde.algorithms.auto.coordinate_moves import inside
from jcde.algorithms.auto.findings import Purpose
from jcde.algorithms.auto.phase import Context, Proposal
from jcde.algorithms.auto.settings import Settings
from jcde.ledger import Ledger
from jcde.local.scaling import length_of
from jcde.local.state import Start
from jcde.operators.sampling import uniform
from jcde.points import Points, rows, stacked


class Noise(NamedTuple):
    """What is known of the noise, and the measurement under way.

    Attributes:
        noise: See `Scaling`, as for `relative_noise`.
        has_changed: Whether they are new, so that the best point needs a new solve.
        growths: How often the line has grown.
        unmoved: The values that have not moved on it yet.
        level: The noise of the others.
        rounds: The rounds at the end of the last measurement, or -1.
        fun: The best f then.
    """

    noise: Array
    relative_noise: Array
    has_changed: Array
    growths: Array
    unmoved: Array
    level: Array
    rounds: Array
    fun: Array


def init(settings: Settings, ledger: Ledger, sampled: Points) -> Noise:
    none, no = jnp.zeros_like(stacked(ledger.best)), jnp.bool(False)
    return Noise(none, none[0], no, jnp.int32(0), none > 0, none, jnp.int32(-1), ledger.best.fun)


def is_due(context: Context, own: Noise) -> Array | bool:
    if not context.settings.uses("local_solves"):
        return False
    gain = jnp.abs(own.fun - context.ledger.best.fun)
    moved = (own.relative_noise > 0) & (gain > const.NOISE_PROGRESS * own.noise[0])
    stale = (own.rounds != context.rounds) | (moved & ~context.population.drawn)
    has_solved = (context.ledger.record.stats["local_solves"] > 0) & context.model.continuous.any()
    return own.has_changed | (own.growths > 0) | (stale & has_solved)


def _spacing(own: Noise) -> Array:
    first = float(np.finfo(own.fun.dtype).eps) ** const.FIRST_SPACING_EXPONENT
    return first * const.SPACING_GROWTH ** own.growths.astype(own.fun.dtype)


def propose(key: Array, context: Context, own: Noise) -> tuple[Noise, Proposal]:
    """Evenly spaced points, in a random direction that leads away from the nearer bounds."""
    model, x = context.model, context.ledger.best.x
    length = jnp.where(model.continuous, length_of(model, context.sample.unit, jnp.abs(x)), 0)
    direction = (1 + uniform(key, (model.dim,)).astype(model.dtype)) / 2 * length
    direction = jnp.where(model.upper - x >= x - model.lower, direction, -direction)
    spacing = jnp.minimum(_spacing(own), const.WIDEST_SPACING)
    gap = jnp.minimum(const.LINE_GAP * spacing, const.WIDEST_GAP)
    along = gap + spacing * np.arange(const.NOISE_POINTS, dtype=x.dtype)
    return own._replace(has_changed=jnp.bool(False)), Proposal(
        inside(model, x[None] + along[:, None] * direction[None]),
        start=Start(x, const.START_RADIUS),
        solves=own.has_changed,
        purpose=Purpose.NEW_NOISE,
    )


def accept(key: Array, context: Context, own: Noise, points: Points) -> Noise:
    points, units = rows(points, slice(const.NOISE_POINTS)), context.sample.units
    values, eps = stacked(points), float(np.finfo(units.dtype).eps)
    unmoved = jnp.where(own.growths == 0, context.sample.varies, own.unmoved)
    moves = (jnp.diff(values, axis=0) != 0).sum(0, dtype=np.int32) >= const.FEWEST_CHANGES
    level = jnp.abs(jnp.diff(values, 3, axis=0)).mean(0) / 2  # about two standard deviations
    real = level > const.LEAST_NOISE * eps * (jnp.abs(values[0]) + units)
    real &= (level < const.MOST_NOISE * units) & (points.violation < np.inf).all()
    earlier = jnp.where(own.growths > 0, own.level, 0)
    level = jnp.where(unmoved, jnp.where(moves & real, level, 0), earlier)
    unmoved &= ~moves
    done = ~unmoved.any() | (_spacing(own) >= const.WIDEST_SPACING)

    old, new = own.relative_noise, jnp.where(level > 0, level / units, 0).max()
    changed = done & ((new > const.SAME_NOISE * old) | (const.SAME_NOISE * new < old))
    return Noise(
        *(jnp.where(changed, level, own.noise), jnp.where(changed, new, old), changed),
        *(jnp.where(done, 0, own.growths + 1), unmoved, level),
        *(context.rounds, context.ledger.best.fun),
    )
