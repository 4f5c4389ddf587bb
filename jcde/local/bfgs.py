"""The update of the local solver's Hessian."""

import jax.numpy as jnp
from jax import Array

_LEAST_CURVATURE = 0.2  # of what the Hessian had along the step, as Powell (1978) chose
_LEAST_RESCALING = 0.5  # one step shows one direction, so it may shrink the others only a little
_LEAST_FIRST_RESCALING = 0.1  # or more at first, when the Hessian is a mere guess


def bfgs_update(factor: Array, taken: Array, rise: Array, first: Array) -> Array:
    """Powell's damped update in product form, which cannot lose definiteness.

    `taken` is the step and `rise` the change of the gradient, both in the factor's coordinates.
    """
    square = taken @ taken
    ratio = taken @ rise / square
    # BFGS soon corrects too little curvature, but hardly too much: so rescale for the latter.
    scale = jnp.where(ratio > 0, jnp.clip(ratio, _LEAST_RESCALING, 1), 1)
    scale = jnp.where(first & (ratio > 0), jnp.maximum(ratio, _LEAST_FIRST_RESCALING), scale)
    rise, ratio = rise / scale, ratio / scale
    share = jnp.where(ratio < _LEAST_CURVATURE, (1 - _LEAST_CURVATURE) / (1 - ratio), 1)
    rise, ratio = share * rise + (1 - share) * taken, jnp.maximum(ratio, _LEAST_CURVATURE)
    right = (taken / jnp.sqrt(ratio) - rise / ratio) / square
    updated = (factor + (factor @ taken)[:, None] * right[None]) / jnp.sqrt(scale)
    return jnp.where(jnp.isfinite(right @ right), updated, factor)
