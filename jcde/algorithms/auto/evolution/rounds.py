"""The rounds of evolution: how long each is, how many members it has, and when it is over."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto import constants as const
from jcde.ledger import Ledger
from jcde.model.model import Model
from jcde.points import Points, row


class Members(NamedTuple):
    """Points, with a violation that is free of the constraints' units."""

    x: Array
    fun: Array
    violation: Array

    @classmethod
    def of(cls, model: Model, points: Points, units: Array) -> "Members":
        """Where f has failed outside the constraints, their violation still shows the way."""
        excess, limits = model.excess(points.g, points.h), jnp.finfo(model.dtype)
        scaled = (excess / jnp.where(units > 0, units, 1)[None]).sum(-1)
        finite, total = points.violation < np.inf, excess.sum(-1)
        violation = jnp.where(total > 0, jnp.clip(scaled, limits.tiny, limits.max), 0)
        usable = finite | ((total > 0) & (total < np.inf) & points.has_fun)
        fun = jnp.where(finite, points.fun, np.inf)
        return cls(points.x, fun, jnp.where(usable, violation, np.inf))

    def against(self, parents: "Members", level: Array) -> tuple[Array, Array]:
        """Which are at least as good as their parents at the level ε, and which better."""
        old, new = parents.violation_at(level), self.violation_at(level)
        better = (new < old) | ((new == old) & (self.fun < parents.fun))
        return better | ((new == old) & (self.fun == parents.fun)), better

    def violation_at(self, level: Array) -> Array:
        """What ε leaves of the violation. It forgives nothing to a point that has no f."""
        return jnp.where(
            self.fun < np.inf, jnp.maximum(self.violation, level), self.violation + level
        )


class Round(NamedTuple):
    """What is fixed when a population is drawn.

    Attributes:
        start: In evaluations, like `length`.
        first_level: Of ε.
    """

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


def capacity(model: Model, width: int) -> int:
    """The rows of a population, of which a round may use fewer."""
    return _rounded_up(
        const.CHUNK * min(max(model.dim, const.FEWEST_CHUNKS), const.MOST_CHUNKS), width
    )


def undrawn(model: Model, width: int) -> Population:
    blank = model.blank(capacity(model, width))
    one, zero = jnp.int32(1), jnp.zeros((), model.dtype)
    return Population(
        drawn=jnp.bool(False),
        round=Round(one, one, one, zero),
        members=Members(blank.x, blank.fun, blank.violation),
        size=one,
        archive=blank.x,
        memory=jnp.zeros((const.MEMORY, 2), np.float32),
    )


def _rounded_up(count: int, width: int) -> int:
    return -(-count // width) * width


def in_batches(size: Array, width: int) -> Array:
    """The nearest number of members that fills whole batches of this width."""
    if width == 1:
        return size
    return jnp.maximum(
        (size + width // 2) // width * width, _rounded_up(const.FEWEST_AT_LAST, width)
    )


def next_round(ledger: Ledger, restarts: bool, width: int) -> Round:
    """Each round is longer than the last, and the final one leaves a little for polishing."""
    model, remaining = ledger.model, ledger.remaining.astype(np.float32)
    variables = jnp.float32(model.size)
    growth = const.ROUND_GROWTH ** ledger.record.stats["rounds"].astype(np.float32)
    longest = jnp.where(
        ledger.task.open_ended, const.LONGEST_OPEN_ENDED_ROUND, const.LONGEST_ROUND
    ).astype(np.float32)
    wanted = jnp.minimum(
        const.FIRST_LENGTH * jnp.maximum(variables, const.SHORTEST_FOR) * growth,
        longest * jnp.maximum(variables, const.FEWEST_VARIABLES),
    )
    if width > 1:
        wanted = jnp.maximum(wanted, const.FEWEST_GENERATIONS * width)
    all_the_rest = (1 - const.POLISH_RESERVE) * remaining + 1
    length = jnp.where((remaining >= const.FINAL_ROUND * wanted) & restarts, wanted, all_the_rest)
    most = const.CHUNK * jnp.clip(variables, const.FEWEST_CHUNKS, const.MOST_CHUNKS)
    size = jnp.clip(const.SIZE_PER_ROOT * jnp.sqrt(length), const.FEWEST_AT_FIRST, most).astype(
        np.int32
    )
    return Round(ledger.tried, length.astype(np.int32), size, jnp.zeros((), model.dtype))


def progress_of(ledger: Ledger, current: Round) -> Array:
    spent = (ledger.tried - current.start).astype(np.float32)
    return jnp.minimum(spent / current.length.astype(np.float32), 1)


def size_at(current: Round, progress: Array) -> Array:
    shrunk = current.first_size.astype(np.float32) * (1 - const.SHRINKAGE * progress)
    return jnp.maximum(shrunk, const.FEWEST_AT_LAST).astype(np.int32)


def has_time(ledger: Ledger, population: Population) -> Array:
    """Whether a local solve now would still leave the round its last generations."""
    return population.drawn & (progress_of(ledger, population.round) < const.LAST_STRETCH)


def is_over(ledger: Ledger, population: Population, width: Array) -> Array:
    """Whether the round's evaluations are spent, or its members differ only by rounding."""
    model = ledger.model
    best, worst = row(population.members, 0), row(population.members, population.size - 1)
    close = const.SAME_MEMBERS * jnp.finfo(model.dtype).eps
    gap = jnp.abs(model.rounded(worst.x) - model.rounded(best.x))
    collapsed = (
        (jnp.abs(worst.fun - best.fun) <= close * jnp.abs(best.fun))
        & (jnp.abs(worst.violation - best.violation) <= close * best.violation)
        & jnp.all(gap <= const.COLLAPSED * width)
    )
    return population.drawn & (collapsed | (progress_of(ledger, population.round) >= 1))
