"""One generation of ε-constrained DE. A round's first draws the members, and a solve ends it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.auto import constants as const
from jcde.algorithms.auto.coordinate_moves import inside
from jcde.algorithms.auto.evolution import rounds, trials
from jcde.algorithms.auto.evolution.rounds import Members, Population
from jcde.algorithms.auto.findings import Purpose
from jcde.algorithms.auto.phase import Context, Proposal
from jcde.algorithms.auto.settings import Settings
from jcde.backend.tracing import on_cpu
from jcde.ledger import Ledger, tally
from jcde.local.state import Start
from jcde.operators.ranking import order
from jcde.operators.sampling import uniform
from jcde.points import Points, choose, row, rows, take, with_slice


class Generation(NamedTuple):
    """What is fixed when a generation begins.

    Attributes:
        progress: The share of the round that is spent.
        level: ε.
        zooms: Whether new members are drawn close to the best point.
        scale: F for each member, and `rate` is CR.
    """

    progress: Array
    level: Array
    zooms: Array
    scale: Array
    rate: Array


class Evolution(NamedTuple):
    """With sequential updating, `children` has those so far, and `cursor` is the next parent."""

    population: Population
    generation: Generation
    children: Members | None
    cursor: Array | int


def init(settings: Settings, ledger: Ledger, sampled: Points) -> Evolution:
    population = rounds.undrawn(ledger.model, settings.width)
    controls, level = jnp.zeros(len(population.archive), np.float32), population.round.first_level
    generation = Generation(controls[0], level, jnp.bool(False), controls, controls)
    children = population.members if settings.updating == "sequential" else None
    return Evolution(population, generation, children, jnp.int32(0))


def is_due(context: Context, own: Evolution) -> bool:
    return True


def propose(key: Array, context: Context, own: Evolution) -> tuple[Evolution, Proposal]:
    is_over = rounds.is_over(context.ledger, own.population, context.findings.width)
    is_over &= own.cursor == 0
    polish = Start(own.population.members.x[0], const.POLISH_RADIUS)
    if own.children is None:
        new = _begun(key, context, own)
    else:
        new = lax.cond(own.cursor == 0, lambda: _begun(key, context, own), lambda: own)
    x, wanted = _trial_points(key, context, new, is_over)
    own = new._replace(population=new.population._replace(drawn=own.population.drawn & ~is_over))
    return own, Proposal(x, wanted, start=polish, solves=is_over, purpose=Purpose.ENDS_ROUND)


def _begun(key: Array, context: Context, own: Evolution) -> Evolution:
    model, ledger, old, settings = context.model, context.ledger, own.population, context.settings
    planned = rounds.next_round(ledger, settings.uses("restarts"), settings.width)
    current = choose(old.drawn, old.round, planned)
    size = jnp.where(old.drawn, old.size, rounds.in_batches(current.first_size, settings.width))
    progress = rounds.progress_of(ledger, current)
    share = jnp.maximum(1 - progress / const.EPSILON_END, 0) ** const.EPSILON_POWER
    zooms = (ledger.remaining < ledger.budget // const.ZOOM_PARTS) & model.continuous.any()
    controls = trials.controls(uniform(key, (4, len(old.archive))), old.memory)
    level = current.first_level * share.astype(model.dtype)
    generation = Generation(progress, level, zooms, *controls)
    children = None if own.children is None else old.members
    return Evolution(old._replace(round=current, size=size), generation, children, own.cursor)


def _trial_points(key: Array, context: Context, own: Evolution, none: Array) -> tuple[Array, Array]:
    """A point for each living member, or with sequential updating for the next one."""
    model, (population, generation, children, cursor) = context.model, own

    def for_parents(population: Population, first: Array | int, count: int) -> Array:
        parents = first + lax.iota(np.int32, count)
        draws = uniform(jax.random.fold_in(key, first), (count, trials.DRAWS + model.dim))
        controls = take(generation.scale, parents), take(generation.rate, parents)
        around = context.sample.unit, context.findings.width, context.ledger.best.x
        x = lax.cond(
            population.drawn,
            lambda: trials.children_of(model, population, parents, *controls, draws),
            lambda: trials.newcomers(model, *around, draws, generation.zooms),
        )
        return inside(model, x)

    if children is not None:
        wins, _ = children.against(population.members, generation.level)
        so_far = population._replace(members=choose(wins, children, population.members))
        return for_parents(so_far, cursor, 1), jnp.bool(True)
    x, count = population.archive, len(population.archive)
    wanted = lax.iota(np.int32, count) < population.size
    if count % const.CHUNK or not on_cpu():
        return for_parents(population, jnp.int32(0), count), wanted

    def breed_chunk(i: Array, x: Array) -> Array:
        return with_slice(x, i * const.CHUNK, for_parents(population, i * const.CHUNK, const.CHUNK))

    chunks = jnp.where(none, 0, lax.div(population.size + const.CHUNK - 1, np.int32(const.CHUNK)))
    return lax.fori_loop(np.int32(0), chunks, breed_chunk, x), wanted


def accept(key: Array, context: Context, own: Evolution, points: Points) -> Evolution:
    count = len(own.population.archive) if own.children is None else 1
    new = Members.of(context.model, rows(points, slice(count)), context.sample.units[1:])
    if own.children is None:
        return own._replace(population=_selected(key, context, own, new))
    children, cursor = with_slice(own.children, own.cursor, new), own.cursor + 1
    is_last = cursor >= own.population.size
    population = lax.cond(
        is_last, lambda: _selected(key, context, own, children), lambda: own.population
    )
    return Evolution(population, own.generation, children, jnp.where(is_last, 0, cursor))


def _selected(key: Array, context: Context, own: Evolution, children: Members) -> Population:
    """The population after a generation, best first."""
    old, (progress, level, zooms, scale, rate) = own.population, own.generation
    drawn, current, settings = old.drawn, old.round, context.settings
    alive = np.arange(len(old.archive), dtype=np.int32) < old.size
    wins, better = children.against(old.members, level)
    members = choose(alive & (wins | ~drawn), children, old.members)
    keeps = uniform(jax.random.fold_in(key, len(alive)), alive.shape) < const.EVEN_ODDS
    archived = alive & (~drawn | (wins & keeps))
    archive = choose(archived, jnp.where(drawn, old.members.x, children.x), old.archive)
    # A success weighs as much as its step is long, which no unit of f or a constraint affects.
    width = context.findings.width
    steps = (children.x - old.members.x) / jnp.where(width > 0, width, 1)[None]
    weights = jnp.where(alive & better, jnp.sqrt(jnp.square(steps) @ jnp.ones_like(width)), 0)
    memory = trials.remember(old.memory, scale, rate, weights.astype(np.float32))
    memory = jnp.where(drawn, memory, np.array([const.FIRST_CONTROLS], np.float32))

    violation = jnp.where(alive, members.violation_at(level), np.inf)
    ranking = order(violation, jnp.where(alive, members.fun, np.inf), count=old.size)
    members = jax.tree.map(lambda leaf: take(leaf, ranking), members)
    first = const.EPSILON_START * row(members.violation, tally(violation < np.inf) >> 1)
    sets_level = context.findings.uses_epsilon & settings.uses("epsilon") & ~drawn & ~zooms
    current = current._replace(
        first_level=jnp.where(sets_level & (first < np.inf), first, current.first_level)
    )
    size = rounds.in_batches(rounds.size_at(current, progress), settings.width)
    return Population(jnp.bool(True), current, members, size, archive, memory)
