"""Coordinate search: the best of some moves of one variable becomes the centre of the next.

Where each variable has many basins and meets few other variables, one point that keeps all its
gains needs far fewer evaluations than a population, whose members must each find them. One search
follows the first round of evolution, and longer ones follow for as long as each beats all that came
before. A run with a budget that starts from `x0` also makes one from there, first of all.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto import constants as const
from jcde.algorithms.auto import coordinate_moves, findings, scaling
from jcde.algorithms.auto.evolution.rounds import Members
from jcde.algorithms.auto.phase import Context, Proposal
from jcde.algorithms.auto.settings import Settings
from jcde.ledger import Ledger
from jcde.local.state import Start
from jcde.operators.sampling import uniform
from jcde.points import Points, as_batch, choose, first_index, row, rows


class CoordinateSearch(NamedTuple):
    """The search under way, or the last one.

    Attributes:
        start: In evaluations, like `length`.
        incumbent: The least feasible f known at the start.
        rounds: The rounds of evolution before it, or -1.
    """

    is_active: Array
    centre: Members
    start: Array
    length: Array
    incumbent: Array
    rounds: Array


def init(settings: Settings, ledger: Ledger, sampled: Points) -> CoordinateSearch:
    best, zero = ledger.best, jnp.int32(0)
    centre = Members(best.x, best.fun, best.violation)
    return CoordinateSearch(jnp.bool(False), centre, zero, zero, best.fun, jnp.int32(-1))


def _next_length(context: Context, own: CoordinateSearch) -> Array:
    after_round = jnp.where(
        own.rounds == 1, const.ROUND_GROWTH * own.length, context.population.round.length
    )
    return jnp.where(context.rounds == 0, const.MOVES_FROM_X0 * context.model.size, after_round)


def is_due(context: Context, own: CoordinateSearch) -> Array:
    ledger, length = context.ledger, _next_length(context, own)
    from_x0 = (context.sample.salt != 0) & ~ledger.task.open_ended & (own.rounds < 0)
    from_x0 &= (context.rounds == 0) & (length <= ledger.remaining // 2)
    if context.model.has_integers or not context.settings.uses("sweeps", "evolution"):
        return own.is_active | from_x0  # integer variables have their own moves
    gained = own.incumbent - ledger.incumbent > const.COORDINATE_GAIN * context.sample.units[0]
    # Without ε, moves of one variable would jam against the constraint that the best rests on.
    jams = context.population.round.first_level == 0
    jams &= findings.rests_on_a_constraint(ledger, context.findings)
    follows = (context.rounds == 1) & ~context.population.drawn
    follows &= jnp.where(own.rounds == 1, gained, ~jams)
    return (
        own.is_active | from_x0 | (follows & (length <= ledger.remaining // const.COORDINATE_PARTS))
    )


def _progress(context: Context, own: CoordinateSearch) -> Array:
    spent = (context.ledger.tried - own.start).astype(np.float32)
    return jnp.minimum(spent / own.length.astype(np.float32), 1)


def propose(
    key: Array, context: Context, own: CoordinateSearch
) -> tuple[CoordinateSearch, Proposal]:
    """A batch of moves, or in the end a local solve. After a round it starts anywhere."""
    model, ledger, unit = context.model, context.ledger, context.sample.unit
    draws = uniform(key, (const.CHUNK + model.dim + 1, coordinate_moves.DRAWS))
    (size, *_), shares = (
        draws[-1].astype(model.dtype),
        draws[const.CHUNK : -1, 0].astype(model.dtype),
    )
    best = row(Members.of(model, as_batch(ledger.best), context.sample.units[1:]), 0)
    anywhere = scaling.anywhere(model, unit, best.x, size, shares)
    afresh = Members(anywhere, best.fun + np.inf, best.violation + np.inf)
    fresh = CoordinateSearch(
        jnp.bool(True),
        choose(context.rounds == 0, best, afresh),
        *(ledger.tried, _next_length(context, own), ledger.incumbent, context.rounds),
    )
    own = choose(own.is_active, own, fresh)

    progress, x = _progress(context, own), own.centre.x
    reach = const.FIRST_REACH * (const.LAST_REACH / const.FIRST_REACH) ** progress
    reach = jnp.where(own.rounds == 0, 1, reach)
    window = scaling.window(model, unit, x, size)
    moves = coordinate_moves.at_random(model, window, x, reach, draws[: const.CHUNK])
    ends = progress >= 1
    proposal = Proposal(moves, start=Start(x, const.POLISH_RADIUS), solves=ends)
    return own._replace(is_active=~ends), proposal


def accept(key: Array, context: Context, own: CoordinateSearch, points: Points) -> CoordinateSearch:
    moved = Members.of(context.model, rows(points, slice(const.CHUNK)), context.sample.units[1:])
    share = const.LAST_LEVEL ** (_progress(context, own) ** const.LEVEL_POWER)
    first_level = jnp.where(own.rounds == 0, 0, context.population.round.first_level)
    level = first_level * share.astype(first_level.dtype)
    violation = moved.violation_at(level)
    fun = jnp.where(violation == violation.min(), moved.fun, np.inf)
    best = row(moved, first_index((violation == violation.min()) & (fun == fun.min())))
    return own._replace(centre=choose(best.against(own.centre, level)[0], best, own.centre))
