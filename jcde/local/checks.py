"""What an SQP solve at rest tries before it calls its point an optimum.

Damping may hide a long valley, so it first takes a step without. Then it tries to escape, in case
it rests on a saddle: along negative curvature, or without a Hessian in the variables that have
hardly moved. Those may also be measured by far too short a scale, so an escape that gains is
repeated at a greater length.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.local.line_search import CLEAR_GAIN
from jcde.local.options import Options
from jcde.local.state import ESCAPE, ESCAPE_BACK, NO_CHECK, UNDAMPED, SQPState
from jcde.local.subproblem import Step
from jcde.model.model import Model

ESCAPE_GROWTH = 30
_UNMOVED = 1e-4  # of the scale
_DAMPED = 0.05  # the share of the curvature, in any one direction, beyond which damping matters
_POWER_ITERATIONS = 12
# From a vector to the step along the active constraints that a force of this direction causes.
Response = Callable[[Array], Array]


def following(state: SQPState, options: Options) -> Array:
    """The check after the present one, or `NO_CHECK` if none is left."""
    check = jnp.asarray(NO_CHECK)
    if options.escapes:
        is_due = state.is_damped if options.hessian == "exact" else _unmoved(state).any()
        is_due &= state.check < ESCAPE_BACK
        check = jnp.where(is_due, jnp.maximum(state.check + 1, ESCAPE), check)
    check = jnp.where(state.is_damped & (state.check < UNDAMPED), UNDAMPED, check)
    return jnp.where(state.point.violation == 0, check, NO_CHECK)


def _unmoved(state: SQPState) -> Array:
    is_unfelt = (state.jacobian.matrix == 0).all(0)  # so it has moved by chance, if at all
    has_stayed = (state.travel < _UNMOVED) | is_unfelt
    return has_stayed & (state.scale > 0) & (state.step.bound_multipliers == 0)


def _generic(model: Model, phase: float) -> np.ndarray:
    """Numbers of about ±1 with no pattern that a model's symmetry could share."""
    return (2**0.5 * np.sin(phase + np.arange(model.dim) ** 2)).astype(model.dtype)


def is_damped(model: Model, response: Response, damping: Array) -> Array:
    """Two generic forces show whether damping is much of the curvature anywhere."""
    forces = (jnp.sqrt(damping) * _generic(model, phase) for phase in (1, 2.5))
    first, second = (jnp.square(response(force)).sum() for force in forces)
    return first + second > 2 * _DAMPED


def escape(
    model: Model, state: SQPState, response: Response, hessian: Array | None
) -> tuple[Step, Array]:
    """The state's step turned into an escape, and the gain that it promises."""
    x, factor, is_back = state.point.x, state.factor, state.check == ESCAPE_BACK
    if hessian is None:
        slope = state.gradient
        inwards = jnp.where(model.upper - x >= x - model.lower, 1, -1)
        signs = jnp.where(slope != 0, -jnp.sign(slope), inwards)
        # Every other one turns, since a saddle may fall only where they have opposite signs.
        turns = is_back & (jnp.cumsum(_unmoved(state), dtype=np.int32) % 2 == 1)
        sizes = (2 + _generic(model, 1) / 2) * _unmoved(state)
        y = response(jnp.where(turns, -signs, signs) * sizes)
    else:
        # The factor inverts the shifted Hessian, so this tends to the least curvature.
        def refined(_: Array, y: Array) -> Array:
            return response(factor @ y / jnp.abs(factor @ y).max())

        y = lax.fori_loop(0, _POWER_ITERATIONS, refined, response(jnp.asarray(_generic(model, 1))))
        y = jnp.where(is_back, -y, y)
    y *= state.escape_length / jnp.abs(factor @ y).max()
    direction = factor @ y
    if hessian is None:
        promise = jnp.where(jnp.isfinite(y).all(), 4 * CLEAR_GAIN * state.merit.noise, np.nan)
        promise += np.finfo(model.dtype).tiny
    else:
        promise = -direction @ hessian @ direction / 2
    change = state.jacobian.matrix @ direction
    return state.step._replace(move=state.scale * direction, y=y, change=change), promise
