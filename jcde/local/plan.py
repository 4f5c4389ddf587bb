"""The direction of one SQP step, from the quadratic model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.evaluation.model import Model
from jcde.local.merit import Merit
from jcde.local.qp import solve_qp
from jcde.local.slopes import lengths, stacked
from jcde.points import Points


class Step(NamedTuple):
    """A direction, with what is needed to bend it along the active constraints.

    Attributes:
        move: The full step in x.
        y: The same step in the coordinates in which the Hessian is the identity.
        change: What the linear model says it adds to the values.
        multipliers: Of the values, so that entry 0 is 1.
        active: The constraints that the step holds at a limit.
        inverse: `r @ inverse` is the least y that adds r to the active constraints.
    """

    move: Array
    y: Array
    change: Array
    multipliers: Array
    active: Array
    inverse: Array


def no_step(model: Model, count: int) -> Step:
    """The step that a solve begins with, for a model with `count` values."""
    vector, values = jnp.zeros(model.dim, model.dtype), jnp.zeros(count, model.dtype)
    inverse = jnp.zeros((count, model.dim), model.dtype)
    return Step(vector, vector, values, values, values > 0, inverse)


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
    """
    x, values, count = point.x, stacked(point), len(slopes)
    rows = jnp.concatenate([lax.map(lambda slope: slope @ factor, slopes), factor])
    size = lengths(rows)
    scale = jnp.where(size > 0, 1 / size, 0)

    def scaled(of_values: Array, of_x: Array, unused: float) -> Array:
        return jnp.where(size > 0, jnp.concatenate([of_values, of_x / width]) * scale, unused)

    solution = solve_qp(
        gradient=jnp.where(restoring, 0, rows[0]),
        rows=rows * scale[:, None],
        lower=scaled(merit.lower - values, model.lower - x, -np.inf),
        upper=scaled(merit.upper - values, model.upper - x, np.inf),
        penalty=jnp.concatenate([caps * size[:count], jnp.full_like(x, np.inf)]),
        slack=scaled(merit.margin / 4, jnp.zeros_like(x), 0),
    )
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
    )
