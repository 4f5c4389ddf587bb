"""The opening: local solves from the sample's best points that are far from each other.

A smooth problem often needs nothing else, so it goes on for as long as all of them agree.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto import region
from jcde.algorithms.auto.sample import SAMPLE_SIZE
from jcde.algorithms.auto.settings import Settings
from jcde.algorithms.auto.strategy import Shared, solves_begun, with_solve
from jcde.ledger import Ledger
from jcde.local.sqp import Start
from jcde.operators.sampling import uniform
from jcde.points import Points, first_index, row

_SOLVES = 8  # all of them miss a basin of a quarter of the box in one run of ten
_BUDGET_PARTS = 3  # it takes at most one of them, so that a rugged problem still gets evolution
_SEPARATION = 0.2  # nearer starts mostly share a basin; a root mean square, per width
_RADIUS = 0.1  # a first step that stays within that separation


class Opening(NamedTuple):
    """The sample's points, and how many are better than each; all, once a solve began near it."""

    x: Array
    rank: Array


def init(ledger: Ledger, sampled: Points) -> Opening:
    violation, measure = sampled.violation, jnp.where(sampled.violation == 0, sampled.fun, np.inf)
    better = (violation[None] < violation[:, None]) | (measure[None] < measure[:, None])
    return Opening(sampled.x, better.sum(1, dtype=np.int32))


def is_due(settings: Settings, ledger: Ledger, shared: Shared, own: Opening) -> Array:
    solves = ledger.record.stats["local_solves"]
    wanted = (solves < _SOLVES) | (shared.evidence.unanimous & ledger.task.open_ended)
    affordable = (solves == 0) | (ledger.nfev < ledger.budget // _BUDGET_PARTS)
    return wanted & affordable & ~shared.evidence.enough & settings.uses("opening", "local_solves")


def step(
    settings: Settings, key: Array, ledger: Ledger, shared: Shared, own: Opening
) -> tuple[Ledger, Shared, Opening]:
    """Begin a solve at the best point that is left, or anywhere once none is."""
    model, unit, best = ledger.model, shared.gauge.unit, ledger.best.x
    low, high = region.window(model, unit, best, jnp.ones((), model.dtype))
    # A point of a wide range that is far out of the best one's scale would only be a long way back.
    outside = ((own.x < low[None]) | (own.x > high[None])).any(1)
    rank, width = jnp.where(outside, SAMPLE_SIZE, own.rank), high - low
    least = rank.min()
    sampled = row(own.x, first_index(rank == least))
    offsets = (own.x - sampled[None]) / jnp.where(width > 0, width, 1)[None]
    reach = _SEPARATION**2 * jnp.asarray(model.size, model.dtype)
    near = jnp.square(offsets) @ jnp.ones_like(width) <= reach
    draws = uniform(key, (model.dim + 1,)).astype(model.dtype)
    lot = jnp.where(solves_begun(ledger, shared) == 0, 0, draws[-1])
    x = jnp.where(least < SAMPLE_SIZE, sampled, region.anywhere(model, unit, best, lot, draws[:-1]))
    start = Start(x, _RADIUS, False, False, region.first_scale(model, unit, x, lot))
    own = own._replace(rank=jnp.where(near, SAMPLE_SIZE, own.rank))
    return ledger, with_solve(settings, ledger, shared, start), own
