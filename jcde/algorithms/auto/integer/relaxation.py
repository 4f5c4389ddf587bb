"""Relaxations: local solves in which some integer variables take fractions, within narrower bounds.

Their points are charged like any others, but none becomes the run's best.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto import constants as const
from jcde.local.state import SQPState
from jcde.model.model import Model
from jcde.points import Points, rows, stacked


def probes(model: Model, x: Array) -> tuple[Array, Array]:
    """Two points beside x for each variable that may be relaxed, and which rows those are."""
    x, relaxable = model.rounded(x), jnp.asarray(model.relaxable)
    inwards = jnp.where(x + 1 < model.upper, 1, jnp.where(x - 1 > model.lower, -1, 0))
    shifts = jnp.diag(jnp.where(relaxable, inwards, 0).astype(x.dtype))
    points = jnp.stack([x[None] + fraction * shifts for fraction in const.FRACTIONS], axis=1)
    return points.reshape(-1, model.dim), jnp.repeat(relaxable, 2)


def responsive(model: Model, probed: Points) -> Array:
    """The variables worth relaxing: at the `probes`, the model is not NaN or flat in them."""
    probed = rows(probed, slice(2 * model.dim))
    values = stacked(probed).reshape(model.dim, 2, -1)
    varies = (values[:, 0] != values[:, 1]).any(-1) | ~jnp.asarray(model.may_jump)
    return model.relaxable & (probed.violation < np.inf).reshape(-1, 2).all(1) & varies


def is_near_its_end(model: Model, solve: SQPState) -> Array:
    assert solve.node is not None
    merit, values, node = solve.merit, solve.values, solve.node
    level = merit.of(values)
    promised = level - merit.of(values + solve.step.change)
    gap = jnp.where(
        solve.incumbent < np.inf,
        jnp.abs(level - solve.incumbent),
        merit.penalty(values) + const.FIRST_GAP * solve.gradient_norm,
    )
    # A new Hessian knows no curvature yet, so only a promise of nothing at all can be believed.
    # The roots of full trees must be as precise, since their agreement shows convexity.
    is_narrowed = node.fractional & (
        (node.lower > model.lower + 1) | (node.upper < model.upper - 1)
    )
    precision = const.RELAXATION_PRECISION ** jnp.where((solve.age > 0) & is_narrowed.any(), 1, 2)
    # A violation that the next step expects to remove is no reason to call the node infeasible.
    conflict = const.CONFLICT * solve.gradient_norm
    is_clear = (merit.penalty(values) <= conflict) | (
        merit.penalty(values + solve.step.change) > conflict
    )
    return solve.has_new_step & is_clear & (promised <= gap * precision)


def bound_of(solve: SQPState) -> Array:
    """The f at which a relaxation has ended, or infinity if it found no feasible point."""
    conflicts = solve.merit.penalty(solve.values) > const.CONFLICT * solve.gradient_norm
    fails = (solve.point.violation == np.inf) | conflicts | solve.is_blind
    return jnp.where(fails, np.inf, solve.point.fun)
