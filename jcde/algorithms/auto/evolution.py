"""Auto's global search: rounds of ε-constrained DE that adapt F and CR and shrink the population.

The adaptation, current-to-pbest mutation, the archive and the shrinking follow L-SHADE (Tanabe
and Fukunaga, 2014).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jcde.backend.fusion import settle
from jcde.evaluation.model import Model
from jcde.ledger import Ledger, tally
from jcde.operators.drivers import Updating
from jcde.operators.ranking import order
from jcde.operators.sampling import uniform
from jcde.points import Points, choose, row

_BATCH = 16
_MEMORY = 6
_FIRST_LENGTH = 300  # of a round, in evaluations a variable
_GROWTH = 3.0
_RESERVE = 0.04  # the share of what remains that the final round leaves
_SIZE_PER_ROOT = 0.35  # members, per square root of the round's length
_SHRINKAGE = 0.75  # the share of the members that a round loses
_LEADERS = 0.2  # the p of pbest
_EPSILON_END = 0.6  # the share of a round after which ε is 0
_EPSILON_POWER = 5


class Members(NamedTuple):
    """Points, with a violation that is free of the constraints' units."""

    x: Array
    fun: Array
    violation: Array


class Round(NamedTuple):
    """What is fixed when a population is drawn: `start` and `length` count evaluations."""

    start: Array
    length: Array
    first_size: Array
    first_level: Array


class Population(NamedTuple):
    """A round of evolution under way.

    Attributes:
        drawn: False between rounds, when the other fields mean nothing.
        members: Best first. The first `size` are alive.
        archive: Former members, which keep the difference vectors diverse.
        memory: Recently successful means of F and CR, one pair a row.
    """

    drawn: Array
    round: Round
    members: Members
    size: Array
    archive: Array
    memory: Array


def undrawn(model: Model) -> Population:
    blank, one = model.blank(_BATCH * min(max(model.dim, 6), 16)), jnp.int32(1)
    return Population(
        drawn=jnp.bool(False),
        round=Round(one, one, one, jnp.zeros((), model.dtype)),
        members=Members(blank.x, blank.fun, blank.violation),
        size=one,
        archive=blank.x,
        memory=jnp.zeros((_MEMORY, 2), np.float32),
    )


def _next_round(ledger: Ledger, capacity: int, restarts: bool) -> Round:
    """Each round is longer than the last, and the final one leaves a little for polishing."""
    model, remaining = ledger.model, ledger.remaining.astype(np.float32)
    growth = _GROWTH ** ledger.record.stats["rounds"].astype(np.float32)
    # A run that must stop by itself needs several rounds to compare.
    longest = jnp.where(ledger.task.open_ended, 5000, 50_000).astype(np.float32)
    wanted = jnp.minimum(_FIRST_LENGTH * max(model.dim, 4) * growth, longest * max(model.dim, 10))
    length = jnp.where(
        (remaining >= 2.5 * wanted) & restarts, wanted, (1 - _RESERVE) * remaining + 1
    )
    size = jnp.clip(_SIZE_PER_ROOT * jnp.sqrt(length), 20, capacity).astype(np.int32)
    return Round(ledger.nfev, length.astype(np.int32), size, jnp.zeros((), model.dtype))


def _progress(ledger: Ledger, current: Round) -> Array:
    spent = (ledger.nfev - current.start).astype(np.float32)
    return jnp.minimum(spent / current.length.astype(np.float32), 1)


def has_time(ledger: Ledger, population: Population) -> Array:
    """Whether a local solve now would still leave the round its last generations."""
    return population.drawn & (_progress(ledger, population.round) < 0.95)


def is_over(ledger: Ledger, population: Population) -> Array:
    """Whether the round's evaluations are spent, or its members differ only by rounding."""
    model = ledger.model
    best, worst = row(population.members, 0), row(population.members, population.size - 1)
    close = 4 * jnp.finfo(model.dtype).eps
    gap = jnp.abs(model.rounded(worst.x) - model.rounded(best.x))
    collapsed = (
        (jnp.abs(worst.fun - best.fun) <= close * jnp.abs(best.fun))
        & (jnp.abs(worst.violation - best.violation) <= close * best.violation)
        & jnp.all(gap <= 1e-3 * (model.upper - model.lower))
    )
    return population.drawn & (collapsed | (_progress(ledger, population.round) >= 1))


