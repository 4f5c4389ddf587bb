"""The model as one vector of rows with limits: f, then g, then h, then x itself.

Moves are measured in widths of the box, so the gradients of the last rows are the identity.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.evaluation.traced import TracedModel


def units(model: TracedModel) -> Array:
    return jax.lax.stop_gradient(jnp.where(model.continuous, model.upper - model.lower, 1))


def generic(model: TracedModel, count: int) -> np.ndarray:
    """Numbers from 1 to 3 with no simple relation between them."""
    return (2 + np.sin(np.arange(count))).astype(model.dtype)


def values(model: TracedModel, x: Array, move: Array) -> Array:
    """The rows at x plus a move."""
    unit = units(model)
    return jnp.concatenate([*model.values(x + unit * move), move])


def limits(model: TracedModel, x: Array) -> tuple[Array, Array]:
    """The least and the most that each row may be, seen from x. Whole variables stay put."""
    unbounded = jnp.full(1 + model.n_inequalities, np.inf, model.dtype)
    down, up = (
        jnp.where(model.layout.integer, 0, (bound - x) / units(model))
        for bound in (model.lower, model.upper)
    )
    return (
        jnp.concatenate([-unbounded, -model.equality_tol, down]),
        jnp.concatenate([unbounded.at[1:].set(0), model.equality_tol, up]),
    )


def limit_on(side: Array, lower: Array, upper: Array) -> Array:
    """The upper limit for a positive side, the lower for a negative one, else the middle."""
    return jnp.where(side > 0, upper, jnp.where(side < 0, lower, (lower + upper) / 2))


def jacobian_at_zero(model: TracedModel, function: Callable, size: int) -> Array:
    """The Jacobian of a function of the model, in the cheaper mode that the model allows."""
    origin, function = jnp.zeros(size, model.dtype), jax.jit(function)
    few_inputs = size <= function.eval_shape(origin).size
    forward = model.program.forward and (few_inputs or not model.program.reverse)
    return (jax.jacfwd if forward else jax.jacrev)(function)(origin)


def gradients(model: TracedModel, x: Array) -> Array:
    """The gradient of each row."""
    return jacobian_at_zero(model, lambda move: values(model, x, move), model.dim)


def weighted_gradients(model: TracedModel, x: Array, move: Array, weights: Array) -> Array:
    """The gradients, at x plus a move, of the sums of rows that `weights` lists."""
    return jacobian_at_zero(model, lambda more: weights @ values(model, x, move + more), model.dim)


def hessians(model: TracedModel, x: Array, weights: Array) -> Array:
    """The Hessians of the sums of rows that `weights` lists."""
    return jacobian_at_zero(
        model, lambda move: weighted_gradients(model, x, move, weights), model.dim
    )
