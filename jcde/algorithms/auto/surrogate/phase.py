"""The phase in which a black box is called where its surrogate suggests, before any other."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcde.algorithms.auto.phase import Context, Proposal
from jcde.algorithms.auto.settings import Settings
from jcde.ledger import Ledger
from jcde.points import Points


class Suggestions(NamedTuple):
    """Whether the surrogate has run out of them, and whether it has made any."""

    are_over: Array
    were_made: Array


def init(settings: Settings, ledger: Ledger, sampled: Points) -> Suggestions:
    return Suggestions(jnp.bool(False), jnp.bool(False))


def is_due(context: Context, own: Suggestions) -> Array:
    return ~own.are_over


def propose(key: Array, context: Context, own: Suggestions) -> tuple[Suggestions, Proposal]:
    """The scheduler asks for the points as it evaluates them, so no state lies in between."""
    return own, Proposal()


def accept(key: Array, context: Context, own: Suggestions, points: Points) -> Suggestions:
    return Suggestions(~points.has_fun.any(), own.were_made | points.has_fun.any())
