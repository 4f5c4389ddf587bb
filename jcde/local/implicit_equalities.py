"""Inequalities that can hold only exactly.

A solve keeps a margin inside each constraint. Here the margins conflict, and it would end a
rounding outside. So these constraints get no margin. Two that together state an equality get the
tolerance of one. Others, as 0 <= x <= 10 z where z is 0, are met by putting a variable next to a
bound on it. So is one next to zero, the only number that rounding never carries a small step onto.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.local.merit import Merit
from jcde.local.subproblem import Step, Subproblem
from jcde.model.model import Model
from jcde.points import for_each, row

_TINY_EXPONENT = 0.7  # eps**this of the scale is a few thousand roundings in float64
_SAME_PLANE = 8  # roundings between the two limits of a pair
_INVOLVED = 0.01  # of its bound: the multipliers in a conflict are all far above f's gradient


class Implicit(NamedTuple):
    """Masks of the values: the implicit equalities, and those of them that come in pairs."""

    exact: Array
    paired: Array


def found(
    model: Model,
    known: Implicit,
    problem: Subproblem,
    merit: Merit,
    values: Array,
    step: Step,
    norms: Array,
) -> Implicit:
    """With those whose linear models conflict in this step, if by a tiny amount only."""
    tiny, bounds = jnp.finfo(values.dtype).eps ** _TINY_EXPONENT, problem.penalty_bounds
    multipliers, counts = jnp.abs(step.multipliers), bounds > 0
    missed = merit.excess(values + step.change)
    conflicts = (multipliers > bounds / 2) & (missed > 0) & counts
    places = np.arange(len(values))
    may_pair = counts & (places > 0) & (places <= model.n_inequalities) & model.may_pair
    distances, blur = values / norms, _SAME_PLANE * problem.slack / norms

    def with_partners(i: Array, paired: Array) -> Array:
        normal = row(problem.jacobian, i) / row(norms, i)
        is_opposite = jnp.abs(problem.jacobian / norms[:, None] + normal).max(1) <= tiny**0.5
        partners = may_pair & is_opposite
        partners &= jnp.abs(distances + row(distances, i)) <= blur + row(blur, i)
        return paired | partners | (partners.any() & (places == i))

    paired = for_each(conflicts & may_pair & ~known.paired, with_partners, known.paired)
    if not model.has_integers:  # only those make the others common
        return Implicit(known.exact, paired)
    slight = conflicts.any() & jnp.all((missed <= tiny * norms) | ~counts)
    involved = slight & (multipliers > _INVOLVED * bounds) & counts
    return Implicit(known.exact | (involved & (paired == known.paired).all()), paired)


def onto_bounds(model: Model, x: Array, step: Step, scale: Array) -> Step:
    """The step, ending on zero or a bound where it would miss that by a tiny share of the scale."""
    tiny, move = jnp.finfo(x.dtype).eps ** _TINY_EXPONENT * scale, step.move
    for bound in (jnp.zeros_like(x), model.lower, model.upper):
        move = jnp.where(jnp.abs(x + step.move - bound) < tiny, bound - x, move)
    return step._replace(move=move)
