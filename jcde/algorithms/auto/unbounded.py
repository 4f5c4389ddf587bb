"""Unboundedness detection: a search that runs far out gets a new scale, or ends if f has no end.

Only the end of the floats tells a far optimum from none, so that is where the verdict falls. An f
that tends to a limit gains less with each decade, and one that is unbounded does not.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto import constants as const
from jcde.algorithms.auto.findings import Purpose
from jcde.algorithms.auto.phase import Context, Proposal
from jcde.algorithms.auto.settings import Settings
from jcde.ledger import Ledger
from jcde.local.state import Start
from jcde.points import Points, choose
from jcde.status import Status


class Growth(NamedTuple):
    """The largest variable and f at the last turn, and f's fall per e-fold growth before it."""

    size: Array
    fun: Array
    rate: Array


def init(settings: Settings, ledger: Ledger, sampled: Points) -> Growth:
    best = ledger.best
    return Growth(jnp.maximum(jnp.abs(best.x).max(), 1), best.fun, jnp.zeros_like(best.fun))


def _signs(context: Context, own: Growth) -> tuple[Array, Array, Array]:
    """Whether the solve has outgrown its scale, the best point its last size, or f the floats."""
    limits, solve, best = np.finfo(context.model.dtype), context.solve, context.ledger.best
    growth, wide = float(limits.eps) ** const.OUTGROWN_EXPONENT, context.sample.unit > 0
    outgrown = wide & (jnp.abs(solve.point.x) > growth * solve.scale) & (solve.scale > 0)
    return (
        solve.is_busy & outgrown.any(),
        ~solve.is_busy & jnp.any(wide & (jnp.abs(best.x) > growth * own.size)),
        (best.fun < -(float(limits.max) ** const.ABYSS)) & (own.fun > best.fun) & wide.any(),
    )


def is_due(context: Context, own: Growth) -> Array:
    solve, best, fun = _signs(context, own)
    return solve | best | fun


def propose(key: Array, context: Context, own: Growth) -> tuple[Growth, Proposal]:
    model, solve, best, sample = context.model, context.solve, context.ledger.best, context.sample
    of_solve, _, overflows = _signs(context, own)
    point, largest = choose(of_solve, solve.point, best), float(np.finfo(model.dtype).max)
    size = jnp.abs(point.x).max()
    rate = jnp.where(size > own.size, (own.fun - point.fun) / jnp.log(size / own.size), 0)

    free = jnp.where(point.x > 0, model.upper, -model.lower) > largest**const.ABYSS
    beyond = jnp.abs(point.x) > largest**const.HORIZON * jnp.maximum(sample.unit, 1)
    falls = (own.rate > 0) & (rate >= const.STEADY_FALL * own.rate)
    # An iterate so far out may meet its constraints only to their rounding. That counts only if
    # truly feasible points have shown the same fall, and no other constraint lies ahead.
    holds = jnp.all(solve.merit.excess(solve.values) <= const.FAR_MARGINS * solve.merit.margin)
    holds &= best.fun < jnp.minimum(sample.fun, 0) - const.FEASIBLE_FALL * sample.units[0]
    outwards = solve.jacobian.matrix @ jnp.where(solve.scale > 0, point.x / solve.scale, 0)
    slack = solve.merit.upper - solve.values
    ahead = (slack > const.FAR_MARGINS * solve.merit.margin) & (
        slack / outwards < largest**const.ABYSS / size
    )
    is_open = (holds | (point.violation == 0)) & ~jnp.any(ahead & (outwards > 0))
    endless = (jnp.any(free & beyond) & falls & (is_open | ~of_solve)) | (overflows & free.any())
    status = jnp.where(endless & (best.violation == 0), Status.UNBOUNDED, Status.RUNNING)

    purpose = jnp.where(solve.is_busy, context.purpose, np.int32(Purpose.OTHER))
    proposal = Proposal(start=Start(point.x, const.FAR_RADIUS), purpose=purpose, status=status)
    return Growth(size, jnp.where(overflows, best.fun, point.fun), rate), proposal