def _as_members(model: Model, points: Points, units: Array) -> Members:
    scaled = (model.excess(points.g, points.h) / units).sum(-1)
    limits = jnp.finfo(model.dtype)
    violation = jnp.where(points.violation > 0, jnp.clip(scaled, limits.tiny, limits.max), 0)
    finite = points.violation < np.inf
    return Members(
        points.x, jnp.where(finite, points.fun, np.inf), jnp.where(finite, violation, np.inf)
    )


def _compare(children: Members, parents: Members, level: Array) -> tuple[Array, Array]:
    """Which children are at least as good as their parents at the level ε, and which better."""
    old, new = jnp.maximum(parents.violation, level), jnp.maximum(children.violation, level)
    better = (new < old) | ((new == old) & (children.fun < parents.fun))
    return better | ((new == old) & (children.fun == parents.fun)), better


def _controls(draws: Array, memory: Array) -> tuple[Array, Array]:
    """F from a Cauchy and CR from a bell-shaped distribution, around a remembered pair."""
    means = _take(memory, draws[0] * _MEMORY)
    # Inverting only the positive part of the distribution spares a redraw.
    least = jnp.arctan(-10 * means[:, 0])
    scale = means[:, 0] + 0.1 * jnp.tan(least + draws[1] * (1.57 - least))
    rate = means[:, 1] + 0.25 * (draws[2] - draws[3])
    return jnp.clip(scale, 0.01, 1), jnp.clip(rate, 0, 1)


def _take(array: Array, places: Array) -> Array:
    return array.at[places.astype(np.uint32)].get(mode="promise_in_bounds")


def _trials(
    model: Model, population: Population, own: Array, scale: Array, rate: Array, lots: Array
) -> Array:
    """A trial point for each of the members `own`, from 8 + dim uniform numbers each.

    By lot, the mutant is current-to-pbest or rand/1, and the crossover binomial or a stretch.
    """
    x, size, dim = population.members.x, population.size, model.dim
    coins, draws = lots[:, 8:], [lots[:, i] for i in range(8)]

    def pick(draw: Array, count: Array | int) -> Array:
        return (draw * count).astype(np.int32)

    first = lax.rem(own + 1 + pick(draws[0], size - 1), size)
    second = lax.rem(first + 1 + pick(draws[1], size - 1), size)
    minus = choose(draws[2] < 0.5, _take(population.archive, second), _take(x, second))
    parent, leader = _take(x, own), _take(x, draws[3] * jnp.maximum(_LEADERS * size, 2))
    scale = scale.astype(model.dtype)[:, None]
    base = choose(
        draws[4] < 0.5, _take(x, draws[7] * (size >> 1)), parent + scale * (leader - parent)
    )
    mutant = base + scale * (_take(x, first) - minus)

    ahead = np.arange(dim, dtype=np.int32) - pick(draws[5], dim)[:, None]
    offset = jnp.where(ahead < 0, ahead + dim, ahead)
    coins = choose(draws[6] < 0.5, offset.astype(np.float32) / dim, coins)
    trial = jnp.where((coins < rate[:, None]) | (offset == 0), mutant, parent)
    trial = jnp.where(trial < model.lower, (parent + model.lower) / 2, trial)
    return jnp.where(trial > model.upper, (parent + model.upper) / 2, trial)


def _newcomers(ledger: Ledger, lots: Array, zooms: Array) -> Array:
    """Uniform points; or if `zooms`, points at all scales around the run's best."""
    model, lots = ledger.model, lots.astype(ledger.model.dtype)
    spots, width = lots[:, 8:], model.upper - model.lower
    reach = 1e-2 * 1e-10 ** lots[:, :1]
    around = ledger.best.x + (2 * spots - 1) * reach * width
    return jnp.where(zooms, around, model.lower + spots * width)


