"""Exploring: the local solves that run beside evolution, for a fixed share of the evaluations.

By lot, each starts with a hop from the run's best point, at a member, or anywhere.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jcde.algorithms.auto import region, rounds
from jcde.algorithms.auto.hops import HOP_LOTS, hop
from jcde.algorithms.auto.settings import Settings
from jcde.algorithms.auto.strategy import Shared, cost, with_solve
from jcde.ledger import Ledger
from jcde.local.sqp import Start
from jcde.operators.sampling import uniform
from jcde.points import Points, row

_SHARE = 0.25  # costs a rugged problem a third more, and saves a smooth one far more
_MIXED_SHARE = 0.5  # each choice of whole values takes a solve for the other variables
_HOP_RATE = 0.6  # good basins tend to lie near each other
_MEMBER_RATE = 0.7  # of the other starts, since members are in better regions than random points
_RELAXED_RATE = 0.3  # likewise; ignoring the constraints at first crosses infeasible gaps
_LONGEST_RADIUS, _RADIUS_SPREAD = 0.2, 0.01  # a basin's size is not known, so try two decades


def init(ledger: Ledger, sampled: Points) -> Array:
    """The cost of the sample, which earns local solves no share."""
    return cost(ledger)


def is_due(settings: Settings, ledger: Ledger, shared: Shared, own: Array) -> Array:
    model = ledger.model
    share: ArrayLike = _SHARE
    if model.has_whole:
        share = jnp.where(model.integer.sum() < model.size, _MIXED_SHARE, _SHARE)
    earned = (cost(ledger) - own).astype(np.float32) * jnp.float32(share)
    owed = (earned > shared.local_cost.astype(np.float32)) & settings.uses("local_solves")
    return (owed & rounds.has_time(ledger, shared.population)) | (not settings.uses("evolution"))


def step(
    settings: Settings, key: Array, ledger: Ledger, shared: Shared, own: Array
) -> tuple[Ledger, Shared, Array]:
    model, population = ledger.model, shared.population
    draws = uniform(key, (5 + HOP_LOTS + 2 * model.dim + 1,)).astype(model.dtype)
    own_lots, hop_lots, coins, spots = jnp.split(draws[:-1], np.cumsum([5, HOP_LOTS, model.dim]))
    kind, source, pick, relaxed, radius = own_lots

    unit, best, lot = shared.gauge.unit, ledger.best.x, draws[-1]
    anywhere = region.anywhere(model, unit, best, lot, spots)
    member = row(
        population.members.x, (pick * population.size.astype(model.dtype)).astype(np.int32)
    )
    elsewhere = jnp.where(population.drawn & (source < _MEMBER_RATE), member, anywhere)
    hops = (kind < _HOP_RATE) & settings.uses("hops")
    nearby, held = hop(model, region.window(model, unit, best, lot), best, hop_lots, coins, spots)
    x = jnp.where(hops, nearby, elsewhere)
    start = Start(
        x=x,
        radius=_LONGEST_RADIUS * _RADIUS_SPREAD**radius,
        relaxed=~hops & (relaxed < _RELAXED_RATE) & ~(unit > 0).any(),  # f alone may have no end
        held=hops & held,
        scale=region.first_scale(model, unit, x, lot),
    )
    return ledger, with_solve(settings, ledger, shared, start), own
