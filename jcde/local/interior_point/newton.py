"""The barrier problem's Newton step, with the slacks and the bounds' multipliers eliminated."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.local import kkt, ldl
from jcde.local.interior_point import constants as const
from jcde.local.interior_point.measures import Measures
from jcde.local.interior_point.state import InteriorState
from jcde.points import take


class Step(NamedTuple):
    """The change of the variables and the slacks, and that of the constraints' multipliers."""

    move: Array
    multipliers: Array


class Newton(NamedTuple):
    """A factorised system.

    Attributes:
        curvature: The diagonal of the Hessian, with the barrier's part and the damping.
        damping: What the inertia needed.
    """

    system: kkt.System
    factors: ldl.Factors
    curvature: Array
    damping: Array

    def step(self, at: Measures, gradient: Array, residuals: Array) -> Step:
        """The step that would make both 0."""
        of_variables, of_slacks = jnp.split(gradient, [at.dim])
        compliance = _compliance(at, self.curvature)
        right = -jnp.concatenate([of_variables, residuals + compliance * of_slacks])
        tolerance = at.eps**const.SOLVE_EXPONENT
        solution, _ = self.system.solved(at.sparsity, self.factors, right, tolerance)
        move, multipliers = jnp.split(solution, [at.dim])
        return Step(jnp.concatenate([move, compliance * (multipliers - of_slacks)]), multipliers)

    def bend(self, at: Measures, move: Array) -> Array:
        """The second derivative along a move."""
        rows, columns, _ = at.sparsity.hessian
        mixed = self.system.entries[: len(rows)] @ (take(move, rows) * take(move, columns))
        return (self.curvature * move) @ move + 2 * mixed

    def least_curved(self, at: Measures, start: Array) -> tuple[Array, Array]:
        """A move along the constraints by inverse iteration, and whether it curves down."""
        scale, count = at.scales[: at.dim], len(at.scales) - at.dim

        def refined(_: Array, shares: Array) -> Array:
            force = jnp.pad(jnp.where(at.bounds.moves[: at.dim], shares / scale, 0), (0, count))
            shares = ldl.solved(at.sparsity.elimination, self.factors, force)[: at.dim] / scale
            return shares / jnp.abs(shares).max()

        move = scale * lax.fori_loop(0, const.INVERSE_ITERATIONS, refined, start)
        slacks = kkt.along(at.sparsity, at.derivatives.jacobian, move)
        move = jnp.where(at.bounds.moves, jnp.concatenate([move, slacks]), 0)
        squares = at.size * jnp.square(move[: at.dim] / scale).sum()
        return move, self.bend(at, move) < (self.damping - at.eps**0.4) * squares


def _compliance(at: Measures, curvature: Array) -> Array:
    """How far each slack gives way to its multiplier."""
    least = at.eps**2 * at.size / at.scales / at.scales
    return jnp.where(at.bounds.moves, 1 / jnp.maximum(curvature, least), 0)[at.dim :]


def factorised(state: InteriorState, at: Measures, floor: Array, softness: Array) -> Newton:
    """With the least damping above the `floor` that gives the right inertia (Algorithm IC).

    Args:
        softness: How far each constraint may be missed, for each unit of its multiplier.
    """
    derivatives, count = at.derivatives, len(softness)
    diagonal, hessian = (
        jnp.where(state.is_estimating, 0, part)
        for part in (derivatives.diagonal, derivatives.hessian)
    )
    derivatives = derivatives._replace(hessian=hessian)
    own = jnp.pad(diagonal, (0, count)) + (state.duals / state.iterate.gaps).sum(0)
    is_variable = np.arange(len(own)) < at.dim
    units = at.size / at.scales / at.scales

    def attempt(damping: Array) -> tuple[Newton, Array]:
        curvature = own + units * jnp.where(
            at.bounds.moves, floor + jnp.where(is_variable, damping, 0), 1
        )
        whole = jnp.concatenate([curvature[: at.dim], -_compliance(at, curvature) - softness])
        system = kkt.System.of(whole, derivatives, at.scales, at.near_size)
        factors, is_right = system.factorised(at.sparsity)
        return Newton(system, factors, curvature, damping), is_right

    def again(loop: tuple[Newton, Array]) -> tuple[Newton, Array]:
        last, is_new = loop[0].damping, state.damping == 0
        lower = jnp.maximum(state.damping / const.DAMPING_FALL, const.LEAST_DAMPING)
        higher = last * jnp.where(is_new, const.FIRST_DAMPING_RISE, const.DAMPING_RISE).astype(
            last.dtype
        )
        first = jnp.where(is_new, const.FIRST_DAMPING, lower)
        return attempt(jnp.where(last < 0, 0, jnp.where(last == 0, first, higher)))

    def is_wrong(loop: tuple[Newton, Array]) -> Array:
        return ~loop[1] & (loop[0].damping < const.MOST_DAMPING)

    zeros = jnp.zeros_like(own)
    entries = jnp.zeros(len(hessian) + len(derivatives.jacobian), own.dtype)
    factors = ldl.Factors.blank(at.sparsity.elimination, own.dtype)
    untried = Newton(kkt.System(zeros, entries, zeros), factors, zeros, zeros[0] - 1)
    return lax.while_loop(is_wrong, again, (untried, jnp.bool(False)))[0]
