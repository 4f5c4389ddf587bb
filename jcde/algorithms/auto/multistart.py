"""Multistart: local solves from the sample's best points that are far apart, then from anywhere.

A smooth problem often needs nothing else, so a run with no budget goes on by the stopping rule.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto import constants as const
from jcde.algorithms.auto import findings, scaling, stopping
from jcde.algorithms.auto.phase import Context, Proposal
from jcde.algorithms.auto.settings import Settings
from jcde.ledger import Ledger
from jcde.local.state import Start
from jcde.operators.sampling import uniform
from jcde.points import Points, first_index, row

_USED = const.SAMPLE_SIZE  # the rank of a point that is no start any more


class Starts(NamedTuple):
    """The sample's points, and for each how many are better."""

    x: Array
    rank: Array


def init(settings: Settings, ledger: Ledger, sampled: Points) -> Starts:
    # Of the points at which f has failed, those nearest to the constraints come first.
    failed = sampled.violation == np.inf
    excess = ledger.model.excess(sampled.g, sampled.h).sum(-1)
    keys = sampled.violation, jnp.where(failed, jnp.nan_to_num(excess, nan=np.inf), sampled.fun)
    (violation, other), (its_violation, its_other) = (
        (k[None] for k in keys),
        (k[:, None] for k in keys),
    )
    better = (violation < its_violation) | ((violation == its_violation) & (other < its_other))
    return Starts(sampled.x, better.sum(1, dtype=np.int32))


def is_due(context: Context, own: Starts) -> Array:
    ledger, found, solves = (
        context.ledger,
        context.findings,
        context.ledger.record.stats["local_solves"],
    )
    counts = ledger.task.open_ended & ~stopping.has_counted_all(context.settings, ledger, found)
    affordable = (solves == 0) | (ledger.nfev < ledger.budget // const.MULTISTART_PARTS)
    wanted = ((solves < const.FIRST_SOLVES) | counts) & affordable & ~found.enough
    return wanted & context.settings.uses("opening", "local_solves")


def propose(key: Array, context: Context, own: Starts) -> tuple[Starts, Proposal]:
    """A solve from `x0`, then from the best point that is left, or from anywhere once none is."""
    model, unit, best = context.model, context.sample.unit, context.ledger.best.x
    low, high = scaling.window(model, unit, best, jnp.ones((), model.dtype))
    # A point of a wide range that is far out of the best one's scale would only be a long way back.
    outside = ((own.x < low[None]) | (own.x > high[None])).any(1)
    rank, width = jnp.where(outside, _USED, own.rank), high - low
    is_given = context.begins_at_x0 & (np.arange(len(rank)) == 0)
    rank = jnp.where(is_given, -1, rank)
    least = rank.min()
    is_handed = context.was_led & (context.solves_begun == 0)
    sampled = jnp.where(is_handed, best, row(own.x, first_index(rank == least)))
    offsets = (own.x - sampled[None]) / jnp.where(width > 0, width, 1)[None]
    reach = const.START_SEPARATION**2 * jnp.asarray(model.size, model.dtype)
    near = jnp.square(offsets) @ jnp.ones_like(width) <= reach
    draws = uniform(key, (model.dim + 1,)).astype(model.dtype)
    size = jnp.where(context.solves_begun == 0, 0, draws[-1])
    x = scaling.anywhere(model, unit, best, size, draws[:-1])
    x = jnp.where(is_handed | (least < _USED), sampled, x)
    # A basin that is small in many variables is not small in one, so some starts change only one.
    hops = stopping.seeks_small_basins(context.settings, context.ledger, context.findings)
    hops &= (context.solves_begun % 2 == 1) & (least == _USED) & (context.ledger.task.optima == 0)
    stays = np.arange(model.dim, dtype=np.int32) != context.solves_begun // 2 % model.size
    x = jnp.where(hops & stays, best, x)
    start = Start(x, const.START_RADIUS, scale=scaling.first_scale(model, unit, x, size))
    own = own._replace(rank=jnp.where(near, _USED, own.rank))
    return own, Proposal(start=start, purpose=findings.Purpose.MULTISTART)
