"""Basin hopping: the local solves that run beside evolution, for a fixed share of the evaluations.

At random, each starts with a hop from the run's best point, at a member, or anywhere.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jcde.algorithms.auto import constants as const
from jcde.algorithms.auto import coordinate_moves, scaling
from jcde.algorithms.auto.evolution import rounds
from jcde.algorithms.auto.integer.moves import random_swap
from jcde.algorithms.auto.phase import Context, Proposal
from jcde.algorithms.auto.settings import Settings
from jcde.ledger import Ledger
from jcde.local.state import Start
from jcde.model.model import Model
from jcde.operators.bounds import reflect
from jcde.operators.sampling import uniform
from jcde.points import Points, row

_OWN_DRAWS, _HOP_DRAWS = 6, 5 + coordinate_moves.DRAWS  # besides two for each variable


def init(settings: Settings, ledger: Ledger, sampled: Points) -> Array:
    """The cost of the sample, which earns local solves no share."""
    return ledger.cost


def is_due(context: Context, own: Array) -> Array:
    model, ledger, population = context.model, context.ledger, context.population
    share: ArrayLike = const.HOPPING_SHARE
    if model.has_integers:
        share = jnp.where(model.integer.sum() < model.size, const.MIXED_HOPPING_SHARE, share)
    earned = (ledger.cost - own).astype(np.float32) * jnp.float32(share)
    owed = (earned > context.local_cost.astype(np.float32)) & context.settings.uses("local_solves")
    owed &= rounds.has_time(ledger, population)
    owed &= ~rounds.is_over(ledger, population, context.findings.width)
    return owed | (not context.settings.uses("evolution"))


def propose(key: Array, context: Context, own: Array) -> tuple[Array, Proposal]:
    model, population, unit = context.model, context.population, context.sample.unit
    counts = np.cumsum([_OWN_DRAWS, _HOP_DRAWS, model.dim, model.dim])
    draws = jnp.split(uniform(key, (counts[-1],)).astype(model.dtype), counts[:-1])
    (kind, source, pick, unconstrained, radius, size), best = draws[0], context.ledger.best.x

    anywhere = scaling.anywhere(model, unit, best, size, draws[-1])
    member = row(
        population.members.x, (pick * population.size.astype(model.dtype)).astype(np.int32)
    )
    elsewhere = jnp.where(population.drawn & (source < const.MEMBER_RATE), member, anywhere)
    hops = (kind < const.HOP_RATE) & context.settings.uses("hops")
    nearby, held = _hop(model, scaling.window(model, unit, best, size), best, *draws[1:])
    x = jnp.where(hops, nearby, elsewhere)
    start = Start(
        x=x,
        radius=const.LONGEST_RADIUS * const.RADIUS_SPREAD**radius,
        # In a wide range, f alone may have no end.
        unconstrained=~hops & (unconstrained < const.UNCONSTRAINED_RATE) & ~(unit > 0).any(),
        held=hops & held,
        scale=scaling.first_scale(model, unit, x, size),
    )
    return own, Proposal(start=start)


def _hop(
    model: Model, window: tuple[Array, Array], x: Array, draws: Array, picks: Array, shares: Array
) -> tuple[Array, Array]:
    """A point of the window near x, and which of its variables to hold at first.

    At random, all variables are shifted, or one is drawn anew, or x stays. Holding a redrawn
    variable keeps equalities from pulling it straight back. Holding some where they were lets the
    others settle beside a jump or a kink. Shifts are mostly too small for integer variables, so
    those also swap.
    """
    redraws, holds, size = draws[0] < const.EVEN_ODDS, draws[1] < const.EVEN_ODDS, draws[2]
    stays, x = (draws[3] < const.STAY_RATE) & model.continuous.any(), model.rounded(x)
    redrawn = coordinate_moves.at_random(model, window, x, jnp.ones_like(size), draws[None, 5:])[0]
    shift = (2 * shares - 1) * (window[1] - window[0]) * const.LEAST_SHIFT**size
    move = jnp.where(stays, 0, jnp.where(redraws, redrawn - x, shift))
    picks = jnp.where(np.arange(model.dim, dtype=np.int32) < model.size, picks, 1)
    held = jnp.where(
        stays, picks <= jnp.maximum(picks.min(), size / 2), (redrawn != x) & redraws & holds
    )
    if model.has_integers:
        swaps = draws[4] < const.EVEN_ODDS
        move = jnp.where(swaps, random_swap(model, x, size, picks, shares), move)
        held &= ~swaps
    return reflect(x + move, *window), held
