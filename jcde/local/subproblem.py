"""The quadratic subproblem of one SQP iteration, and the step that solves it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.backend.fusion import each
from jcde.local.jacobians import lengths
from jcde.local.qp.active_set import Program, solve_qp
from jcde.local.qp.warm_start import solve_from
from jcde.model.model import Model

LARGE = 64  # variables; below, a warm start saves less time than it takes to compile


class Subproblem(NamedTuple):
    """Minimise a quadratic model of the objective, with linear models of the constraints.

    The Jacobian and the factor measure each variable in units of its `scale`.

    Attributes:
        gradient: Of the objective.
        factor: The inverse Hessian is `factor @ factor.T`.
        lower: The least change of each value; `upper` is the greatest.
        slack: By how much each value may miss those limits.
        tolerance: Likewise, if the others leave it no choice.
        penalty_bounds: No multiplier exceeds these, so linear models that conflict do no harm.
        box: The least and the greatest x.
    """

    gradient: Array
    jacobian: Array
    factor: Array
    scale: Array
    lower: Array
    upper: Array
    slack: Array
    tolerance: Array
    penalty_bounds: Array
    box: tuple[Array, Array]


class Step(NamedTuple):
    """A direction, with what is needed to correct it along the active constraints.

    Attributes:
        move: The full step in x.
        y: The same step in the coordinates in which the Hessian is the identity.
        change: What the linear model says it adds to the values.
        multipliers: Of the values. A local solve sets entry 0, which belongs to f, to 1.
        active: The constraints that the step holds at a limit.
        inverse: `r @ inverse` is the least y that adds r to the active constraints.
        bound_multipliers: Positive at a variable's upper bound, and negative at its lower one.
    """

    move: Array
    y: Array
    change: Array
    multipliers: Array
    active: Array
    inverse: Array
    bound_multipliers: Array


def no_step(model: Model, count: int) -> Step:
    """The step that a solve begins with, for a model with `count` values."""
    vector, values = jnp.zeros(model.dim, model.dtype), jnp.zeros(count, model.dtype)
    inverse = jnp.zeros((count, model.dim), model.dtype)
    return Step(vector, vector, values, values, values > 0, inverse, vector)


def solve_subproblem(
    problem: Subproblem, x: Array, previous: Step | None = None
) -> tuple[Step, Callable[[Array], Array]]:
    """The step from x, and a function: the y along the active constraints that a force causes.

    A large problem starts from the active set of the `previous` step.
    """
    jacobian, factor, count = problem.jacobian, problem.factor, len(problem.jacobian)
    large = len(x) >= LARGE
    turned = jacobian @ factor if large else each(lambda gradient: gradient @ factor)(jacobian)
    rows = jnp.concatenate([turned, factor])
    size, (lowest, highest) = lengths(rows), problem.box
    unit = jnp.where(size > 0, 1 / size, 0)

    def scaled(of_values: Array, of_x: Array, unused: float) -> Array:
        limits = jnp.concatenate([of_values, of_x / problem.scale])
        return jnp.where(size > 0, limits * unit, unused)

    program = Program(
        gradient=problem.gradient @ factor,
        rows=rows * unit[:, None],
        lower=scaled(problem.lower, lowest - x, -np.inf),
        upper=scaled(problem.upper, highest - x, np.inf),
        penalty=jnp.concatenate([problem.penalty_bounds * size[:count], jnp.full_like(x, np.inf)]),
        slack=scaled(problem.slack, jnp.zeros_like(x), 0),
        tolerance=scaled(problem.tolerance, jnp.zeros_like(x), 0),
    )
    if large and previous is not None:
        sides = jnp.sign(jnp.concatenate([previous.multipliers, previous.bound_multipliers]))
        active = jnp.concatenate([previous.active, previous.bound_multipliers != 0])
        solution = solve_from(program, sides, active)
    else:
        solution = solve_qp(program)
    direction, multipliers = factor @ solution.y, solution.multipliers * unit
    # A step onto a bound must land on it, whatever the rounding.
    bound = jnp.where(multipliers[count:] > 0, highest, lowest)
    on_bound = solution.active[count:] & (multipliers[count:] != 0)

    def response(force: Array) -> Array:
        y = force @ factor
        return y - (program.rows @ y) @ solution.inverse

    return Step(
        move=jnp.where(on_bound, bound - x, problem.scale * direction),
        y=solution.y,
        change=jacobian @ direction,
        multipliers=multipliers[:count],
        active=solution.active[:count],
        inverse=(solution.inverse * unit[:, None])[:count],
        bound_multipliers=multipliers[count:],
    ), response
