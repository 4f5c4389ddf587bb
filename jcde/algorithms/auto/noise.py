"""Noise: how far the values stray from a smooth function, where slopes are differences.

Third differences along a short line cancel the function and leave its noise, as in ECnoise (Moré
and Wild, 2011). Values that are cut to a few digits do not move on a short line, so it grows until
they do. It is measured at the best point, after the first solve and whenever it may have changed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto import evidence
from jcde.algorithms.auto.settings import Settings
from jcde.algorithms.auto.strategy import Shared, to_beat, with_solve
from jcde.ledger import Ledger
from jcde.local.scale import finite_box, length_of
from jcde.local.slopes import stacked
from jcde.local.sqp import Start
from jcde.operators.sampling import uniform
from jcde.points import Points, choose

_POINTS, _FEWEST_CHANGES = 8, 3  # on a line: five third differences, and enough steps to show one
_FIRST_SPACING = 0.45  # a power of epsilon, at which a smooth third difference is lost in rounding
_GROWTH, _WIDEST_SPACING = 30.0, 0.04  # the widest line still fits in half of the box
_GAP, _WIDEST_GAP = 20, 0.1  # the line begins so far from the best point, which may lie at a kink
_ROUNDINGS = 100  # less is the rounding that a solve expects anyway
_COARSEST = 0.02  # of a value's typical size; more is the shape of the function, such as stairs
_CHANGE = 4  # two estimates of one noise differ by less
_PROGRESS = 1000  # noises: after such a gain, the values may have other sizes and other noise
_RADIUS = 0.1  # as for a first solve, since the last may have seen only noise


class Noise(NamedTuple):
    """A measurement under way.

    Attributes:
        rung: How often the line has grown.
        pending: The values that have not moved yet.
        level: The noise of the others.
        rounds: The rounds at the end of the last measurement, or -1.
        fun: The best f then.
    """

    rung: Array
    pending: Array
    level: Array
    rounds: Array
    fun: Array


def init(ledger: Ledger, sampled: Points) -> Noise:
    level = jnp.zeros(1 + sampled.g.shape[1] + sampled.h.shape[1], ledger.model.dtype)
    return Noise(jnp.int32(0), jnp.zeros(len(level), bool), level, jnp.int32(-1), ledger.best.fun)


def is_due(settings: Settings, ledger: Ledger, shared: Shared, own: Noise) -> Array | bool:
    model, stats, gauge = ledger.model, ledger.record.stats, shared.gauge
    if not settings.uses("local_solves"):
        return False
    moved = (gauge.grain > 0) & (jnp.abs(own.fun - ledger.best.fun) > _PROGRESS * gauge.noise[0])
    stale = (own.rounds != stats["rounds"]) | (moved & ~shared.population.drawn)
    return (own.rung > 0) | (stale & (stats["local_solves"] > 0) & model.continuous.any())


def step(
    settings: Settings, key: Array, ledger: Ledger, shared: Shared, own: Noise
) -> tuple[Ledger, Shared, Noise]:
    model, gauge, sample = ledger.model, shared.gauge, shared.sample
    eps = float(np.finfo(model.dtype).eps)
    spacing = eps**_FIRST_SPACING * _GROWTH ** own.rung.astype(model.dtype)
    line = _line(key, ledger, shared, jnp.minimum(spacing, _WIDEST_SPACING))
    threshold = to_beat(settings, ledger, shared)
    ledger, points = ledger.evaluate(line, doubtful=lambda new: new.fun > threshold)

    values = stacked(points)
    pending = jnp.where(own.rung == 0, sample.varies, own.pending)
    moves = (jnp.diff(values, axis=0) != 0).sum(0, dtype=np.int32) >= _FEWEST_CHANGES
    level = jnp.abs(jnp.diff(values, 3, axis=0)).mean(0) / 2  # about two standard deviations
    real = level > _ROUNDINGS * eps * (jnp.abs(values[0]) + sample.units)
    real &= (level < _COARSEST * sample.units) & (points.violation < np.inf).all()
    level = jnp.where(
        pending, jnp.where(moves & real, level, 0), jnp.where(own.rung > 0, own.level, 0)
    )
    pending &= ~moves
    done = ~pending.any() | (spacing >= _WIDEST_SPACING)

    grain = jnp.where(level > 0, level / sample.units, 0).max()
    changed = done & ((grain > _CHANGE * gauge.grain) | (_CHANGE * grain < gauge.grain))
    gauge, seen = gauge._replace(noise=level, grain=grain), evidence.reopened(shared.evidence)
    anew = shared._replace(gauge=gauge, evidence=seen)
    anew = with_solve(settings, ledger, anew, Start(ledger.best.x, _RADIUS, False, False))
    rung = jnp.where(done, 0, own.rung + 1)
    own = Noise(rung, pending, level, ledger.record.stats["rounds"], ledger.best.fun)
    return ledger, choose(changed, anew, shared), own


def _line(key: Array, ledger: Ledger, shared: Shared, spacing: Array) -> Array:
    """Evenly spaced points, in a random direction that leads away from the nearer bounds."""
    model, x = ledger.model, ledger.best.x
    length = jnp.where(model.continuous, length_of(model, shared.gauge.unit, jnp.abs(x)), 0)
    direction = (1 + uniform(key, (model.dim,)).astype(model.dtype)) / 2 * length
    direction = jnp.where(model.upper - x >= x - model.lower, direction, -direction)
    along = jnp.minimum(_GAP * spacing, _WIDEST_GAP) + spacing * np.arange(_POINTS, dtype=x.dtype)
    lower, upper = finite_box(model)
    return jnp.clip(x[None] + along[:, None] * direction[None], lower[None], upper[None])