def _remember(memory: Array, scale: Array, rate: Array, weights: Array) -> Array:
    """The memory, with the means of the successful F and CR in place of its oldest pair."""
    sums = jnp.stack([scale**2, rate, scale, jnp.ones_like(rate)]) @ weights
    means = sums[:2] / sums[2:]
    return jnp.where(sums[2] > 0, jnp.concatenate([means[None], memory[:-1]]), memory)


def evolve(
    key: Array,
    ledger: Ledger,
    population: Population,
    units: Array,
    updating: Updating,
    relaxes: Array,
    restarts: bool,
    to_beat: ArrayLike,
) -> tuple[Ledger, Population]:
    """One generation; the first of a round draws its members.

    No child with an f above `to_beat` becomes the run's best.
    """
    model, parents, drawn = ledger.model, population.members, population.drawn
    capacity, width = len(parents.x), model.upper - model.lower
    current = choose(drawn, population.round, _next_round(ledger, capacity, restarts))
    size, progress = (
        jnp.where(drawn, population.size, current.first_size),
        _progress(ledger, current),
    )
    share = jnp.maximum(1 - progress / _EPSILON_END, 0) ** _EPSILON_POWER
    level = current.first_level * share.astype(model.dtype)
    # What is left after the final round is too little for a fresh one.
    zooms = ledger.remaining < ledger.budget // 20
    current, size, progress, level, zooms = settle((current, size, progress, level, zooms))
    draws = uniform(key, (5, capacity))
    scale, rate = settle(_controls(draws, population.memory))
    # Batches spare traced code the unused rows; a black box skips those, and gains from workers.
    batch = 1 if updating == "sequential" else capacity if model.black_box else _BATCH

    def evaluate_batch(loop: tuple) -> tuple:
        start, ledger, children = loop
        own, view = start + np.arange(batch, dtype=np.int32), population
        if updating == "sequential":
            wins, _ = _compare(children, parents, level)
            view = population._replace(members=choose(wins, children, parents))
        lots = settle(uniform(jax.random.fold_in(key, start), (batch, 8 + model.dim)))
        x = lax.cond(
            drawn,
            lambda: _trials(model, view, own, _take(scale, own), _take(rate, own), lots),
            lambda: _newcomers(ledger, lots, zooms),
        )
        x = jnp.clip(x, model.lower, model.upper)
        ledger, points = ledger.evaluate(x, own < size, doubtful=lambda new: new.fun > to_beat)
        children = jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(
                whole, part, start, 0, allow_negative_indices=False
            ),
            children,
            _as_members(model, points, units),
        )
        return start + batch, ledger, children

    _, ledger, children = lax.while_loop(
        lambda loop: loop[0] < size, evaluate_batch, (np.int32(0), ledger, parents)
    )

    alive = np.arange(capacity, dtype=np.int32) < size
    wins, better = _compare(children, parents, level)
    members = choose(wins | ~drawn, children, parents)
    archived = ~drawn | (wins & (draws[4] < 0.5))
    archive = choose(archived, jnp.where(drawn, parents.x, children.x), population.archive)

    # A success weighs as much as its step is long, which no unit of f or of a constraint affects.
    steps = jnp.square((children.x - parents.x) / jnp.where(width > 0, width, 1)) @ jnp.ones_like(
        width
    )
    weights = jnp.where(alive & better, jnp.sqrt(steps), 0).astype(np.float32)
    memory = _remember(population.memory, scale, rate, weights)
    memory = jnp.where(drawn, memory, np.array([0.5, 0.8], np.float32))

    relaxed = jnp.where(alive, jnp.maximum(members.violation, level), np.inf)
    ranking = order(relaxed, jnp.where(alive, members.fun, np.inf))
    members = jax.tree.map(lambda leaf: _take(leaf, ranking), members)
    median = row(members.violation, tally(relaxed < np.inf) >> 1)
    relaxes &= ~drawn & ~zooms & (median < np.inf)
    current = current._replace(first_level=jnp.where(relaxes, median, current.first_level))
    size = jnp.maximum(current.first_size * (1 - _SHRINKAGE * progress), 12).astype(np.int32)
    return ledger, Population(jnp.bool(True), current, members, size, archive, memory)
