"""Constraint consensus (Chinneck, 2004): the mean of each violated constraint's own Newton step."""

import jax.numpy as jnp
from jax import Array

from jcde.backend.fusion import each
from jcde.ledger import tally


def consensus_step(gradients: Array, values: Array, violated: Array, shortest: float) -> Array:
    """The mean of the steps −c ∇c / ‖∇c‖² of the violated constraints, or 0 if there are none.

    Steps that are not finite, or shorter than `shortest`, are left out.

    Args:
        gradients: One row for each constraint.
        values: g for an inequality, and the signed h for an equality.
    """

    def own_step(gradient: Array, value: Array, wanted: Array) -> tuple[Array, Array]:
        # Scaled first, so that the square of a steep or a flat gradient stays in range.
        scale = jnp.abs(gradient).max()
        direction = gradient / scale
        step = -value / scale * direction / jnp.sum(direction**2)
        counts = wanted & jnp.isfinite(step).all() & (jnp.sum(step**2) >= shortest**2)
        return jnp.where(counts, step, 0), counts

    steps, counted = each(own_step)(gradients, values, violated)
    weights = counted.astype(steps.dtype) / jnp.maximum(tally(counted), 1).astype(steps.dtype)
    return weights @ steps
