"""Hops: starts near the run's best point, which reach the basins beside its own."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto.trials import EVEN_ODDS
from jcde.evaluation.model import Model
from jcde.ledger import tally
from jcde.operators.bounds import reflect

HOP_LOTS = 5  # the random numbers of a hop, besides two for each variable
_STAY_RATE = 0.3  # staying helps only beside a jump or a kink, so it is the rarest kind
_ONE_WAY_RATE = 0.3  # of the trades: most whole variables are tied by a count or a capacity
_LEAST_SHIFT = 1e-3  # per width; the local solve itself covers anything nearer
_SECOND_PICK = 0.5  # the variables that a trade moves in one direction, beyond the first


def _trade(model: Model, x: Array, lot: Array, coins: Array, spots: Array) -> Array:
    """A move that raises a whole variable or two by 1, and lowers others.

    Doing both keeps a count or a capacity, which either alone would break or waste.
    """

    def a_few(allowed: Array, draws: Array) -> Array:
        least = jnp.where(allowed, draws, np.inf).min()
        return allowed & (draws <= least + _SECOND_PICK / tally(allowed).astype(x.dtype))

    whole, both = model.integer, lot > _ONE_WAY_RATE
    raises = lot < _ONE_WAY_RATE / 2
    up = a_few(whole & (x + 1 < model.upper) & (both | raises), coins)
    down = a_few(whole & (x - 1 > model.lower) & ~raises & ~up, spots)
    return up.astype(x.dtype) - down.astype(x.dtype)


def hop(
    model: Model, window: tuple[Array, Array], x: Array, lots: Array, coins: Array, spots: Array
) -> tuple[Array, Array]:
    """A point of the window near x, and which of its variables to hold at first.

    By lot, all variables are shifted, or about one is drawn anew, or x stays. Holding a redrawn
    variable keeps equalities from pulling it straight back. Holding some where they were lets the
    others settle beside a jump or a kink. Shifts are mostly too small for whole variables, so
    those also trade.
    """
    sparse, holds, size = lots[0] < EVEN_ODDS, lots[1] < EVEN_ODDS, lots[2]
    width, shift = window[1] - window[0], 2 * spots - 1
    stays = (lots[3] < _STAY_RATE) & model.continuous.any()
    coins = jnp.where(np.arange(model.dim, dtype=np.int32) < model.size, coins, 1)
    rate = jnp.where(stays, size / 2, 1 / jnp.asarray(model.size, model.dtype))
    chosen = coins <= jnp.maximum(coins.min(), rate)
    redrawn = jnp.where(chosen, shift * width, 0)
    shifted = shift * width * _LEAST_SHIFT**size
    move = jnp.where(stays, 0, jnp.where(sparse, redrawn, shifted))
    held = chosen & (stays | (sparse & holds))
    x = model.rounded(x)
    if model.has_whole:
        trades = lots[4] < EVEN_ODDS
        move, held = jnp.where(trades, _trade(model, x, size, coins, spots), move), held & ~trades
    return reflect(x + move, *window), held
