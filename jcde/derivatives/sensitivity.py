"""How a regular optimum moves with the model: the implicit function theorem on its active set."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.derivatives.modes import difference_steps, jacobian_at_zero
from jcde.derivatives.optimum import Optimum, refine
from jcde.derivatives.rows import Rows, bound_on, generic
from jcde.derivatives.tableau import eliminate
from jcde.model.traced import TracedModel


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


def _response(optimum: Optimum, push: Array, tilt: Array) -> tuple[Array, Array]:
    """The changes of x and of the multipliers that undo a change of the optimality conditions.

    Args:
        push: The change of the active rows, less that of their bounds.
        tilt: The change of the Lagrangian's gradient.
    """
    (_, inverse, free), hessian = optimum.tableau, optimum.hessian
    restore = -inverse @ push
    move = restore - free @ (optimum.compliance @ (free.T @ (tilt + hessian @ restore)))
    return move, -inverse.T @ (tilt + hessian @ move)


class Sensitivity(NamedTuple):
    """The first derivatives of an optimum. The last axis of each array is that of the parameters.

    Attributes:
        shifted: The model, with a vector added to its parameters.
        scale: The natural size of each entry of that vector.
        move: The Jacobian of x, in the units of `rows`.
        multipliers: Their Jacobian.
        direct: The Jacobian of the rows, with x held.
        push: See `_response`.
        allowed_drift: How fast a row may seem to leave its bound through rounding alone.
        kinked: The parameters that change the active set.
        tilted: The parameters that make some of several equally good points better than others.
        degenerate: Whether the active rows are dependent, so that the multipliers are not unique.
    """

    shifted: Callable[[Array], TracedModel]
    scale: Array
    rows: Rows
    optimum: Optimum
    move: Array
    multipliers: Array
    direct: Array
    push: Array
    allowed_drift: Array
    kinked: Array
    tilted: Array
    degenerate: Array

    def jacobians(self) -> dict[str, Array]:
        """Those of a result's fields, with NaN where there is no derivative."""
        optimum = self.optimum
        # With unique multipliers the optimal value is smooth even where x has a kink.
        fun = self.direct[0] + optimum.multipliers @ self.push
        totals = (self.direct + optimum.gradients @ self.move).at[0].set(fun)
        undefined = self._undefined(self.kinked, (self.kinked & self.degenerate) | self.tilted)
        fields = self._by_field(self.move, totals, self.multipliers)
        return {name: jnp.where(undefined[name], np.nan, fields[name]) for name in fields}

    def changes_of_jacobians(self, change: Array) -> dict[str, Array]:
        """The derivative of `jacobians` along a change of the parameters, and linear in that."""
        optimum, curvature = self.optimum, self._curvature()
        held = (optimum.tableau.basis | optimum.touching)[:, None]

        def along(direction: Array) -> tuple[Array, Array, Array]:
            direct, tilt = jnp.split(curvature(direction), [len(held)])
            move, multipliers = _response(optimum, jnp.where(held, direct, 0), tilt)
            return move, direct + optimum.gradients @ move, multipliers

        # A row that goes on touching to first order may still leave its bound at the second.
        move, totals, _ = along(self.scale * generic(self.rows.model, len(self.scale)))
        rounding = jnp.finfo(move.dtype).eps ** 0.5 * (jnp.abs(optimum.gradients) @ jnp.abs(move))
        drifts = optimum.touching[:, None] & (jnp.abs(totals) > self.allowed_drift + rounding)
        kinked = self.kinked.any() | drifts.any() | ~optimum.regular
        undefined, fields = self._undefined(kinked, kinked), self._by_field(*along(change))
        return {name: jnp.where(undefined[name], np.nan, 1) * fields[name] for name in fields}

    def _curvature(self) -> Callable[[Array], Array]:
        """The second derivative of the rows and the Lagrangian's gradient, in a direction.

        It is taken along the straight line that the first derivatives predict for x and the
        multipliers. What it leaves of the optimality conditions, `_response` undoes.
        """
        x, steps = self.optimum.x, difference_steps(self.scale)

        def conditions(shift: Array) -> Array:
            rows, move = self.rows._replace(model=self.shifted(shift)), self.move @ shift
            weights = self.optimum.multipliers.at[0].set(1) + self.multipliers @ shift
            return jnp.concatenate(
                [rows.values(x, move), rows.weighted_gradients(x, weights, move)]
            )

        modes = list(self.rows.second)

        def jacobian(shift: Array) -> Array:
            return jacobian_at_zero(lambda more: conditions(shift + more), steps, modes)

        program = self.rows.model.program
        if program.forward and program.reverse:
            return jax.linearize(jacobian, jnp.zeros_like(self.scale))[1]
        # The caller may need the mode that the model lacks, and a matrix serves both.
        return functools.partial(jnp.matmul, jacobian_at_zero(jacobian, steps, list(modes)))

    def _by_field(self, move: Array, totals: Array, multipliers: Array) -> dict[str, Array]:
        model = self.rows.model
        constraints = slice(1, len(totals) - model.dim)
        g, h = jnp.split(totals[constraints], [model.n_inequalities])
        return {
            "x": self.rows.unit[:, None] * move,
            "fun": totals[0],
            "inequalities": g,
            "equalities": h,
            "violation": jnp.zeros_like(totals[0]),
            "multipliers": multipliers[constraints],
            "search": totals[0],
        }

    def _undefined(self, kink_of_x: Array, kink_of_f: Array) -> dict[str, Array]:
        kink_of_x |= ~self.optimum.regular
        undefined = dict.fromkeys(("x", "inequalities", "equalities"), kink_of_x) | {
            "fun": kink_of_f,
            "violation": kink_of_f,
            "multipliers": kink_of_x | self.degenerate,
            "search": jnp.ones_like(kink_of_x),  # for fields such as the history
        }
        return {name: flags | ~self.optimum.found for name, flags in undefined.items()}


