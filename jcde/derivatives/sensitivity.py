"""How a regular optimum moves with the model: the implicit function theorem on its active set."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.derivatives import rows
from jcde.derivatives.optimum import Optimum, refine
from jcde.derivatives.tableau import eliminate
from jcde.evaluation.traced import TracedModel


def _dependence(model: TracedModel, optimum: Optimum) -> tuple[Array, Array]:
    """Two sums of active rows, with no row in common, whose gradients cancel.

    The first has a generic weight for each row that depends on the others. If there is none, the
    multipliers are unique and both are zero.
    """
    gradients, basis, touching = optimum.gradients, optimum.tableau.basis, optimum.touching
    size = jnp.abs(gradients).max(axis=1)
    negligible = jnp.where(basis, 0, jnp.finfo(size.dtype).eps ** 0.5 * size)
    independent = eliminate(gradients, 2 * basis + touching, negligible[:, None])
    generic = rows.generic(model, len(size))
    weights = jnp.where(touching & ~independent.basis, generic / jnp.where(size > 0, size, 1), 0)
    return weights, -weights @ gradients @ independent.inverse


def sensitivities(
    shifted: Callable[[Array], TracedModel], size: int, model: TracedModel, answer: Array
) -> dict[str, Array]:
    """The Jacobians of a result's fields, with NaN where there is no derivative.

    Args:
        shifted: The model, with a vector of `size` numbers added to its parameters.
        model: The model as it is.
        answer: The flat point that the search found, or NaN if it failed.
    """
    optimum = refine(model, answer)
    x, gradients, hessian = optimum.x, optimum.gradients, optimum.hessian
    (basis, inverse, free), still = optimum.tableau, jnp.zeros_like(x)
    dependent, balancing = _dependence(model, optimum)
    weights = jnp.stack([optimum.multipliers.at[0].set(1), dependent, balancing])

    def conditions(shift: Array) -> Array:
        changed = shifted(shift)
        limit = rows.limit_on(optimum.side, *rows.limits(changed, x))
        slopes = rows.weighted_gradients(changed, x, still, weights)
        return jnp.concatenate([rows.values(changed, x, still), limit, slopes.ravel()])

    count = len(gradients)
    direct, limit, tilts = jnp.split(
        rows.jacobian_at_zero(model, conditions, size), [count, 2 * count]
    )
    tilts = tilts.reshape(3, model.dim, size)
    push = jnp.where((basis | optimum.touching)[:, None], direct - limit, 0)
    restore = -inverse @ push
    move = restore - free @ (optimum.compliance @ (free.T @ (tilts[0] + hessian @ restore)))

    # The formula ignores the rows that only touch, so it holds only if they go on touching.
    bulk = jnp.abs(inverse) @ jnp.abs(push)
    give = jnp.abs(free) @ jnp.abs(optimum.compliance) @ jnp.abs(free.T)
    bulk += give @ (jnp.abs(tilts[0]) + jnp.abs(hessian) @ bulk)
    eps = jnp.finfo(model.dtype).eps
    error = eps**0.5 * bulk + 100 * eps * bulk.max(axis=0)
    drifts = jnp.abs(gradients @ move + push) > jnp.abs(gradients) @ error + eps**0.5 * abs(push)
    kinked = (optimum.touching[:, None] & drifts).any(axis=0)
    # Dependent rows must also stay dependent, or it would matter which of them has the multiplier.
    curvatures = rows.hessians(model, x, weights[1:])
    turn = free.T @ (curvatures @ move + tilts[1:]).sum(axis=0)
    allowed = (jnp.abs(curvatures) @ error + eps**0.5 * jnp.abs(tilts[1:])).sum(axis=0)
    kinked |= (jnp.abs(turn) > jnp.abs(free.T) @ allowed).any(axis=0)

    def unless(undefined: Array, jacobian: Array) -> Array:
        return jnp.where(undefined | ~optimum.regular, np.nan, jacobian)

    constraints = slice(1, count - model.dim)
    g, h = jnp.split((direct + gradients @ move)[constraints], [model.n_inequalities])
    prices = -inverse.T @ (tilts[0] + hessian @ move)
    return {
        "x": unless(kinked, rows.units(model)[:, None] * move),
        # With unique multipliers the optimal value is smooth even where x has a kink.
        "fun": unless(kinked & dependent.any(), direct[0] + optimum.multipliers @ push),
        "inequalities": unless(kinked, g),
        "equalities": unless(kinked, h),
        "violation": unless(kinked & dependent.any(), jnp.zeros(size, model.dtype)),
        "multipliers": unless(kinked | dependent.any(), prices[constraints]),
    }
