"""A local solve onto the front: minimise one objective, with a ceiling on each of the others.

It is Fletcher's Sl1QP, on the quadratic subproblem and the Hessian of `local.sqp`. A front takes
hundreds of solves from good starts, each to a few digits, so a trust region stands in for the line
search, and a solve may end after one Jacobian. Integer variables keep their values.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.front.jacobians import jacobian, unspent
from jcde.ledger import Ledger, tally
from jcde.local.hessian import bfgs_update
from jcde.local.jacobians import lengths
from jcde.local.merit import limits
from jcde.local.planning import PENALTY_EXPONENT
from jcde.local.subproblem import Subproblem, solve_subproblem
from jcde.model.model import Model
from jcde.points import Points, as_batch, choose, row, stacked

_FIRST_RADIUS = 0.5  # of the box
_SHRINK, _GROWTH = 0.25, 3  # of the trust region, from the length of the last step
_ROUNDINGS = 8  # how far inside its limits a constraint is kept, so that other rounding agrees
_OVERSHOOT = 0.2  # a correction aims inside by this share of itself, and so mostly lands there
_CORRECTIONS = 4  # each costs one evaluation, where a new Jacobian costs one for each variable
_FAILURES = 5  # in a row, which shorten a step a thousand times
_STEPS, _STEPS_PER_VARIABLE = 10, 2  # BFGS takes longer to learn more variables
_WEIGHT_MARGIN = 1.5  # a weight must exceed its multiplier for the merit to have the same minimum
_CEILING_PENALTY = (
    0.1  # of the usual bound, so that a ceiling gives way to the problem's own constraints
)


class Goal(NamedTuple):
    """Minimise `costs @ objectives` under the `ceilings`, until a step gains less than `enough`."""

    costs: Array
    ceilings: Array
    enough: Array


class _Linear(NamedTuple):
    """The model around the iterate. The inverse Hessian is `factor @ factor.T`."""

    matrix: Array
    factor: Array
    even_weights: Array  # for each value, the weight at which it is as steep as the goal
    margin: Array


class _Trial(NamedTuple):
    """An evaluated step, in the Hessian's coordinates, with the multipliers of its program."""

    point: Points
    y: Array
    multipliers: Array
    conflict: Array


class _Solve(NamedTuple):
    ledger: Ledger
    best: Points
    point: Points  # the iterate
    found: _Trial  # the best step from it
    linear: _Linear
    weights: Array
    radius: Array
    error: Array  # of the linear model at the last trial, if the next is to correct that
    surprise: Array  # how much of that error was new
    corrections: Array
    failures: Array
    steps: Array
    moved: Array
    goes_on: Array


