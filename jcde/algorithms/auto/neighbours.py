"""Neighbours: a search from the best point among whole values, which needs no relaxation.

A sweep moves each variable up and down, and then tries the chains of those moves that promise most.
Steps start long, and shrink where they fail. Once sweeps gain nothing, a local solve settles the
other variables, and pairs of moves are tried, which can follow a valley that no single move does.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.auto import moves
from jcde.algorithms.auto.settings import Settings
from jcde.algorithms.auto.strategy import Shared, to_beat, with_solve
from jcde.evaluation.model import Model
from jcde.ledger import Ledger, tally
from jcde.local.scale import finite_box, length_of
from jcde.local.slopes import stacked
from jcde.local.sqp import Start
from jcde.operators.sampling import uniform
from jcde.points import Points, choose, row, with_row

# The first turn of each stage. Singles and chains take one turn for up and one for down.
_IDLE, _SINGLES, _CHAINS, _PAIRS = -1, 0, 2, 4
_MOST_PAIR_TURNS = 32  # all the pairs of 16 variables; those of many more would cost a round
_MOST_SWEEPS = (
    60  # a search that takes more is crawling along a valley, which evolution does better
)
_TRIED_CHAINS = 2  # in a turn: if the most promising fail, the moves do not add up
_GROWTH = 1.5  # of a step that succeeds; a step of 1 takes two successes to grow
_FIRST_STEP, _LAST_STEP = 0.25, 0.02  # of a variable's scale; shorter ones are left to the solve


class Neighbours(NamedTuple):
    """A search under way.

    Attributes:
        turn: The place in the sweep, and beyond that among the pairs.
        sweeps: How many this search has made.
        centre: The point that the moves start from, or where the last search ended.
        values: Its f, g and h.
        steps: The length of each variable's moves.
        moves: The table of them.
        effects: What each adds to the values.
    """

    turn: Array
    sweeps: Array
    centre: Array
    values: Array
    steps: Array
    moves: Array
    effects: Array


def init(ledger: Ledger, sampled: Points) -> Neighbours:
    x, values = jnp.zeros_like(ledger.best.x), stacked(ledger.best)
    effects = jnp.zeros((2, len(x), len(values)), x.dtype)
    return Neighbours(jnp.int32(_SINGLES), jnp.int32(0), x, values, x, effects[..., 0], effects)


def _has_left(ledger: Ledger, own: Neighbours) -> Array:
    """Whether the best point has other whole values than the centre."""
    model = ledger.model
    return jnp.any(model.integer & (model.rounded(ledger.best.x) != own.centre))


def is_due(settings: Settings, ledger: Ledger, shared: Shared, own: Neighbours) -> Array:
    is_new = _has_left(ledger, own) & ~shared.population.drawn
    return ((own.turn != _IDLE) | is_new) & settings.uses("neighbours")


def step(
    settings: Settings, key: Array, ledger: Ledger, shared: Shared, own: Neighbours
) -> tuple[Ledger, Shared, Neighbours]:
    """One batch of moves, with a row for each variable."""
    model = ledger.model
    scale = length_of(model, shared.gauge.unit, jnp.abs(ledger.best.x))
    own = choose(own.turn <= _SINGLES, _centred(key, ledger, own, scale), own)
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
    lower, upper = finite_box(model)
    x, threshold = (
        jnp.clip(centre[None] + batch, lower[None], upper[None]),
        to_beat(settings, ledger, shared),
    )
    ledger, points = ledger.evaluate(
        x, (batch != 0).any(1), doubtful=lambda new: new.fun > threshold
    )
    effects = choose(
        points.violation < np.inf,
        stacked(points) - own.values[None],
        jnp.full_like(own.effects[0], np.inf),
    )
    own = own._replace(
        effects=choose(turn < _CHAINS, with_row(own.effects, side, effects), own.effects)
    )

    swept, has_left, least = turn == _PAIRS - 1, _has_left(ledger, own), _least_steps(model, scale)
    moved = model.rounded(ledger.best.x) != own.centre
    steps = jnp.where(moved, jnp.minimum(_GROWTH * own.steps, _FIRST_STEP * scale), own.steps / 2)
    again = (swept & (has_left | jnp.any(own.steps > least))) | ((turn >= _PAIRS) & has_left)
    again &= own.sweeps < _MOST_SWEEPS
    last = _PAIRS + jnp.minimum(4 * (tally(model.integer) // 2), _MOST_PAIR_TURNS) - 1
    ends = (turn >= last) | (swept & (own.sweeps >= _MOST_SWEEPS))
    own = own._replace(
        turn=jnp.where(again, _SINGLES, jnp.where(ends, _IDLE, turn + 1)),
        centre=jnp.where(ends, model.rounded(ledger.best.x), own.centre),
        steps=jnp.where(swept & again, steps, own.steps),
    )
    solving = with_solve(settings, ledger, shared, Start(ledger.best.x, _LAST_STEP, False, False))
    solves = swept & ~again & model.continuous.any()
    descent = choose(solves, solving.descent, shared.descent)
    return ledger, solving._replace(descent=descent), own


def _least_steps(model: Model, scale: Array) -> Array:
    """Other variables move too if they are the fewer, which at most doubles the cost of a sweep."""
    few = tally(model.continuous) <= tally(model.integer)
    least = jnp.where(model.continuous & few, _LAST_STEP * scale, 0)
    return jnp.where(model.integer & (scale > 1), 1, least)


def _centred(key: Array, ledger: Ledger, own: Neighbours, scale: Array) -> Neighbours:
    """The state at the start of a sweep. Only the run's first has long steps."""
    model, least = ledger.model, _least_steps(ledger.model, scale)
    steps = jnp.where(own.sweeps == 0, _FIRST_STEP * scale, own.steps)
    steps = jnp.where((least > 0) & ~model.unordered, jnp.maximum(steps, least), least)
    centre, lots = model.rounded(ledger.best.x), uniform(key, (model.dim,)).astype(model.dtype)
    return own._replace(
        turn=jnp.int32(_SINGLES),
        sweeps=jnp.where(own.turn == _IDLE, 1, own.sweeps + 1),
        centre=centre,
        values=stacked(ledger.best),
        steps=steps,
        moves=moves.singles(model, centre, jnp.where(model.integer, jnp.floor(steps), steps), lots),
    )


def _promising_chains(ledger: Ledger, own: Neighbours, side: Array) -> Array:
    chains, violation, fun = moves.chains(ledger.model, own.moves, own.effects, own.values, side)

    def beats(rival_violation: Array, rival_fun: Array) -> Array:
        level = violation[None] == rival_violation[:, None]
        return (violation[None] < rival_violation[:, None]) | (
            level & (fun[None] < rival_fun[:, None])
        )

    places = np.arange(len(fun))
    earlier = ~beats(violation, fun).T & (places[None] < places[:, None])
    rank = (beats(violation, fun) | earlier).sum(1, dtype=np.int32)
    gains = beats(ledger.best.violation[None], ledger.best.fun[None])[0]
    return jnp.where((gains & (rank < _TRIED_CHAINS))[:, None], chains, 0)
