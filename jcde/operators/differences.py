"""Finite differences. Every Jacobian that is not exact is made of these probes and quotients."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

_LEAST_MAGNITUDE = 0.01  # of its scale, so that a variable near 0 still gets a step
_CURVATURE_LENGTH = 0.3  # of its scale: the distance over which a gradient typically doubles
_LONGEST_CENTRAL_EXPONENT = 0.25  # beyond eps**this of a variable, the third derivative does harm


def _magnitude(x: Array, scale: Array) -> Array:
    return jnp.maximum(jnp.abs(x), _LEAST_MAGNITUDE * scale)


def forward_step(x: Array, scale: Array, relative_noise: Any = 0.0, eps: Any = None) -> Array:
    """The step at which rounding or noise does as much harm as curvature."""
    for_rounding = (float(np.finfo(x.dtype).eps) if eps is None else eps) ** 0.5 * _magnitude(
        x, scale
    )
    return jnp.maximum(for_rounding, _CURVATURE_LENGTH * relative_noise**0.5 * scale)


def central_step(x: Array, scale: Array, relative_noise: Array, wanted: Array, eps: Array) -> Array:
    """The `wanted` step of a central difference, within safe limits."""
    size = _magnitude(x, scale)
    longest = jnp.maximum(
        eps**_LONGEST_CENTRAL_EXPONENT * size, _CURVATURE_LENGTH * jnp.cbrt(relative_noise) * scale
    )
    return jnp.clip(wanted, eps * (4 * jnp.abs(x) + eps * size), longest)


def shifted(x: Array, step: Array, scale: Array, lower: Array, upper: Array) -> Array:
    """Where each variable's probe puts it: a step up, or down if the box ends first."""
    step = jnp.minimum(step, scale / 2)
    return jnp.clip(jnp.where(x + step <= upper, x + step, x - step), lower, upper)


def probes(x: Array, moved: Array) -> Array:
    """One point for each variable: x, with that variable at its value in `moved`."""
    return jnp.where(jnp.eye(len(x), dtype=bool), moved[None], x[None])


def quotients(values: Array, probed: Array, steps: Array) -> Array:
    """A row of derivatives for each row of `probed` values, whose variable moved by its step."""
    return (probed - values[None]) / steps[:, None]
