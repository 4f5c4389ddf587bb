"""The rounds of evolution: how long each is, how many members it has, and when it is over."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.evaluation.model import Model
from jcde.ledger import Ledger
from jcde.points import row

BATCH = 16  # children evaluated at once: enough to fill the vector units, and few unused rows
MEMORY = 6  # pairs of F and CR, as in L-SHADE
_FEWEST_BATCHES, _MOST_BATCHES = 6, 16  # room for members: a batch a variable, within these

_FIRST_LENGTH = 300  # evaluations a variable, so that an easy problem is soon done
_SHORTEST_FOR = 4  # fewer variables are not much easier, so they get the rounds of this many
GROWTH = 3  # so that all the earlier rounds together cost half of the latest
# The longest round, in evaluations for each of at least ten variables. A run that must stop by
# itself needs several rounds to compare, so its rounds are shorter.
_LONGEST, _LONGEST_OPEN_ENDED, _LONGEST_FOR = 50_000, 5000, 10
_FEWEST_GENERATIONS = 100  # as in the shortest round, so that wide batches still converge
_ROOM = 2.5  # with fewer of its lengths left, a round takes them all: the next would be too short
_RESERVE = 0.04  # the share of what remains that the final round leaves for polishing
_LAST_STRETCH = 0.95  # from here on no local solve interrupts a round

_SIZE_PER_ROOT = 0.35  # members per root of the length: they and the generations grow alike
_FEWEST_AT_FIRST, _FEWEST_AT_LAST = 20, 12  # fewer members give too few difference vectors
_SHRINKAGE = 0.75  # the share of the members that a round loses, from exploring to converging

_ROUNDINGS = 4  # members whose values differ by no more have nothing left to select by
_COLLAPSED = 1e-3  # unless they are farther apart than this share of the width, as on a plateau


class Members(NamedTuple):
    """Points, with a violation that is free of the constraints' units."""

    x: Array
    fun: Array
    violation: Array


class Round(NamedTuple):
    """What is fixed when a population is drawn.

    Attributes:
        start: In evaluations, like `length`.
        first_level: Of ε.
        rival: The least feasible f known at the start.
        sweeps: Whether it is a sweep, and not DE.
    """

    start: Array
    length: Array
    first_size: Array
    first_level: Array
    rival: Array
    sweeps: Array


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


def undrawn(model: Model, width: int) -> Population:
    room = BATCH * min(max(model.dim, _FEWEST_BATCHES), _MOST_BATCHES)
    blank = model.blank(_rounded_up(room, width))
    one, zero = jnp.int32(1), jnp.zeros((), model.dtype)
    return Population(
        drawn=jnp.bool(False),
        round=Round(one, one, one, zero, zero, jnp.bool(False)),
        members=Members(blank.x, blank.fun, blank.violation),
        size=one,
        archive=blank.x,
        memory=jnp.zeros((MEMORY, 2), np.float32),
    )


def _rounded_up(count: int, width: int) -> int:
    return -(-count // width) * width


def in_batches(size: Array, width: int) -> Array:
    """The nearest number of members that fills whole batches of this width."""
    if width == 1:
        return size
    return jnp.maximum((size + width // 2) // width * width, _rounded_up(_FEWEST_AT_LAST, width))


def next_round(ledger: Ledger, restarts: bool, width: int) -> Round:
    """Each round is longer than the last, and the final one leaves a little for polishing."""
    model, remaining = ledger.model, ledger.remaining.astype(np.float32)
    variables = jnp.float32(model.size)
    growth = GROWTH ** ledger.record.stats["rounds"].astype(np.float32)
    longest = jnp.where(ledger.task.open_ended, _LONGEST_OPEN_ENDED, _LONGEST).astype(np.float32)
    wanted = jnp.minimum(
        _FIRST_LENGTH * jnp.maximum(variables, _SHORTEST_FOR) * growth,
        longest * jnp.maximum(variables, _LONGEST_FOR),
    )
    if width > 1:
        wanted = jnp.maximum(wanted, _FEWEST_GENERATIONS * width)
    all_the_rest = (1 - _RESERVE) * remaining + 1
    length = jnp.where((remaining >= _ROOM * wanted) & restarts, wanted, all_the_rest)
    capacity = BATCH * jnp.clip(variables, _FEWEST_BATCHES, _MOST_BATCHES)
    size = jnp.clip(_SIZE_PER_ROOT * jnp.sqrt(length), _FEWEST_AT_FIRST, capacity).astype(np.int32)
    rival = jnp.where(ledger.best.violation == 0, ledger.best.fun, np.inf)
    level = jnp.zeros_like(rival)
    return Round(ledger.tried, length.astype(np.int32), size, level, rival, jnp.bool(False))


def is_final(ledger: Ledger, fresh: Round) -> Array:
    """Whether a round that has just begun is the one that takes the rest of the budget."""
    return fresh.length > ledger.remaining >> 1


def progress_of(ledger: Ledger, current: Round) -> Array:
    spent = (ledger.tried - current.start).astype(np.float32)
    return jnp.minimum(spent / current.length.astype(np.float32), 1)


def size_at(current: Round, progress: Array) -> Array:
    shrunk = current.first_size.astype(np.float32) * (1 - _SHRINKAGE * progress)
    return jnp.where(current.sweeps, BATCH, jnp.maximum(shrunk, _FEWEST_AT_LAST).astype(np.int32))


def has_time(ledger: Ledger, population: Population) -> Array:
    """Whether a local solve now would still leave the round its last generations."""
    return population.drawn & (progress_of(ledger, population.round) < _LAST_STRETCH)


def is_over(ledger: Ledger, population: Population, width: Array) -> Array:
    """Whether the round's evaluations are spent, or its members differ only by rounding."""
    model = ledger.model
    best, worst = row(population.members, 0), row(population.members, population.size - 1)
    close = _ROUNDINGS * jnp.finfo(model.dtype).eps
    gap = jnp.abs(model.rounded(worst.x) - model.rounded(best.x))
    collapsed = (
        (jnp.abs(worst.fun - best.fun) <= close * jnp.abs(best.fun))
        & (jnp.abs(worst.violation - best.violation) <= close * best.violation)
        & jnp.all(gap <= _COLLAPSED * width)
    )
    return population.drawn & (collapsed | (progress_of(ledger, population.round) >= 1))
