"""The step that an iteration plans: Newton's, or one that leaves a saddle or a NaN derivative."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.local.interior_point import barrier, newton, restoration
from jcde.local.interior_point import constants as const
from jcde.local.interior_point.measures import Measures
from jcde.local.interior_point.newton import Newton, Step
from jcde.local.interior_point.state import InteriorState


class Plan(NamedTuple):
    """A Newton step, and what it shows.

    Attributes:
        gradient: That of the barrier problem's Lagrangian.
        slope: That of its objective along the step.
        decrement: What the step promises for this barrier problem, and `promise` in all.
    """

    newton: Newton
    step: Step
    gradient: Array
    slope: Array
    decrement: Array
    promise: Array


def planned(state: InteriorState, at: Measures, pressure: Array) -> Plan:
    """To estimate the multipliers, the same system is solved with damping for a Hessian."""
    restoring, estimating = state.is_restoring, state.is_estimating
    floor = state.brake + jnp.where(restoring, restoration.damping(state, at), 0)
    softness = at.softness + restoration.softness(state)
    system = newton.factorised(state, at, jnp.where(estimating, 1, floor), softness)
    of_barrier, residuals = barrier.gradient(state, at), at.residuals(state.iterate)
    gradient, unmet = pressure + of_barrier, residuals - at.softness * state.multipliers
    step = system.step(at, gradient, jnp.where(restoring | estimating, 0, unmet))
    slope = of_barrier @ step.move + at.derivatives.gradient @ step.move[: at.dim]
    slope = jnp.where(restoring, gradient @ step.move, slope)
    missed = jnp.abs(state.multipliers @ residuals)
    decrement = jnp.where(restoring, -slope, jnp.abs(system.bend(at, step.move)) + missed)
    promise = decrement + (state.duals * state.iterate.gaps).sum()
    return Plan(system, step, gradient, slope, decrement, promise)


def escape(state: InteriorState, at: Measures, plan: Plan, rests: Array) -> tuple[Step, Array]:
    """A step along negative curvature, and whether there is any. Without, it is a mere nudge."""
    places = jnp.arange(at.dim, dtype=at.scales.dtype)
    # Numbers with no pattern that a model's symmetry could share.
    generic = jnp.sin(1 + state.escapes.astype(places.dtype) + places * jnp.sqrt(places + 2))
    nudge = const.NUDGE_LENGTH * at.scales * jnp.pad(generic, (0, len(state.multipliers)))
    downhill, is_saddle = lax.cond(
        rests & (plan.newton.damping > 0),
        lambda: plan.newton.least_curved(at, generic),
        lambda: (nudge, np.False_),
    )
    move = jnp.where(is_saddle, const.ESCAPE_LENGTH * downhill, nudge)
    return Step(jnp.where(at.bounds.moves, move, 0), jnp.zeros_like(state.multipliers)), is_saddle