def sensitivity(
    shifted: Callable[[Array], TracedModel], scale: Array, model: TracedModel, answer: Array
) -> Sensitivity:
    """`answer` is the flat point that the search found, or NaN if it failed."""
    rows, optimum = refine(Rows.around(model, answer), answer)
    x, gradients, hessian = optimum.x, optimum.gradients, optimum.hessian
    basis, inverse, free = optimum.tableau
    dependent, balancing = _dependence(model, optimum)
    weights = jnp.stack([optimum.multipliers.at[0].set(1), dependent, balancing])

    def by_parameters(function: Callable[[Rows], Array], modes: list[Callable]) -> Array:
        def changed(shift: Array) -> Array:
            return function(rows._replace(model=shifted(shift)))

        return jacobian_at_zero(changed, difference_steps(scale), modes)

    # Apart, since a model may allow a mode for its values and not for its gradients.
    both = jax.jacfwd, jax.jacrev
    direct = by_parameters(lambda changed: changed.values(x), list(both))
    bound = by_parameters(lambda changed: bound_on(optimum.side, *changed.bounds(x)), list(both))
    tilts = by_parameters(lambda changed: changed.weighted_gradients(x, weights), list(rows.second))
    push = jnp.where((basis | optimum.touching)[:, None], direct - bound, 0)
    move, multipliers = _response(optimum, push, tilts[0])

    # The formula ignores the rows that only touch, so it holds only if they go on touching.
    bulk = jnp.abs(inverse) @ jnp.abs(push)
    give = jnp.abs(free) @ jnp.abs(optimum.compliance) @ jnp.abs(free.T)
    bulk += give @ (jnp.abs(tilts[0]) + jnp.abs(hessian) @ bulk)
    eps = jnp.finfo(model.dtype).eps
    error = eps**0.5 * bulk + 100 * eps * bulk.max(axis=0)
    allowed_drift = jnp.abs(gradients) @ error + eps**0.5 * abs(push)
    drifts = jnp.abs(gradients @ move + push) > allowed_drift
    # A moving bound and a constraint that repeats it are two parameters here, and one to the user.
    of_bounds = (bound[-model.dim :] != 0).any(axis=0)
    repeats = (
        (dependent != 0) & (drifts & of_bounds).any(axis=1) & (drifts & ~of_bounds).any(axis=1)
    )
    drifts &= ~repeats[:, None]
    kinked = (optimum.touching[:, None] & drifts).any(axis=0)
    # Dependent rows must also stay dependent, or it would matter which of them has the multiplier.
    curvatures = rows.hessians(x, weights[1:])
    turn = free.T @ (curvatures @ move + tilts[1:]).sum(axis=0)
    allowed = (jnp.abs(curvatures) @ error + eps**0.5 * jnp.abs(tilts[1:])).sum(axis=0)
    kinked |= (jnp.abs(turn) > jnp.abs(free.T) @ allowed).any(axis=0)
    slopes = jnp.abs(optimum.flat.T @ (tilts[0] - hessian @ inverse @ push))
    tilted = (slopes > eps**0.5 * jnp.abs(optimum.flat.T) @ jnp.abs(tilts[0])).any(axis=0)
    derivatives = move, multipliers, direct, push, allowed_drift
    return Sensitivity(shifted, scale, rows, optimum, *derivatives, kinked, tilted, dependent.any())
