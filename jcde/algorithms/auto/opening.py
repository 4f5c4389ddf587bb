"""The opening: local solves from the sample's best points that are far from each other.

A smooth problem often needs nothing else, so it goes on for as long as all of them agree.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto.sample import SAMPLE_SIZE
from jcde.algorithms.auto.settings import Settings
from jcde.algorithms.auto.strategy import Shared, with_solve
from jcde.ledger import Ledger
from jcde.local.sqp import Start
from jcde.operators.sampling import uniform
from jcde.points import Points, first_index, row

_SOLVES = 8  # all of them miss a basin of a quarter of the box in one run of ten
_BUDGET_PARTS = 3  # it takes at most one of them, so that a rugged problem still gets evolution
_SEPARATION = 0.2  # nearer starts mostly share a basin; a root mean square, per box width
_RADIUS = 0.1  # a first step that stays within that separation


class Opening(NamedTuple):
    """The sample's points, and how many are better than each; all, once a solve began near it."""

    x: Array
    rank: Array


def init(ledger: Ledger, sampled: Points) -> Opening:
    violation, measure = sampled.violation, jnp.where(sampled.violation == 0, sampled.fun, np.inf)
    better = (violation < violation[:, None]) | (measure < measure[:, None])
    return Opening(sampled.x, better.sum(1, dtype=np.int32))


def is_due(settings: Settings, ledger: Ledger, shared: Shared, own: Opening) -> Array:
    solves = ledger.record.stats["local_solves"]
    wanted = (solves < _SOLVES) | (shared.evidence.unanimous & ledger.task.open_ended)
    affordable = (solves == 0) | (ledger.nfev < ledger.budget // _BUDGET_PARTS)
    return wanted & affordable & settings.uses("opening", "local_solves")


def step(
    settings: Settings, key: Array, ledger: Ledger, shared: Shared, own: Opening
) -> tuple[Ledger, Shared, Opening]:
    """Begin a solve at the best point that is left, or anywhere once none is."""
    model, least = ledger.model, own.rank.min()
    width = model.upper - model.lower
    sampled = row(own.x, first_index(own.rank == least))
    offsets = (own.x - sampled) / jnp.where(width > 0, width, 1)
    reach = _SEPARATION**2 * jnp.asarray(model.size, model.dtype)
    near = jnp.square(offsets) @ jnp.ones_like(width) <= reach
    spots = uniform(key, (model.dim,)).astype(model.dtype)
    anywhere = jnp.minimum(model.lower + spots * width, model.upper)
    start = Start(jnp.where(least < SAMPLE_SIZE, sampled, anywhere), _RADIUS, False, False)
    own = own._replace(rank=jnp.where(near, SAMPLE_SIZE, own.rank))
    return ledger, with_solve(settings, ledger, shared, start), own
