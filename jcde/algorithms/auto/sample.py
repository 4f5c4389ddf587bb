"""The first points of a run, which show the scale of the variables, of f and of each constraint.

Where a range is wide, every other point lies near `x0` or zero, at distances of several decades.
The values then tell whether the box or those points have the problem's scale.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.auto import constants as const
from jcde.algorithms.auto.scaling import extent, spans_decades
from jcde.ledger import Ledger, tally
from jcde.local.scaling import WIDE, finite_box, origin
from jcde.model.model import Model
from jcde.modelling.bounds import is_unbounded
from jcde.points import Points, choose, row, rows, stacked

_PLACES = np.arange(const.SAMPLE_SIZE, dtype=np.int32)
_NEAR = _PLACES % 2 == 0


class Sample(NamedTuple):
    """What the first points showed.

    Attributes:
        unit: See `Scaling`.
        units: The typical size of each constraint, after that of f's distance from its best.
        has_plateau: Whether another point has the very f of the best.
        varies: Whether f, and then each constraint, had more than one value.
        fun: The f of the best.
        salt: The bits of `x0`, or 0 without one. They give a run from there a stream of its own.
    """

    unit: Array
    units: Array
    has_plateau: Array
    varies: Array
    fun: Array
    salt: Array


def salted(key: Array, salt: Array) -> Array:
    return jax.random.wrap_key_data(jax.random.key_data(key) ^ salt, impl=jax.random.key_impl(key))


def _salt(x: Array) -> Array:
    words = lax.bitcast_convert_type(x, np.uint32).ravel()
    return (words * np.arange(1, 2 * len(words), 2, dtype=np.uint32)).sum(dtype=np.uint32) | 1


class Hint(NamedTuple):
    """The user's start, and the size that it shows of each variable, or 0."""

    x: Array
    size: Array


def hint_from(ledger: Ledger, start: Points) -> tuple[Ledger, Hint]:
    """A number that is tiny beside the others may be a size, or a zero that was rounded.

    It is a size if halving it matters. Two evaluations tell, which only such a start costs.
    """
    model, size = ledger.model, jnp.abs(start.x)
    is_tiny = size <= np.finfo(model.dtype).eps ** const.TINY_START_EXPONENT * size.max()
    in_doubt = is_tiny & (size > 0) & (extent(model)[1] > WIDE) & model.continuous
    factors = jnp.stack([jnp.where(in_doubt, 0.5, 1), jnp.where(is_tiny, 1, 0.99)])
    x = jnp.clip(factors.astype(model.dtype) * start.x[None], model.lower[None], model.upper[None])
    ledger, probed = ledger.evaluate(x, in_doubt.any())
    by_tiny, by_others = jnp.abs(stacked(probed) - stacked(start)[None])
    matters = in_doubt.any() & jnp.any((by_others > 0) & (by_tiny > by_others / WIDE))
    return ledger, Hint(start.x, jnp.where(is_tiny & ~matters, 0, size))


def spread_points(
    model: Model, x0: Hint | None, shares: Array
) -> tuple[Array, Array, Array, Array]:
    """A point for each row of shares, the units, and which ranges span decades or have no end."""
    # The decades of the near points' distances, in an order that lets a few of them cover all.
    places = np.arange(len(shares))
    decade = (0.4 + (places // 2 + places % 2 * len(places) // 2) * (5**0.5 - 1) / 2) % 1
    least, most = extent(model)
    centre, unit, distances = origin(model), jnp.maximum(least, 1), 10 ** (6 * decade - 2)
    decades, endless = spans_decades(least, most), is_unbounded(model.lower, model.upper)
    wide = decades | (most > WIDE * unit)
    if x0 is not None:
        centre, distances = x0.x, 10 ** (4 * decade - 3)
        unit = jnp.where(x0.size > 0, x0.size, unit)
    near = ((places % 2 == 0)[:, None] & wide[None]) | endless[None]
    reach = jnp.minimum(
        distances.astype(model.dtype)[:, None] * unit[None], np.finfo(model.dtype).max / 4
    )
    reach, (lower, upper) = jnp.where(near, reach, np.inf), finite_box(model)
    low = jnp.maximum(lower[None], centre[None] - reach)
    high = jnp.minimum(upper[None], centre[None] + reach)
    over_decades = (jnp.sign(centre) * least)[None] * (most / least)[None] ** shares
    x = jnp.where(near & decades[None], over_decades, low + shares * (high - low))
    unit = jnp.where(wide | endless, jnp.where(decades, least, unit), 0)
    return jnp.clip(x, lower[None], upper[None]), unit, decades, endless


def draw_sample(key: Array, ledger: Ledger, seeds: Points) -> tuple[Ledger, Points, Sample]:
    """The user's own points and random ones, and what they show."""
    model, salt, x0 = ledger.model, jnp.uint32(0), None
    if len(seeds.x) > model.black_box:  # a black box's first call is among the seeds too
        (ledger, x0), salt = hint_from(ledger, row(seeds, 0)), _salt(seeds.x[0])
        key = salted(key, salt)
    shares = jax.random.uniform(key, (const.SAMPLE_SIZE, model.dim), model.dtype)
    x, unit, decades, endless = spread_points(model, x0, shares)
    seeded = len(seeds.x) > _PLACES
    wanted = (ledger.budget // const.SAMPLE_PARTS >= _PLACES) & ~seeded
    ledger, points = dataclasses.replace(ledger, is_sampling=True).evaluate(x, wanted)
    ledger = dataclasses.replace(ledger, is_sampling=False)
    if len(seeds.x):
        points = choose(seeded, rows(seeds, np.minimum(_PLACES, len(seeds.x) - 1)), points)

    # An infeasible point counts by its violation, unless one that fills the box is feasible.
    violation = jnp.where(_NEAR, np.inf, points.violation).min()
    measure = jnp.where(points.violation == 0, points.fun, np.inf)
    lead = tally(
        (points.violation < violation) | (measure < jnp.where(_NEAR, np.inf, measure).min())
    )
    unit = jnp.where(endless | (lead >= jnp.where(decades, 1, const.CLEAR_LEAD)), unit, 0)

    values, best = stacked(points), ledger.best
    sizes = jnp.abs(stacked(points._replace(fun=points.fun - best.fun)))
    usable = (sizes > 0) & (sizes < np.inf) & (_NEAR | ~jnp.any((unit > 0) & ~endless))[:, None]
    logs = jnp.where(usable, jnp.log(sizes), 0).sum(0)
    units = jnp.exp(logs / jnp.maximum(usable.astype(logs.dtype).sum(0), 1))
    varies = ((values != stacked(best)[None]) & jnp.isfinite(values)).any(0)
    sample = Sample(unit, units, tally(points.fun == best.fun) > 1, varies, best.fun, salt)
    return ledger, points, sample
