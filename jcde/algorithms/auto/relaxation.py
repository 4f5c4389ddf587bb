"""Relaxations: local solves in which some whole variables take fractions, within narrower bounds.

Their points are charged like any others, but none becomes the run's best.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.evaluation.model import Model
from jcde.ledger import Ledger
from jcde.local.slopes import stacked
from jcde.local.sqp import Descent, is_blind
from jcde.points import choose

# A relaxation only has to say on which side of the best f it ends, and roughly where. So it ends
# once a step promises less than this share of the gap between them.
_PRECISION = 1e-3
_NO_RIVAL = 1e-2  # of f's slope: the gap before there is a feasible point
_CONFLICT = 1e-2  # likewise: a greater penalty at the end means that the constraints conflict
_PROBES = 0.3, 0.4  # two fractions that round alike, whether down, up or to the nearest


class Node(NamedTuple):
    """The whole variables that take fractions, and their bounds. Equal bounds fix one."""

    fractional: Array
    lower: Array
    upper: Array


def can_branch(model: Model) -> bool:
    return model.has_whole and not model.black_box


def unrelaxed(model: Model) -> Node | None:
    return Node(jnp.zeros(model.dim, bool), model.lower, model.upper) if can_branch(model) else None


def view(model: Model, node: Node) -> Model:
    return dataclasses.replace(
        model,
        lower=jnp.where(node.fractional, node.lower, model.lower),
        upper=jnp.where(node.fractional, node.upper, model.upper),
        fractional=node.fractional,
    )


def enter(node: Node, ledger: Ledger) -> Ledger:
    """A ledger for the node. If that relaxes anything, its best point is one that nothing beats."""
    best = ledger.best
    unbeaten = best._replace(violation=jnp.full_like(best.fun, -np.inf), has_fun=jnp.bool(True))
    task = dataclasses.replace(ledger.task, model=view(ledger.model, node))
    return Ledger(task, ledger.record).update(best=choose(node.fractional.any(), unbeaten, best))


def leave(node: Node, ledger: Ledger, inner: Ledger) -> Ledger:
    """The ledger that was entered, with what has been spent inside."""
    best = choose(node.fractional.any(), ledger.best, inner.best)
    return Ledger(ledger.task, inner.record).update(best=best)


def responsive(ledger: Ledger) -> tuple[Ledger, Array]:
    """The variables worth relaxing: beside the best point, the model is not NaN or flat in them."""
    model, dim = ledger.model, ledger.model.dim
    node = Node(jnp.asarray(model.relaxable), model.lower + 0.5, model.upper - 0.5)
    x = model.rounded(ledger.best.x)
    inwards = jnp.where(x < node.upper, 1, jnp.where(x > node.lower, -1, 0)).astype(x.dtype)
    shifts = jnp.diag(jnp.where(node.fractional, inwards, 0))
    probes = jnp.concatenate([x[None] + fraction * shifts for fraction in _PROBES])
    inner, points = enter(node, ledger).evaluate(probes, jnp.tile(node.fractional, 2))
    finite, values = points.violation < np.inf, stacked(points)
    varies = (values[:dim] != values[dim:]).any(1) | ~jnp.asarray(model.may_jump)
    return leave(node, ledger, inner), finite[:dim] & finite[dim:] & varies


def within(
    node: Node, ledger: Ledger, iterate: Callable[[Ledger], tuple[Ledger, Descent]]
) -> tuple[Ledger, Descent]:
    """One iteration of a local solve in the node."""
    inner, descent = iterate(enter(node, ledger))
    ends = node.fractional.any() & _is_near_its_end(descent)
    return leave(node, ledger, inner), descent._replace(left=jnp.where(ends, 0, descent.left))


def _is_near_its_end(descent: Descent) -> Array:
    merit, values = descent.merit, stacked(descent.point)
    level = merit.of(values)
    promised = level - merit.of(values + descent.step.change)
    gap = jnp.where(
        descent.rival < np.inf,
        jnp.abs(level - descent.rival),
        merit.penalty(values) + _NO_RIVAL * descent.force,
    )
    # A new Hessian knows no curvature yet, so only a promise of nothing at all can be believed.
    return ~descent.restoring & (promised <= gap * _PRECISION ** jnp.where(descent.age > 0, 1, 2))


def bound_of(descent: Descent) -> Array:
    """The f at which a relaxation has ended, or infinity if it found no feasible point."""
    point = descent.point
    penalty = descent.merit.penalty(stacked(point))
    fails = (point.violation == np.inf) | (penalty > _CONFLICT * descent.force) | is_blind(descent)
    return jnp.where(fails, np.inf, point.fun)
