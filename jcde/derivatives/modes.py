"""Jacobians in whichever mode a function allows.

A solver inside a model may have reverse mode only, and no second derivatives at all. diffrax's
default adjoint is such a one.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def difference_steps(size: Array, down: Any = -np.inf, up: Any = np.inf) -> Array:
    """Two rows of steps, to either side where the bounds allow, that balance error and rounding."""
    step = float(jnp.finfo(size.dtype).eps) ** (1 / 3) * size
    return jax.lax.stop_gradient(jnp.stack([jnp.clip(down, -step, 0), jnp.clip(up, 0, step)]))


def jacobian_at_zero(function: Callable, steps: Array, modes: list[Callable]) -> Array:
    """By the cheaper of the modes that works, or else by differences.

    Args:
        function: From a vector to an array.
        steps: See `difference_steps`.
        modes: Of `jax.jacfwd` and `jax.jacrev`, those worth trying. One that fails is removed,
            since tracing it takes seconds.
    """
    origin, function = jnp.zeros_like(steps[0]), jax.jit(function)
    few_inputs = len(origin) <= function.eval_shape(origin).size
    for mode in modes[:: 1 if few_inputs else -1]:
        try:
            return jax.jit(mode(function))(origin)
        except (ValueError, TypeError, NotImplementedError):
            modes.remove(mode)
    below, above = jnp.split(jax.vmap(function)(jnp.vstack(list(map(jnp.diag, steps)))), 2)
    rise, run = jnp.moveaxis(above - below, 0, -1), steps[1] - steps[0]
    return rise / jnp.broadcast_to(jnp.where(run > 0, run, 1), rise.shape)
