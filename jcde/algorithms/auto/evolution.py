"""Evolution: one generation of ε-constrained DE, or of a sweep. The first draws the members."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.auto import rounds, sweeps, trials
from jcde.algorithms.auto.rounds import Members, Population
from jcde.algorithms.auto.settings import Settings
from jcde.algorithms.auto.strategy import Shared, to_beat
from jcde.backend.fusion import settle
from jcde.backend.tracing import on_cpu
from jcde.evaluation.model import Model
from jcde.ledger import Ledger, tally
from jcde.local.scale import finite_box
from jcde.operators.ranking import order
from jcde.operators.sampling import uniform
from jcde.points import Points, choose, row, take

# ε starts at so many times the median violation of the new members. Nearly all of them then follow
# f at first, past the gaps between feasible regions.
_EPSILON_START = 2
_EPSILON_END = 0.6  # the share of a round after which ε is 0, which leaves time to converge
_EPSILON_POWER = 5  # as in Takahama and Sakai's εDE
_BUDGET_PARTS = 20  # less than one of them is too little for a fresh round, which zooms instead


class _Generation(NamedTuple):
    """How this one is bred. If it `zooms`, new members are drawn close to the best point."""

    size: Array
    progress: Array
    level: Array
    zooms: Array


def init(ledger: Ledger, sampled: Points) -> None:
    """The population is shared, since local solves start from it."""


def is_due(settings: Settings, ledger: Ledger, shared: Shared, own: None) -> bool:
    return True


def step(
    settings: Settings, key: Array, ledger: Ledger, shared: Shared, own: None
) -> tuple[Ledger, Shared, None]:
    model, old = ledger.model, shared.population
    drawn, capacity = old.drawn, len(old.archive)
    planned = rounds.next_round(ledger, settings.uses("restarts"), settings.width)
    if settings.uses("sweeps") and not model.has_whole:  # whole variables have their own moves
        planned = sweeps.if_due(ledger, shared, planned)
    current = choose(drawn, old.round, planned)
    size, progress = (
        jnp.where(drawn, old.size, rounds.in_batches(current.first_size, settings.width)),
        rounds.progress_of(ledger, current),
    )
    share = jnp.maximum(1 - progress / _EPSILON_END, 0) ** _EPSILON_POWER
    share = jnp.where(current.sweeps, sweeps.level_share(progress), share)
    level = current.first_level * share.astype(model.dtype)
    zooms = (ledger.remaining < ledger.budget // _BUDGET_PARTS) & model.continuous.any()
    current, generation = settle((current, _Generation(size, progress, level, zooms)))
    size, progress, level, zooms = generation
    draws = uniform(key, (5, capacity))
    scale, rate = settle(trials.controls(draws, old.memory))
    ledger, children = _breed(settings, key, ledger, shared, generation, (scale, rate))

    alive = np.arange(capacity, dtype=np.int32) < size
    wins, better = _compare(children, old.members, level)
    members = choose(wins | ~drawn, children, old.members)
    archived = ~drawn | (wins & (draws[4] < trials.EVEN_ODDS))
    archive = choose(archived, jnp.where(drawn, old.members.x, children.x), old.archive)
    weights = jnp.where(
        alive & better, _distances(shared.evidence.width, children.x, old.members.x), 0
    )
    memory = trials.remember(old.memory, scale, rate, weights.astype(np.float32))
    memory = jnp.where(drawn, memory, trials.FIRST_CONTROLS[None])

    relaxed = jnp.where(alive, jnp.maximum(members.violation, level), np.inf)
    ranking = order(relaxed, jnp.where(alive, members.fun, np.inf))
    members = jax.tree.map(lambda leaf: take(leaf, ranking), members)
    first = _first_level(
        members.violation, tally(relaxed < np.inf), rounds.is_final(ledger, current)
    )
    relaxes = (
        shared.evidence.relaxes & settings.uses("epsilon") & ~drawn & ~zooms & (first < np.inf)
    )
    current = current._replace(first_level=jnp.where(relaxes, first, current.first_level))
    size = rounds.in_batches(rounds.size_at(current, progress), settings.width)
    population = Population(jnp.bool(True), current, members, size, archive, memory)
    return ledger, shared._replace(population=population), None


def _first_level(violations: Array, count: Array, final: Array) -> Array:
    """ε at the start of a round, from the first `count` of the new members' sorted violations.

    A high start leaves less time to converge, and no later round makes up for the final one. So
    that one starts at the median, unless the violations are too alike to point anywhere.
    """
    median, worst = row(violations, count >> 1), row(violations, jnp.maximum(count - 1, 0))
    high = _EPSILON_START * median
    return jnp.where(final & (worst > high), median, high)


def _breed(
    settings: Settings,
    key: Array,
    ledger: Ledger,
    shared: Shared,
    generation: _Generation,
    controls: tuple[Array, Array],
) -> tuple[Ledger, Members]:
    """An evaluated child for each of the first `size` members."""
    model, population = ledger.model, shared.population
    parents, threshold = population.members, to_beat(settings, ledger, shared)
    size, progress, level, zooms = generation
    (lower, upper), unit, width = finite_box(model), shared.gauge.unit, shared.evidence.width
    kind = jnp.where(population.drawn, 1 + population.round.sweeps.astype(np.int32), 0)
    # Batches spare traced code the unused rows; a black box skips those, and gains from workers.
    # An accelerator has room for them.
    batch = settings.width if settings.width > 1 else rounds.BATCH
    if model.black_box or not (on_cpu() or settings.batch_size):
        batch = len(parents.x)
    if settings.updating == "sequential":
        batch = 1

    def evaluate_batch(loop: tuple) -> tuple:
        start, ledger, children = loop
        own, view = start + np.arange(batch, dtype=np.int32), population
        if settings.updating == "sequential":
            wins, _ = _compare(children, parents, level)
            view = population._replace(members=choose(wins, children, parents))
        lots = settle(uniform(jax.random.fold_in(key, start), (batch, trials.LOTS + model.dim)))
        scale, rate = controls
        kinds = (
            lambda: trials.newcomers(model, unit, width, ledger.best.x, lots, zooms),
            lambda: trials.children_of(model, view, own, take(scale, own), take(rate, own), lots),
            lambda: sweeps.moves_of(model, unit, view.members.x[0], progress, lots),
        )
        x = lax.switch(kind, kinds)
        x = jnp.fmin(jnp.fmax(x, lower[None]), upper[None])
        ledger, points = ledger.evaluate(x, own < size, doubtful=lambda new: new.fun > threshold)
        children = jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(
                whole, part, start, 0, allow_negative_indices=False
            ),
            children,
            _as_members(model, points, shared.sample.units[1:]),
        )
        return start + batch, ledger, children

    first = np.int32(0), ledger, parents
    return lax.while_loop(lambda loop: loop[0] < size, evaluate_batch, first)[1:]


def _as_members(model: Model, points: Points, units: Array) -> Members:
    scaled = (model.excess(points.g, points.h) / jnp.where(units > 0, units, 1)[None]).sum(-1)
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


def _distances(width: Array, children: Array, parents: Array) -> Array:
    """A success weighs as much as its step is long, which no unit of f or a constraint affects."""
    steps = (children - parents) / jnp.where(width > 0, width, 1)[None]
    return jnp.sqrt(jnp.square(steps) @ jnp.ones_like(width))
