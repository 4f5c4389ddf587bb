"""Constraints that can hold only exactly, as 0 <= x <= 10 z does where z is 0.

A solve keeps a margin inside each limit. Here the margins conflict, and it would end a rounding
outside. So these constraints get no margin, and a variable all but on a bound is put there.
"""

import jax.numpy as jnp
from jax import Array

from jcde.evaluation.model import Model
from jcde.local.merit import Merit
from jcde.local.plan import Step

_HAIR = 0.7  # a power of epsilon, as a share of the scale: a few thousand roundings in float64
_INVOLVED = 0.01  # of its cap: the multipliers in a conflict are all far above f's slope


def found(merit: Merit, values: Array, step: Step, caps: Array, steepness: Array) -> Array:
    """The constraints whose linear models conflict in this step, if they do by a hair only."""
    hair, prices = jnp.finfo(values.dtype).eps ** _HAIR, jnp.abs(step.multipliers)
    missed = merit.excess(values + step.change)
    conflict = jnp.any((prices > caps / 2) & (missed > 0) & (caps > 0))
    slight = jnp.all((missed <= hair * steepness) | (caps == 0))
    return conflict & slight & (prices > _INVOLVED * caps) & (caps > 0)


def onto_bounds(model: Model, x: Array, step: Step, scale: Array) -> Step:
    """The step, ending on each bound that it would miss by a hair of the scale."""
    hair, move = jnp.finfo(x.dtype).eps ** _HAIR * scale, step.move
    for bound in (model.lower, model.upper):
        move = jnp.where(jnp.abs(x + step.move - bound) < hair, bound - x, move)
    return step._replace(move=move)
