"""Neighbours: a search from the best point among integer values, which needs no relaxation.

A pass moves each variable up and down, and then tries the chains of those moves that promise most.
Steps start long, and shrink where they fail. Once passes gain nothing, a local solve settles the
other variables, and pairs of moves are tried, which can follow a valley that no single move does.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.auto import constants as const
from jcde.algorithms.auto.coordinate_moves import inside
from jcde.algorithms.auto.integer import moves
from jcde.algorithms.auto.phase import Context, Proposal
from jcde.algorithms.auto.settings import Settings
from jcde.ledger import Ledger, tally
from jcde.local.scaling import length_of
from jcde.local.state import Start
from jcde.model.model import Model
from jcde.operators.sampling import uniform
from jcde.points import Points, choose, row, rows, stacked, with_row

# The first turn of each stage. Singles and chains take one turn for up and one for down.
_IDLE, _SINGLES, _CHAINS, _PAIRS = -1, 0, 2, 4


class Neighbours(NamedTuple):
    """A search under way.

    Attributes:
        turn: The place in the pass, and beyond that among the pairs.
        passes: How many this search has made.
        solves: Whether the local solve is next.
        centre: The point that the moves start from, or where the last search ended.
        values: Its f, g and h.
        steps: The length of each variable's moves.
        moves: The table of them.
        effects: What each adds to the values.
    """

    turn: Array
    passes: Array
    solves: Array
    centre: Array
    values: Array
    steps: Array
    moves: Array
    effects: Array


def init(settings: Settings, ledger: Ledger, sampled: Points) -> Neighbours:
    x, values, zero = jnp.zeros_like(ledger.best.x), stacked(ledger.best), jnp.int32(0)
    effects = jnp.zeros((2, len(x), len(values)), x.dtype)
    return Neighbours(zero + _SINGLES, zero, zero > 0, x, values, x, effects[..., 0], effects)


def _has_left(ledger: Ledger, own: Neighbours) -> Array:
    """Whether the best point has other integer values than the centre."""
    model = ledger.model
    return jnp.any(model.integer & (model.rounded(ledger.best.x) != own.centre))


def _scale(context: Context) -> Array:
    return length_of(context.model, context.sample.unit, jnp.abs(context.ledger.best.x))


def is_due(context: Context, own: Neighbours) -> Array:
    is_new = _has_left(context.ledger, own) & ~context.population.drawn
    return ((own.turn != _IDLE) | own.solves | is_new) & context.settings.uses("neighbours")


def propose(key: Array, context: Context, own: Neighbours) -> tuple[Neighbours, Proposal]:
    """One batch of moves, with a row for each variable."""
    model, ledger, solves = context.model, context.ledger, own.solves
    own = choose((own.turn <= _SINGLES) & ~solves, _centred(key, context, own), own)
    turn, side = own.turn, own.turn % 2
    batch = lax.switch(
        jnp.minimum(turn // 2, 2),
        [
            lambda: jnp.diag(row(own.moves, side)),
            lambda: _promising_chains(ledger, own, side),
            lambda: moves.pairs(own.moves, model.integer & (own.steps > 0), turn - _PAIRS),
        ],
    )
    centre = jnp.where(turn < _PAIRS, own.centre, model.rounded(ledger.best.x))
    x, start = inside(model, centre[None] + batch), Start(ledger.best.x, const.LAST_STEP)
    proposal = Proposal(x, (batch != 0).any(1), start=start, solves=solves)
    return own._replace(solves=jnp.bool(False)), proposal


def accept(key: Array, context: Context, own: Neighbours, points: Points) -> Neighbours:
    model, ledger, scale, turn = context.model, context.ledger, _scale(context), own.turn
    points, best = rows(points, slice(model.dim)), model.rounded(ledger.best.x)
    effects = jnp.where((points.violation < np.inf)[:, None], stacked(points) - own.values, np.inf)
    effects = choose(turn < _CHAINS, with_row(own.effects, turn % 2, effects), own.effects)

    passed, has_left = turn == _PAIRS - 1, _has_left(ledger, own)
    grown = jnp.minimum(const.STEP_GROWTH * own.steps, const.FIRST_STEP * scale)
    steps = jnp.where(best != own.centre, grown, own.steps / 2)
    can_shrink = jnp.any(own.steps > _least_steps(model, scale))
    again = (passed & (has_left | can_shrink)) | ((turn >= _PAIRS) & has_left)
    again &= own.passes < const.MOST_PASSES
    last = _PAIRS + jnp.minimum(4 * (tally(model.integer) // 2), const.MOST_PAIR_TURNS) - 1
    ends = (turn >= last) | (passed & (own.passes >= const.MOST_PASSES))
    return own._replace(
        turn=jnp.where(again, _SINGLES, jnp.where(ends, _IDLE, turn + 1)),
        solves=passed & ~again & model.continuous.any(),
        centre=jnp.where(ends, best, own.centre),
        steps=jnp.where(passed & again, steps, own.steps),
        effects=effects,
    )


def _least_steps(model: Model, scale: Array) -> Array:
    """Other variables move too if they are the fewer, which at most doubles the cost of a pass."""
    few = tally(model.continuous) <= tally(model.integer)
    least = jnp.where(model.continuous & few, const.LAST_STEP * scale, 0)
    return jnp.where(model.integer & (scale > 1), 1, least)


def _centred(key: Array, context: Context, own: Neighbours) -> Neighbours:
    """The state at the start of a pass. Only the run's first has long steps."""
    model, best, scale = context.model, context.ledger.best, _scale(context)
    least = _least_steps(model, scale)
    steps = jnp.where(own.passes == 0, const.FIRST_STEP * scale, own.steps)
    steps = jnp.where((least > 0) & ~model.unordered, jnp.maximum(steps, least), least)
    centre, draws = model.rounded(best.x), uniform(key, (model.dim,)).astype(model.dtype)
    lengths = jnp.where(model.integer, jnp.floor(steps), steps)
    return own._replace(
        turn=jnp.int32(_SINGLES),
        passes=jnp.where(own.turn == _IDLE, 1, own.passes + 1),
        centre=centre,
        values=stacked(best),
        steps=steps,
        moves=moves.singles(model, centre, lengths, draws),
    )


def _promising_chains(ledger: Ledger, own: Neighbours, side: Array) -> Array:
    chains, violation, fun = moves.chains(ledger.model, own.moves, own.effects, own.values, side)

    def beats(other_violation: Array, other_fun: Array) -> Array:
        level = violation[None] == other_violation[:, None]
        return (violation[None] < other_violation[:, None]) | (
            level & (fun[None] < other_fun[:, None])
        )

    places = np.arange(len(fun))
    earlier = ~beats(violation, fun).T & (places[None] < places[:, None])
    rank = (beats(violation, fun) | earlier).sum(1, dtype=np.int32)
    gains = beats(ledger.best.violation[None], ledger.best.fun[None])[0]
    return jnp.where((gains & (rank < const.TRIED_CHAINS))[:, None], chains, 0)
