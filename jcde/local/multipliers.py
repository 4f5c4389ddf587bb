"""Lagrange multipliers for an answer that came without any."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.evaluation.model import Model
from jcde.local.qp import Program, solve_qp
from jcde.local.scale import WIDE, length_of
from jcde.local.slopes import exact_slopes, is_exact, lengths
from jcde.points import Points


def estimate_multipliers(model: Model, point: Points) -> Array:
    """The least-squares fit of ∇f + λ·∇g + μ·∇h = 0, with λ >= 0, over the limits that are near.

    It is NaN without exact derivatives, since differences would be calls beyond the budget.
    """
    count = model.n_inequalities + model.n_equalities
    if not (count and is_exact(model, "exact")):
        return jnp.full(count, np.nan, model.dtype)
    precision, magnitude = jnp.finfo(model.dtype), jnp.abs(point.x)
    # A limit that is near by the measure of a huge box may be far from active.
    unit = jnp.maximum(magnitude, 1)
    unit = jnp.where(model.upper - model.lower > WIDE * unit, unit, 0)
    width = jnp.where(model.continuous, length_of(model, unit, magnitude), 0)
    matrix = jnp.concatenate(
        [exact_slopes(model, point.x, width), jnp.eye(model.dim, dtype=model.dtype)]
    )
    size = lengths(matrix)
    scale = jnp.where(size > precision.tiny, 1 / size, 0)

    def limit(g: Array, x: Array) -> Array:
        """No room on the sides where an equality or a near limit is, and any room elsewhere."""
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
    return (fit.multipliers * scale[1:] * size[0])[:count]
