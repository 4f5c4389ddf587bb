"""One step of SQP: a direction from the quadratic model, and a search along it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.fusion import each
from jcde.evaluation.model import Model
from jcde.ledger import Ledger
from jcde.local.qp import solve_qp
from jcde.local.slopes import free_width, stacked
from jcde.points import Points, as_batch, choose, row

_TRIALS = 14
_SUFFICIENT = 1e-4  # the share of the promised decrease that a step must deliver


class Merit(NamedTuple):
    """f, plus a weight times what each constraint is outside its limits. Entry 0 belongs to f.

    Attributes:
        lower: The limits, drawn in by `margin`. An equality is a band.
        upper: Likewise.
        margin: A few roundings of each constraint.
        weights: The penalties.
        noise: The merit's own rounding error.
    """

    lower: Array
    upper: Array
    margin: Array
    weights: Array
    noise: Array

    def excess(self, values: Array) -> Array:
        return jnp.maximum(jnp.maximum(values - self.upper, self.lower - values), 0)

    def has_room(self, values: Array) -> Array:
        """Whether the limits hold with so much to spare that other rounding would agree."""
        return jnp.all(self.excess(values) <= self.margin / 2)

    def penalty(self, values: Array) -> Array:
        return self.weights @ self.excess(values)

    def of(self, values: Array) -> Array:
        return values[0] + self.penalty(values)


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


def lengths(matrix: Array) -> Array:
    """The length of each row, without overflow."""

    def length(vector: Array) -> Array:
        largest = jnp.maximum(jnp.abs(vector).max(), jnp.finfo(vector.dtype).tiny)
        return largest * jnp.sqrt(jnp.square(vector / largest).sum())

    return each(length)(matrix)


def limits(model: Model, margin: Array) -> tuple[Array, Array]:
    """The range that each value must lie in, drawn in by the margin; f is free."""
    count = 1 + model.n_inequalities
    band = jnp.maximum(model.equality_tol - margin[count:], 0)
    upper = jnp.concatenate([jnp.full(1, np.inf, model.dtype), -margin[1:count], band])
    return jnp.concatenate([jnp.full(count, -np.inf, model.dtype), -band]), upper


def plan_step(
    model: Model,
    point: Points,
    slopes: Array,
    factor: Array,
    merit: Merit,
    caps: Array,
    restoring: Array,
) -> Step:
    """Minimise the quadratic model, whose inverse Hessian is `factor @ factor.T`.

    No multiplier exceeds its cap, so constraints whose linear models conflict do no harm. If
    `restoring`, f's slope is left out, so that the step is the shortest onto the constraints.
    """
    x, values, width, count = point.x, stacked(point), free_width(model), len(slopes)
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


class _Trial(NamedTuple):
    ledger: Ledger
    point: Points
    length: Array
    bend: Array
    miss: Array  # the weighted error of the linear model, at the last trial of this length
    accepted: Array
    left: Array


def search_line(
    ledger: Ledger,
    point: Points,
    step: Step,
    factor: Array,
    merit: Merit,
    unconditional: Array,
    exact: bool,
    to_beat: Array,
) -> tuple[Ledger, Points, Array, Array]:
    """Backtrack until the merit falls. Returns the point, its y, and the share of the step.

    Where only the curvature of the constraints spoils a trial, it is first bent back onto them.
    """
    model, values = ledger.model, stacked(point)
    start = merit.of(values)
    promised = jnp.maximum(start - merit.of(values + step.change), 0)
    held = (point.x + step.move <= model.lower) | (point.x + step.move >= model.upper)

    # A trial that aimed inside a limit may land on it. It would beat the safe points that follow
    # by a rounding error, and be an answer that the user's own check finds infeasible.
    can_do_better = exact & merit.has_room(values + step.change) & (ledger.remaining > 4 * _TRIALS)

    def doubtful(batch: Points) -> Array:
        on_a_limit = (batch.violation == 0) & ~merit.has_room(stacked(row(batch, 0)))
        return on_a_limit & (can_do_better | (batch.fun > to_beat))

    def attempt(trial: _Trial) -> _Trial:
        ledger, _, length, bend, last_miss, _, left = trial
        move = length * step.move + jnp.where(held, 0, free_width(model) * (factor @ bend))
        x = jnp.fmin(jnp.fmax(point.x + move, model.lower), model.upper)
        moves = unconditional | (x != point.x).any()
        ledger, reached = ledger.evaluate(as_batch(x), moves, doubtful=doubtful)
        reached = row(reached, 0)
        finite, seen = reached.violation < np.inf, stacked(reached)
        required = start - _SUFFICIENT * length * promised + merit.noise
        accepted = finite & (unconditional | (merit.of(seen) <= required))

        error = jnp.where(step.active & finite, seen - values - length * step.change, 0)
        miss = merit.weights @ jnp.abs(error)
        if_bent = merit.of(seen - error) + step.multipliers @ error
        bends = finite & (if_bent <= required) & (miss < last_miss / 2)

        # The minimum of the parabola through what is known, within safe limits.
        shrink = length * promised / (2 * (merit.of(seen) - start + length * promised))
        shrink = jnp.where(finite & (shrink > 0), jnp.clip(shrink, 0.1, 0.5), 0.5)
        shrink = jnp.where(accepted | bends, 1, shrink)
        bend = shrink**2 * bend - jnp.where(bends & ~accepted, error @ step.inverse, 0)
        ends = accepted | unconditional | ~moves | (length * promised <= merit.noise)
        miss = jnp.where(bends, miss, np.inf)
        return _Trial(
            ledger, reached, length * shrink, bend, miss, accepted, jnp.where(ends, 0, left - 1)
        )

    one = jnp.ones((), model.dtype)
    first = _Trial(
        ledger,
        point,
        one,
        jnp.zeros_like(step.y),
        np.inf * one,
        jnp.bool(False),
        jnp.int32(_TRIALS),
    )
    last = lax.while_loop(lambda trial: trial.left > 0, attempt, first)
    taken, share = (
        jnp.where(last.accepted, v, 0) for v in (last.length * step.y + last.bend, last.length)
    )
    return last.ledger, choose(last.accepted, last.point, point), taken, share
