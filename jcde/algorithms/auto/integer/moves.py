"""Moves of one variable from a centre, and the swaps that are made of them.

A table of moves has a row for up and one for down, and a column for each variable.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.auto import constants as const
from jcde.ledger import tally
from jcde.local.scaling import finite_box
from jcde.model.model import Model
from jcde.points import choose, first_index, row


def singles(model: Model, centre: Array, steps: Array, draws: Array) -> Array:
    """The table of moves by `steps`, cut at the bounds. Unordered options are random."""
    lower, upper = finite_box(model)
    ends = jnp.clip(jnp.stack([centre + steps, centre - steps]), lower[None], upper[None])
    options = jnp.where(model.unordered, upper - lower, 2)
    first = jnp.floor(draws * (options - 1))
    shifts = 1 + jnp.stack([first, (first + 1) % (options - 1)])
    others = lower[None] + ((centre - lower)[None] + shifts) % options[None]
    ends = jnp.where((model.unordered & (steps > 0))[None], others, ends)
    return model.rounded(ends) - centre[None]


def pairs(moves: Array, among: Array, number: Array) -> Array:
    """A row for each variable, which moves with a partner. 2n numbers give all pairs of n."""
    rank, count = jnp.cumsum(among, dtype=np.int32), jnp.maximum(tally(among), 1)
    partner = ((rank + 1 + number // 4) % count)[:, None] == (rank % count)[None]
    own, other = row(moves, number % 2), row(moves, (number + 1 + number // 2) % 2)
    partner &= (among & (own != 0))[:, None] & (among & (other != 0))[None]
    partner &= ~np.eye(len(among), dtype=bool)
    return jnp.where(partner, other[None], 0) + jnp.diag(jnp.where(partner.any(1), own, 0))


def random_swap(model: Model, x: Array, kind: Array, up_draws: Array, down_draws: Array) -> Array:
    """A move that raises an integer variable or two by 1, and lowers others.

    Doing both keeps a count or a capacity, which either alone would break or waste.
    """

    def a_few(allowed: Array, draws: Array) -> Array:
        least = jnp.where(allowed, draws, np.inf).min()
        return allowed & (draws <= least + const.SECOND_PICK / tally(allowed).astype(x.dtype))

    both, raises = kind > const.ONE_WAY_RATE, kind < const.ONE_WAY_RATE / 2
    up = a_few(model.integer & (x + 1 < model.upper) & (both | raises), up_draws)
    down = a_few(model.integer & (x - 1 > model.lower) & ~raises & ~up, down_draws)
    return up.astype(x.dtype) - down.astype(x.dtype)


def chains(
    model: Model, moves: Array, effects: Array, values: Array, side: Array
) -> tuple[Array, Array, Array]:
    """For each variable, the best chain of moves that begins with its own to that side.

    The `effects` of single moves on the centre's `values` are taken to add up, and each link is the
    move that then leaves the least violation, or the least f. So a chain mends what its first move
    broke. Returns the chains, and the violation and f that they promise.
    """
    dim, split = model.dim, 1 + model.n_inequalities
    variable = np.tile(np.arange(dim, dtype=np.int32), 2)
    moves, effects = moves.ravel(), effects.reshape(2 * dim, -1)
    usable = (moves != 0) & (effects[:, 0] < np.inf)
    worst = jnp.full((), np.inf, model.dtype)

    def extend(loop: tuple) -> tuple:
        links, _, allowed, chain, values, best = loop
        reached = values[None] + effects
        excess = model.excess(reached[:, 1:split], reached[:, split:])
        violation = jnp.where(allowed, excess @ jnp.ones(excess.shape[1], model.dtype), np.inf)
        fun = jnp.where(allowed & (violation == violation.min()), reached[:, 0], np.inf)
        link = jnp.minimum(first_index(fun == fun.min()), 2 * dim - 1)
        chain = jnp.where(variable[:dim] == link % dim, row(moves, link), chain)
        violation, fun = violation.min(), fun.min()
        gains = (violation < best[1]) | ((violation == best[1]) & (fun < best[2]))
        goes_on = allowed.any() & (gains | (links < const.CHAIN_LINKS))
        allowed = jnp.where(links == 1, usable, allowed) & (variable != link % dim)
        best = choose(gains & (links > 1), (chain, violation, fun), best)
        return links + 1, goes_on, allowed, chain, row(reached, link), best

    def chain_from(first: Array) -> tuple[Array, Array, Array]:
        allowed, none = (
            usable & (np.arange(2 * dim, dtype=np.int32) == first),
            jnp.zeros_like(moves[:dim]),
        )
        start = jnp.int32(1), allowed.any(), allowed, none, values, (none, worst, worst)
        return lax.while_loop(lambda loop: loop[1], extend, start)[-1]

    return lax.map(chain_from, side * dim + variable[:dim])
