"""Inequalities that can hold only exactly, as 0 <= x <= 10 z does where z is 0.

A solve keeps a margin inside each constraint. Here the margins conflict, and it would end a
rounding outside. So these constraints get no margin, and a variable next to a bound is put on it.
So is one next to zero, which is the only number that rounding never carries a small step onto.
"""

import jax.numpy as jnp
from jax import Array

from jcde.local.merit import Merit
from jcde.local.subproblem import Step
from jcde.model.model import Model

_TINY_EXPONENT = 0.7  # eps**this of the scale is a few thousand roundings in float64
_INVOLVED = 0.01  # of its bound: the multipliers in a conflict are all far above f's gradient


def found(merit: Merit, values: Array, step: Step, penalty_bounds: Array, norms: Array) -> Array:
    """The constraints whose linear models conflict in this step, if by a tiny amount only."""
    tiny, multipliers = jnp.finfo(values.dtype).eps ** _TINY_EXPONENT, jnp.abs(step.multipliers)
    missed, counts = merit.excess(values + step.change), penalty_bounds > 0
    conflict = jnp.any((multipliers > penalty_bounds / 2) & (missed > 0) & counts)
    slight = jnp.all((missed <= tiny * norms) | ~counts)
    return conflict & slight & (multipliers > _INVOLVED * penalty_bounds) & counts


def onto_bounds(model: Model, x: Array, step: Step, scale: Array) -> Step:
    """The step, ending on zero or a bound where it would miss that by a tiny share of the scale."""
    tiny, move = jnp.finfo(x.dtype).eps ** _TINY_EXPONENT * scale, step.move
    for bound in (jnp.zeros_like(x), model.lower, model.upper):
        move = jnp.where(jnp.abs(x + step.move - bound) < tiny, bound - x, move)
    return step._replace(move=move)
