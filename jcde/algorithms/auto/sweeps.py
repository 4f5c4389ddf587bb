"""Sweeps: rounds in which each child is the best member with one variable moved.

Where each variable has many basins and meets few other variables, one point that keeps all its
gains needs far fewer evaluations than a population, whose members must each find them. One sweep
follows the first round, and longer ones follow for as long as each beats all that came before.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto import evidence, region
from jcde.algorithms.auto.rounds import BATCH, GROWTH, Round
from jcde.algorithms.auto.strategy import Shared
from jcde.evaluation.model import Model
from jcde.ledger import Ledger
from jcde.operators.bounds import reflect
from jcde.points import choose

_BUDGET_PARTS = 5  # a sweep takes at most one of those left, since it serves few problems
_LEAST_GAIN = 1e-5  # of f's typical size; less is the work of a polish, and no new basin
# The least reach of a move, per width, falls between these: first for basins, then their floors.
_FIRST_REACH, _LAST_REACH = 3e-2, 1e-3
# ε stays high for most of a sweep, since one variable alone cannot follow a limit. What is left of
# it at the end is for the polish to remove.
_LAST_LEVEL, _LEVEL_POWER = 1e-3, 4


def _is_ahead(shared: Shared, rival: Array) -> Array:
    """Whether the last round was a sweep, whose polish ended well below this f."""
    gain = rival - shared.descent.point.fun
    return shared.population.round.sweeps & (gain > _LEAST_GAIN * shared.sample.units[0])


def if_due(ledger: Ledger, shared: Shared, planned: Round) -> Round:
    """The planned round, or a sweep that comes before it."""
    last = shared.population.round
    gained = _is_ahead(shared, last.rival) & (shared.descent.point.violation == 0)
    # Without ε, moves of one variable would jam against the limit that the best point rests on.
    prices = jnp.abs(evidence.multipliers_at_best(ledger, shared.evidence))
    jams = (last.first_level == 0) & jnp.any(prices > 0)
    due = jnp.where(last.sweeps, gained, (ledger.record.stats["rounds"] == 1) & ~jams)
    length = jnp.where(last.sweeps, GROWTH * last.length, last.length)
    sweep = planned._replace(length=length, first_size=jnp.int32(BATCH), sweeps=jnp.bool(True))
    return choose(due & (length <= ledger.remaining // _BUDGET_PARTS), sweep, planned)


def level_share(progress: Array) -> Array:
    """ε, as a share of its first value."""
    return _LAST_LEVEL ** (progress**_LEVEL_POWER)


def moves_of(model: Model, unit: Array, x: Array, progress: Array, lots: Array) -> Array:
    """For each row of lots, x with one variable moved, at any scale up to that of its range."""
    variable, direction, scale = (lots[:, i, None] for i in range(3))
    lower, upper = (
        side[None] for side in region.window(model, unit, x, lots[0, 3].astype(x.dtype))
    )
    least = _FIRST_REACH * (_LAST_REACH / _FIRST_REACH) ** progress
    move = ((2 * direction - 1) * least**scale).astype(x.dtype) * (upper - lower)
    place = (variable * jnp.float32(model.size)).astype(np.int32)
    picked = np.arange(model.dim, dtype=np.int32)[None] == place
    return jnp.where(picked, reflect(x[None] + move, lower, upper), x[None])
