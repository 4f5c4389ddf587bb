"""The first points of a run, which show the scale of the variables, of f and of each constraint.

Where a range is wide, every other point lies near `x0` or zero, at distances of several decades.
The values then tell whether the box or those points have the problem's scale.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.auto.region import extent, spans_decades
from jcde.evaluation.model import Model
from jcde.ledger import Ledger, tally
from jcde.local.scale import WIDE, finite_box, origin
from jcde.local.slopes import stacked
from jcde.points import Points, choose, rows

SAMPLE_SIZE = 32  # enough for an order of magnitude, and for starts that are far apart
_BUDGET_PARTS = 8  # of a tiny budget the sample takes one, which leaves the rest to a solve
_ENDLESS = 1e30  # a bound from here on stands for none, so no point is drawn out to it
_CLEAR_LEAD = 4  # so many near points beat all the others by chance in one sample of twenty

_PLACES = np.arange(SAMPLE_SIZE, dtype=np.int32)
_NEAR = _PLACES % 2 == 0
# The decades of the near points' distances, in an order that lets a few of them cover all.
_SHARES = (0.4 + (_PLACES // 2 + _PLACES % 2 * SAMPLE_SIZE // 2) * (5**0.5 - 1) / 2) % 1
_AROUND_ZERO, _AROUND_X0 = 10 ** (6 * _SHARES - 2), 10 ** (4 * _SHARES - 3)


class Sample(NamedTuple):
    """What the first points showed.

    Attributes:
        units: The typical size of each constraint, after that of f's distance from its best.
        has_plateau: Whether another point has the very f of the best.
        varies: Whether f, and then each constraint, had more than one value.
        fun: The f of the best.
        salt: The bits of `x0`, or 0 without one. They give a run from there a stream of its own.
    """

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


def _draw(key: Array, model: Model, x0: Array | None) -> tuple[Array, Array, Array, Array]:
    """The points; each wide variable's unit; which span decades; and which have no end."""
    least, most = extent(model)
    centre, unit, distances = origin(model), jnp.maximum(least, 1), _AROUND_ZERO
    decades, endless = spans_decades(least, most), most >= _ENDLESS * unit
    endless |= most == np.inf
    wide = decades | (most > WIDE * unit)
    if x0 is not None:
        size = jnp.abs(x0)
        centre, distances = x0, _AROUND_X0
        unit = jnp.where(size > np.finfo(model.dtype).eps * size.max(), size, unit)
    near = (_NEAR[:, None] & wide[None]) | endless[None]
    reach = jnp.minimum(
        distances.astype(model.dtype)[:, None] * unit[None], np.finfo(model.dtype).max / 4
    )
    reach, (lower, upper) = jnp.where(near, reach, np.inf), finite_box(model)
    low = jnp.maximum(lower[None], centre[None] - reach)
    high = jnp.minimum(upper[None], centre[None] + reach)
    shares = jax.random.uniform(key, low.shape, model.dtype)
    over_decades = (jnp.sign(centre) * least)[None] * (most / least)[None] ** shares
    x = jnp.where(near & decades[None], over_decades, low + shares * (high - low))
    unit = jnp.where(wide | endless, jnp.where(decades, least, unit), 0)
    return jnp.clip(x, lower[None], upper[None]), unit, decades, endless


def draw_sample(key: Array, ledger: Ledger, seeds: Points) -> tuple[Ledger, Points, Sample, Array]:
    """The user's own points and random ones, what they show, and the variables' `Gauge.unit`."""
    model, salt, x0 = ledger.model, jnp.uint32(0), None
    if len(seeds.x) > model.black_box:  # a black box's first call is among the seeds too
        x0, salt = seeds.x[0], _salt(seeds.x[0])
        key = salted(key, salt)
    x, unit, decades, endless = _draw(key, model, x0)
    seeded = len(seeds.x) > _PLACES
    ledger, points = ledger.evaluate(x, (ledger.budget // _BUDGET_PARTS >= _PLACES) & ~seeded)
    if len(seeds.x):
        points = choose(seeded, rows(seeds, np.minimum(_PLACES, len(seeds.x) - 1)), points)

    # An infeasible point counts by its violation, unless one that fills the box is feasible.
    violation = jnp.where(_NEAR, np.inf, points.violation).min()
    measure = jnp.where(points.violation == 0, points.fun, np.inf)
    lead = tally(
        (points.violation < violation) | (measure < jnp.where(_NEAR, np.inf, measure).min())
    )
    unit = jnp.where(endless | (lead >= jnp.where(decades, 1, _CLEAR_LEAD)), unit, 0)

    values, best = stacked(points), ledger.best
    sizes = jnp.abs(stacked(points._replace(fun=points.fun - best.fun)))
    usable = (sizes > 0) & (sizes < np.inf) & (_NEAR | ~jnp.any((unit > 0) & ~endless))[:, None]
    logs = jnp.where(usable, jnp.log(sizes), 0).sum(0)
    units = jnp.exp(logs / jnp.maximum(usable.astype(logs.dtype).sum(0), 1))
    varies = ((values != stacked(best)[None]) & (points.violation < np.inf)[:, None]).any(0)
    sample = Sample(units, tally(points.fun == best.fun) > 1, varies, best.fun, salt)
    return ledger, points, sample, unit
