"""The search along the direction of one SQP step."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.ledger import Ledger
from jcde.local.merit import Merit
from jcde.local.plan import Step
from jcde.local.slopes import stacked
from jcde.points import Points, as_batch, choose, row

TRIALS = 14  # enough to shorten a step ten thousand times over, or to bend it often
_SPARE_SEARCHES = 4  # with budget for so many more, a solve can still end inside its limits
_LEAST_SHRINK, _MOST_SHRINK = 0.1, 0.5  # the usual safeguards of backtracking
_SUFFICIENT = 1e-4  # the share of the promised decrease that a step must deliver


class _Trial(NamedTuple):
    ledger: Ledger
    point: Points
    length: Array
    bend: Array
    miss: Array  # the weighted error of the linear model, at the last trial of this length
    accepted: Array
    left: Array


def doubts(
    ledger: Ledger, values: Array, step: Step, merit: Merit, exact: bool, to_beat: Array
) -> Callable[[Points], Array]:
    """The test of whether a trial of this step is `doubtful`; see `Ledger.evaluate`."""
    # A trial that aimed inside a limit may land on it. It would beat the safe points that follow
    # by a rounding error, and be an answer that the user's own check finds infeasible.
    can_do_better = (
        exact & merit.has_room(values + step.change) & (ledger.remaining > _SPARE_SEARCHES * TRIALS)
    )

    def doubtful(batch: Points) -> Array:
        on_a_limit = (batch.violation == 0) & ~merit.has_room(stacked(row(batch, 0)))
        return on_a_limit & (can_do_better | (batch.fun > to_beat))

    return doubtful


def search_line(
    ledger: Ledger,
    point: Points,
    step: Step,
    scale: Array,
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
    doubtful = doubts(ledger, values, step, merit, exact, to_beat)

    def attempt(trial: _Trial) -> _Trial:
        ledger, _, length, bend, last_miss, _, left = trial
        move = length * step.move + jnp.where(held, 0, scale * (factor @ bend))
        x = jnp.minimum(jnp.maximum(point.x + move, model.lower), model.upper)
        x = jnp.where(jnp.isfinite(x), x, point.x)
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
        shrink = jnp.where(
            finite & (shrink > 0), jnp.clip(shrink, _LEAST_SHRINK, _MOST_SHRINK), _MOST_SHRINK
        )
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
        jnp.int32(TRIALS),
    )
    last = lax.while_loop(lambda trial: trial.left > 0, attempt, first)
    taken, share = (
        jnp.where(last.accepted, v, 0) for v in (last.length * step.y + last.bend, last.length)
    )
    return last.ledger, choose(last.accepted, last.point, point), taken, share
