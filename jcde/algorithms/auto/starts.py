"""Where Auto's local solves start."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto.evolution import Population
from jcde.evaluation.model import Model
from jcde.ledger import Ledger, tally
from jcde.local.slopes import stacked
from jcde.local.sqp import Start
from jcde.operators.bounds import reflect
from jcde.operators.sampling import initial_sample, uniform
from jcde.points import Points, first_index, row

_SAMPLE_SIZE = 32
_SEPARATION = 0.2  # of opening starts: the root mean square of their distance, per box width
_HOP_RATE = 0.6
_STAY_RATE = 0.3  # of the hops
_MEMBER_RATE = 0.7  # of the other starts
_RELAXED_RATE = 0.3  # likewise
_TRADE_RATE = 0.5  # of the hops, if there are whole variables
_ONE_WAY_RATE = 0.3  # of the trades
_LEAST_SHIFT = 1e-3  # of a hop, per box width


class Sample(NamedTuple):
    """The first points of a run.

    Attributes:
        x: The user's own, and uniform ones.
        rank: How many are better than each; the sample's size once a solve has started near it.
        units: The typical size of each constraint, after that of f's distance from its best.
        has_plateau: Whether another point has the very f of the best.
    """

    x: Array
    rank: Array
    units: Array
    has_plateau: Array


def draw_sample(key: Array, ledger: Ledger, seeds: Points) -> tuple[Ledger, Sample]:
    affordable = np.arange(_SAMPLE_SIZE, dtype=np.int32) <= ledger.budget // 8
    ledger, points = initial_sample(key, ledger, seeds, _SAMPLE_SIZE, affordable)
    sizes = jnp.abs(stacked(points._replace(fun=points.fun - ledger.best.fun)))
    usable = (sizes > 0) & (sizes < np.inf)
    logs = jnp.where(usable, jnp.log(sizes), 0).sum(0)
    units = jnp.exp(logs / jnp.maximum(usable.astype(logs.dtype).sum(0), 1))
    measure = jnp.where(points.violation == 0, points.fun, np.inf)
    better = (points.violation < points.violation[:, None]) | (measure < measure[:, None])
    rank = better.sum(1, dtype=np.int32)
    return ledger, Sample(points.x, rank, units, tally(points.fun == ledger.best.fun) > 1)


def _trade(model: Model, x: Array, lot: Array, coins: Array, spots: Array) -> Array:
    """A move that raises a whole variable or two by 1, and lowers others.

    Doing both keeps a count or a capacity, which either alone would break or waste.
    """

    def a_few(allowed: Array, draws: Array) -> Array:
        least = jnp.where(allowed, draws, np.inf).min()
        return allowed & (draws <= least + 0.5 / tally(allowed).astype(x.dtype))

    whole, both = model.layout.integer, lot > _ONE_WAY_RATE
    raises = lot < _ONE_WAY_RATE / 2
    up = a_few(whole & (x + 1 < model.upper) & (both | raises), coins)
    down = a_few(whole & (x - 1 > model.lower) & ~raises & ~up, spots)
    return up.astype(x.dtype) - down.astype(x.dtype)


def _hop(model: Model, x: Array, lots: Array, coins: Array, spots: Array) -> tuple[Array, Array]:
    """A point near x, and which of its variables to hold at first.

    By lot, all variables are shifted, or about one is drawn anew, or x stays. Holding a redrawn
    variable keeps equalities from pulling it straight back. Holding some where they were lets the
    others settle beside a jump or a kink. Shifts are mostly too small for whole variables, so
    those also trade.
    """
    sparse, holds, size = lots[0] < 0.5, lots[1] < 0.5, lots[2]
    width, shift = model.upper - model.lower, 2 * spots - 1
    stays = (lots[3] < _STAY_RATE) & model.continuous.any()
    chosen = coins <= jnp.maximum(coins.min(), jnp.where(stays, size / 2, 1 / model.dim))
    redrawn = jnp.where(chosen, shift * width, 0)
    shifted = shift * width * _LEAST_SHIFT**size
    move = jnp.where(stays, 0, jnp.where(sparse, redrawn, shifted))
    held = chosen & (stays | (sparse & holds))
    x = model.rounded(x)
    if model.layout.whole:
        trades = lots[4] < _TRADE_RATE
        move, held = jnp.where(trades, _trade(model, x, size, coins, spots), move), held & ~trades
    return reflect(x + move, model.lower, model.upper), held


def choose_start(
    key: Array,
    ledger: Ledger,
    sample: Sample,
    population: Population,
    opening: Array,
    polishing: Array,
    may_hop: bool,
) -> tuple[Start, Array]:
    """The next start, and the sample's new ranks.

    In the opening it is the sample's best point that is far from all earlier starts, and at the
    end of a round the best member. Otherwise it is, by lot, a hop from the run's best point, any
    member, or a uniform point.
    """
    model = ledger.model
    draws = uniform(key, (9 + 2 * model.dim,)).astype(model.dtype)
    kind, source, pick, relaxed, radius = (draws[i] for i in range(5))
    coins, spots = draws[9:].reshape(2, -1)
    width = model.upper - model.lower
    anywhere = jnp.minimum(model.lower + spots * width, model.upper)

    least = sample.rank.min()
    sampled = row(sample.x, first_index(sample.rank == least))
    offsets = (sample.x - sampled) / jnp.where(width > 0, width, 1)
    near = jnp.square(offsets) @ jnp.ones_like(width) <= _SEPARATION**2 * model.dim

    place = jnp.where(polishing, 0, (pick * population.size).astype(np.int32))
    explores = ~opening & ~polishing
    hops = explores & (kind < _HOP_RATE) & may_hop
    # A hop picks no member, so that draw serves as its fifth lot.
    hop, held = _hop(model, ledger.best.x, jnp.append(draws[5:9], pick), coins, spots)
    x = jnp.select(
        [
            opening & (least < _SAMPLE_SIZE),
            hops,
            polishing | (population.drawn & (source < _MEMBER_RATE)),
        ],
        [
            sampled,
            hop,
            row(population.members.x, place),
        ],
        anywhere,
    )
    radius = jnp.where(explores, 0.2 * 0.01**radius, jnp.where(opening, 0.1, 1e-4))
    start = Start(x, radius, explores & ~hops & (relaxed < _RELAXED_RATE), hops & held)
    return start, jnp.where(near, _SAMPLE_SIZE, sample.rank)
