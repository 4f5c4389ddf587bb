"""Pursuit: a search that runs far out is measured anew, and ended if f falls without end.

Only the end of the floats tells a far optimum from none, so that is where the verdict falls. An f
that tends to a limit gains less with each decade, and one that is unbounded does not.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto.settings import Settings
from jcde.algorithms.auto.strategy import Shared, with_solve
from jcde.ledger import Ledger, Status
from jcde.local.slopes import stacked
from jcde.local.sqp import Start
from jcde.points import Points, choose

_STRETCH = -0.5  # a power of epsilon: the growth that one Hessian can follow
# Powers of the largest float.
_HORIZON = 0.4  # a variable beyond this is at infinity, though its square is still finite
_ABYSS = 0.8  # an f below minus this is about to overflow, as an exponential does long before
_STEADY = 0.9  # of the last stretch's gain per decade, which a logarithm keeps up
_MARGINS = 4  # so far out, a constraint can be held only to its rounding
_RADIUS = 1.0  # the way is known to be long


class Pursuit(NamedTuple):
    """The largest variable and f at the last turn, and f's fall per e-fold growth before it."""

    size: Array
    fun: Array
    rate: Array


def init(ledger: Ledger, sampled: Points) -> Pursuit:
    best = ledger.best
    return Pursuit(jnp.maximum(jnp.abs(best.x).max(), 1), best.fun, jnp.zeros_like(best.fun))


def _signs(ledger: Ledger, shared: Shared, own: Pursuit) -> tuple[Array, Array, Array]:
    """Whether the solve has outgrown its scale, the best point its last size, or f the floats."""
    limits, descent, best = np.finfo(ledger.model.dtype), shared.descent, ledger.best
    stretch, wide = float(limits.eps) ** _STRETCH, shared.gauge.unit > 0
    outgrown = wide & (jnp.abs(descent.point.x) > stretch * descent.scale) & (descent.scale > 0)
    return (
        (descent.left > 0) & outgrown.any(),
        (descent.left == 0) & jnp.any(wide & (jnp.abs(best.x) > stretch * own.size)),
        (best.fun < -(float(limits.max) ** _ABYSS)) & (own.fun > best.fun) & wide.any(),
    )


def is_due(settings: Settings, ledger: Ledger, shared: Shared, own: Pursuit) -> Array:
    solve, best, fun = _signs(ledger, shared, own)
    return solve | best | fun


def step(
    settings: Settings, key: Array, ledger: Ledger, shared: Shared, own: Pursuit
) -> tuple[Ledger, Shared, Pursuit]:
    model, descent, best = ledger.model, shared.descent, ledger.best
    of_solve, _, overflows = _signs(ledger, shared, own)
    point, merit = choose(of_solve, descent.point, best), descent.merit
    largest = float(np.finfo(model.dtype).max)
    size = jnp.abs(point.x).max()
    rate = jnp.where(size > own.size, (own.fun - point.fun) / jnp.log(size / own.size), 0)

    free = jnp.where(point.x > 0, model.upper, -model.lower) > largest**_ABYSS
    beyond = jnp.abs(point.x) > largest**_HORIZON * jnp.maximum(shared.gauge.unit, 1)
    holds = jnp.all(merit.excess(stacked(point)) <= _MARGINS * merit.margin) | ~of_solve
    falls = (own.rate > 0) & (rate >= _STEADY * own.rate) & holds
    endless = (jnp.any(free & beyond) & falls) | (overflows & free.any())
    ledger = ledger.stop(Status.UNBOUNDED, endless & (best.violation == 0))

    polishing = shared.polishing & (descent.left > 0)
    start = Start(point.x, _RADIUS, False, False)
    shared = with_solve(settings, ledger, shared, start, polishing=polishing)
    fun = jnp.where(overflows, best.fun, point.fun)
    return ledger, shared, Pursuit(size, fun, rate)