def descend(
    ledger: Ledger, start: Points, goal: Goal, width: Array, exact: bool
) -> tuple[Ledger, Points]:
    """The best point on the way from an evaluated start. `width` is the variables' unit."""
    model = ledger.model
    costs = jnp.pad(goal.costs, (0, model.n_inequalities + model.n_equalities))
    is_ceiling = np.arange(len(costs)) < len(goal.costs)
    eps, variables = jnp.finfo(model.dtype).eps, tally(model.continuous)
    penalty = jnp.where(is_ceiling, _CEILING_PENALTY, 1).astype(model.dtype) * eps**PENALTY_EXPONENT
    ranges = _limits(model, goal, jnp.zeros_like(costs))
    enough = jnp.maximum(goal.enough, _ROUNDINGS * eps)

    def excess(values: Array) -> Array:
        return jnp.maximum(jnp.maximum(values - ranges[1], ranges[0] - values), 0)

    def linearise(solve: _Solve) -> _Solve:
        ledger, matrix = jacobian(solve.ledger, solve.point, width, exact)
        linear = _linear(solve, matrix, costs, width)
        return solve._replace(ledger=ledger, linear=linear, steps=solve.steps + 1)

    def attempt(solve: _Solve) -> _Solve:
        solve = lax.cond(solve.moved, linearise, lambda same: same, solve)
        point, linear, values = solve.point, solve.linear, stacked(solve.point)
        penalty_bounds = penalty * linear.even_weights
        margin = linear.margin + _OVERSHOOT * jnp.abs(solve.surprise)
        lower, upper = (limit - values - solve.error for limit in _limits(model, goal, margin))
        x, y, multipliers = _step(model, solve, width, costs, lower, upper, penalty_bounds)
        conflict = (jnp.abs(multipliers) > penalty_bounds / 2).any()
        weights = jnp.maximum(_WEIGHT_MARGIN * jnp.abs(multipliers), solve.weights / 2)
        weights = jnp.clip(weights, jnp.where(is_ceiling, 0, linear.even_weights), penalty_bounds)

        def merit(seen: Array) -> Array:
            return costs @ (seen - values) + weights @ (excess(seen) - excess(values))

        moves = (x != point.x).any() & (unspent(solve.ledger) > 0)
        ledger, reached = solve.ledger.evaluate(as_batch(x), moves)
        reached = row(reached, 0)
        finite, seen = reached.violation < np.inf, stacked(reached)
        expected = values + solve.error + linear.matrix @ (linear.factor @ y)
        surprise = jnp.where(finite, seen - expected, 0)

        better = finite & (merit(seen) < merit(stacked(solve.found.point)))
        found = choose(better, _Trial(reached, y, costs + multipliers, conflict), solve.found)
        gain = -merit(stacked(found.point))
        leads = (reached.violation < solve.best.violation) | (
            (reached.violation == 0) & (merit(seen) < merit(stacked(solve.best)))
        )

        # Where only curvature spoils a step, the same Jacobian leads back onto the constraints.
        hopeful = merit(expected) + (costs + multipliers) @ surprise < 0
        needed = jnp.where(gain > 0, (found.point.violation > 0) & ~conflict, hopeful)
        shrinking = weights @ jnp.abs(surprise) < weights @ jnp.abs(solve.surprise) / 2
        corrects = finite & needed & (solve.corrections < _CORRECTIONS)
        corrects &= shrinking | (solve.corrections == 0)
        moved = ~corrects & (gain > 0)
        fails = ~corrects & ~moved

        length = jnp.abs(linear.factor @ y).max()
        failures = jnp.where(moved, 0, solve.failures + fails.astype(np.int32))
        small = jnp.where(moved, gain, -merit(expected - solve.error)) < enough
        rests = ~corrects & small & ~(moved & (found.point.violation > 0) & ~conflict)
        tired = (failures > _FAILURES) | (solve.steps > _STEPS + _STEPS_PER_VARIABLE * variables)
        radius = jnp.where(moved, jnp.maximum(solve.radius, _GROWTH * length), solve.radius)
        return solve._replace(
            ledger=ledger,
            best=choose(leads, reached, solve.best),
            point=choose(moved, found.point, point),
            found=found,
            weights=weights,
            radius=jnp.where(fails, _SHRINK * jnp.minimum(length, radius), radius),
            error=jnp.where(corrects, solve.error + surprise, 0),
            surprise=jnp.where(corrects, surprise, 0),
            corrections=jnp.where(corrects, solve.corrections + 1, 0),
            failures=failures,
            moved=moved,
            goes_on=moves & ~rests & ~tired,
        )

    def goes_on(solve: _Solve) -> Array:
        return solve.goes_on & (unspent(solve.ledger) > jnp.where(solve.moved, variables, 0))

    zeros, none, yes = jnp.zeros_like(costs), jnp.int32(0), jnp.bool(True)
    square = jnp.zeros((model.dim, model.dim), model.dtype)
    first = _Solve(
        ledger=ledger,
        best=start,
        point=start,
        found=_Trial(start, jnp.zeros_like(width), zeros, conflict=yes),
        linear=_Linear(jnp.zeros((len(costs), model.dim), model.dtype), square, zeros, zeros),
        weights=zeros,
        radius=jnp.asarray(_FIRST_RADIUS, model.dtype),
        error=zeros,
        surprise=zeros,
        corrections=none,
        failures=none,
        steps=none,
        moved=yes,
        goes_on=start.violation < np.inf,
    )
    last = lax.while_loop(goes_on, attempt, first)
    return last.ledger, last.best


def _limits(model: Model, goal: Goal, margin: Array) -> tuple[Array, Array]:
    """The range of each value, with the constraints' drawn in by their margins."""
    lower, upper = limits(model, margin)
    return lower, jnp.concatenate([goal.ceilings, upper[len(goal.costs) :]])


def _linear(solve: _Solve, matrix: Array, costs: Array, width: Array) -> _Linear:
    """Multipliers at their bounds say nothing of curvature, so a conflict starts a new Hessian."""
    old, step, point = solve.linear, solve.found, solve.point
    norms = lengths(matrix)
    goal_norm = costs @ norms
    goal_norm = jnp.where(goal_norm > 0, goal_norm, 1)
    rise = step.multipliers @ (matrix - old.matrix) @ old.factor
    plain = jnp.diag(jnp.where(width > 0, jnp.sqrt(_FIRST_RADIUS / goal_norm), 0))
    learnt = bfgs_update(old.factor, step.y, rise, solve.steps == 1)
    position = jnp.where(width > 0, jnp.abs(point.x) / width, 0)
    rounding = jnp.finfo(width.dtype).eps * (jnp.abs(matrix) @ position + jnp.abs(stacked(point)))
    even_weights = jnp.where(norms > 0, goal_norm / norms, 0)
    return _Linear(
        matrix, jnp.where(step.conflict, plain, learnt), even_weights, _ROUNDINGS * rounding
    )


def _step(
    model: Model,
    solve: _Solve,
    width: Array,
    costs: Array,
    lower: Array,
    upper: Array,
    penalty_bounds: Array,
) -> tuple[Array, Array, Array]:
    """The minimum of the quadratic model, its y and its multipliers.

    `lower` and `upper` limit the change of each value.
    """
    x, (matrix, factor, _, margin), reach = solve.point.x, solve.linear, solve.radius * width
    box = jnp.maximum(model.lower, x - reach), jnp.minimum(model.upper, x + reach)
    tolerance = jnp.pad(model.allowed_miss / 4, (len(costs) - model.n_equalities, 0))
    problem = Subproblem(
        costs @ matrix,
        matrix,
        factor,
        width,
        lower,
        upper,
        margin / 4,
        tolerance,
        penalty_bounds,
        box,
    )
    step, _ = solve_subproblem(problem, x)
    moved = jnp.where(step.move == box[0] - x, box[0], x + step.move)
    moved = jnp.where(step.move == box[1] - x, box[1], moved)
    moved = jnp.clip(jnp.where(jnp.isfinite(moved), moved, x), model.lower, model.upper)
    return moved, step.y, step.multipliers
