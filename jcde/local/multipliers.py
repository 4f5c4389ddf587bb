"""Lagrange multipliers for an answer that came without any."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.local.jacobians import finite, lengths, off_the_bounds
from jcde.local.qp.active_set import Program, solve_qp
from jcde.local.scaling import WIDE, length_of
from jcde.model.model import Model
from jcde.points import Points


def estimate_multipliers(model: Model, point: Points) -> tuple[Array, Array]:
    """The least-squares fit of ∇f + λ·∇g + μ·∇h = 0, with λ >= 0, over nearly active constraints.

    Also returns the optimality: what the fit leaves of f's gradient, over the greater of that
    gradient and |f|. Both are NaN without exact derivatives, since differences would be calls
    beyond the budget.
    """
    count = model.n_inequalities + model.n_equalities
    if not (count and model.differentiable):
        return jnp.full(count, np.nan, model.dtype), jnp.full((), np.nan, model.dtype)
    precision, magnitude = jnp.finfo(model.dtype), jnp.abs(point.x)
    # A constraint that is near by the measure of a huge box may be far from active.
    unit = jnp.maximum(magnitude, 1)
    unit = jnp.where(model.upper - model.lower > WIDE * unit, unit, 0)
    width = jnp.where(model.continuous, length_of(model, unit, magnitude), 0)
    jacobian = model.jacobian(off_the_bounds(model, point.x, width), objective=True)
    matrix = jnp.concatenate(
        [finite(jacobian * width[None]), jnp.eye(model.dim, dtype=model.dtype)]
    )
    size = lengths(matrix)
    scale = jnp.where(size > precision.tiny, 1 / size, 0)

    def limit(g: Array, x: Array) -> Array:
        """No slack at an equality or a nearly active constraint, and any slack elsewhere."""
        gaps = jnp.concatenate([g, jnp.zeros_like(point.h), x / jnp.where(width > 0, width, 1)])
        return jnp.where(gaps <= precision.eps**0.3 * size[1:], 0, jnp.full_like(gaps, np.inf))

    fit = solve_qp(
        Program(
            gradient=matrix[0] * scale[0],
            rows=matrix[1:] * scale[1:, None],
            lower=-limit(jnp.full_like(point.g, np.inf), point.x - model.lower),
            upper=limit(-point.g, model.upper - point.x),
            penalty=jnp.full_like(size[1:], np.inf),
            slack=jnp.full_like(size[1:], 16 * precision.eps),
        )
    )
    optimality = jnp.abs(fit.y).max() * size[0] / jnp.maximum(size[0], jnp.abs(point.fun))
    return (fit.multipliers * scale[1:] * size[0])[:count], optimality
