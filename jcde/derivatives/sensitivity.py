"""How a regular optimum moves with the model: the implicit function theorem on its active set."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.derivatives.modes import difference_steps, jacobian_at_zero
from jcde.derivatives.optimum import Optimum, refine
from jcde.derivatives.rows import Rows, generic, limit_on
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
    shares = generic(model, len(size)) / jnp.where(size > 0, size, 1)
    weights = jnp.where(touching & ~independent.basis, shares, 0)
    return weights, -weights @ gradients @ independent.inverse


def sensitivities(
    shifted: Callable[[Array], TracedModel], scale: Array, model: TracedModel, answer: Array
) -> dict[str, Array]:
    """The Jacobians of a result's fields, with NaN where there is no derivative.

    Args:
        shifted: The model, with a vector added to its parameters.
        scale: The natural size of each entry of that vector.
        model: The model as it is.
        answer: The flat point that the search found, or NaN if it failed.
    """
    rows = Rows.around(model, answer)
    optimum = refine(rows, answer)
    x, gradients, hessian = optimum.x, optimum.gradients, optimum.hessian
    basis, inverse, free = optimum.tableau
    dependent, balancing = _dependence(model, optimum)
    weights = jnp.stack([optimum.multipliers.at[0].set(1), dependent, balancing])

    def by_parameters(function: Callable[[Rows], Array], modes: list[Callable]) -> Array:
        def changed(shift: Array) -> Array:
            return function(rows._replace(model=shifted(shift)))

        return jacobian_at_zero(changed, difference_steps(scale), modes)

    # Apart, since a model may allow a mode for its values and not for its slopes.
    both = jax.jacfwd, jax.jacrev
    direct = by_parameters(lambda changed: changed.values(x), list(both))
    limit = by_parameters(lambda changed: limit_on(optimum.side, *changed.limits(x)), list(both))
    tilts = by_parameters(lambda changed: changed.weighted_gradients(x, weights), list(rows.second))
    count, size = direct.shape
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
    curvatures = rows.hessians(x, weights[1:])
    turn = free.T @ (curvatures @ move + tilts[1:]).sum(axis=0)
    allowed = (jnp.abs(curvatures) @ error + eps**0.5 * jnp.abs(tilts[1:])).sum(axis=0)
    kinked |= (jnp.abs(turn) > jnp.abs(free.T) @ allowed).any(axis=0)

    def unless(undefined: Array, jacobian: Array) -> Array:
        return jnp.where(undefined | ~optimum.regular, np.nan, jacobian)

    constraints = slice(1, count - model.dim)
    g, h = jnp.split((direct + gradients @ move)[constraints], [model.n_inequalities])
    prices = -inverse.T @ (tilts[0] + hessian @ move)
    return {
        "x": unless(kinked, rows.unit[:, None] * move),
        # With unique multipliers the optimal value is smooth even where x has a kink.
        "fun": unless(kinked & dependent.any(), direct[0] + optimum.multipliers @ push),
        "inequalities": unless(kinked, g),
        "equalities": unless(kinked, h),
        "violation": unless(kinked & dependent.any(), jnp.zeros(size, model.dtype)),
        "multipliers": unless(kinked | dependent.any(), prices[constraints]),
    }
