"""The direction of one SQP step, from the quadratic model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.evaluation.model import Model
from jcde.local.merit import Merit
from jcde.local.qp import Program, solve_qp
from jcde.local.slopes import lengths, stacked
from jcde.local.working_set import warm_start
from jcde.points import Points

_LARGE = 64  # variables; below, a warm start saves less time than it takes to compile


class Step(NamedTuple):
    """A direction, with what is needed to bend it along the active constraints.

    Attributes:
        move: The full step in x.
        y: The same step in the coordinates in which the Hessian is the identity.
        change: What the linear model says it adds to the values.
        multipliers: Of the values, so that entry 0 is 1.
        active: The constraints that the step holds at a limit.
        inverse: `r @ inverse` is the least y that adds r to the active constraints.
        bounds: 1 or -1 for the variables that the step holds at their upper or lower bound.
    """

    move: Array
    y: Array
    change: Array
    multipliers: Array
    active: Array
    inverse: Array
    bounds: Array


def no_step(model: Model, count: int) -> Step:
    """The step that a solve begins with, for a model with `count` values."""
    vector, values = jnp.zeros(model.dim, model.dtype), jnp.zeros(count, model.dtype)
    inverse = jnp.zeros((count, model.dim), model.dtype)
    return Step(vector, vector, values, values, values > 0, inverse, vector)


def plan_step(
    model: Model,
    point: Points,
    slopes: Array,
    width: Array,
    factor: Array,
    merit: Merit,
    caps: Array,
    restoring: Array,
    previous: Step,
) -> Step:
    """Minimise the quadratic model, whose inverse Hessian is `factor @ factor.T`.

    The slopes and the factor measure each variable in units of its `width`.
    No multiplier exceeds its cap, so constraints whose linear models conflict do no harm. If
    `restoring`, f's slope is left out, so that the step is the shortest onto the constraints.
    A large problem starts from the limits that held in the `previous` step.
    """
    x, values, count = point.x, stacked(point), len(slopes)
    large = model.dim >= _LARGE
    turned = slopes @ factor if large else lax.map(lambda slope: slope @ factor, slopes)
    rows = jnp.concatenate([turned, factor])
    size = lengths(rows)
    scale = jnp.where(size > 0, 1 / size, 0)

    def scaled(of_values: Array, of_x: Array, unused: float) -> Array:
        return jnp.where(size > 0, jnp.concatenate([of_values, of_x / width]) * scale, unused)

    program = Program(
        gradient=jnp.where(restoring, 0, rows[0]),
        rows=rows * scale[:, None],
        lower=scaled(merit.lower - values, model.lower - x, -np.inf),
        upper=scaled(merit.upper - values, model.upper - x, np.inf),
        penalty=jnp.concatenate([caps * size[:count], jnp.full_like(x, np.inf)]),
        slack=scaled(merit.margin / 4, jnp.zeros_like(x), 0),
    )
    if large:
        sides = jnp.concatenate([jnp.sign(previous.multipliers), previous.bounds])
        active = jnp.concatenate([previous.active, previous.bounds != 0])
        solution = solve_qp(program, warm_start(program, sides, active))
        bounds = jnp.sign(solution.multipliers[count:])
    else:
        solution, bounds = solve_qp(program), previous.bounds
    direction = factor @ solution.y
    bound = jnp.where(solution.multipliers[count:] > 0, model.upper, model.lower)
    on_bound = solution.active[count:] & (solution.multipliers[count:] != 0)
    return Step(
        move=jnp.where(on_bound, bound - x, width * direction),
        y=solution.y,
        change=slopes @ direction,
        multipliers=jnp.where(jnp.arange(count) == 0, 1, (solution.multipliers * scale)[:count]),
        active=solution.active[:count],
        inverse=(solution.inverse * scale[:, None])[:count],
        bounds=bounds,
    )
