"""Backtracking along an SQP step, one trial at a time, with second-order corrections."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.local.merit import Merit
from jcde.local.subproblem import Step
from jcde.model.model import Model

TRIALS = 14  # enough to shorten a step ten thousand times over, or to correct it often
CLEAR_GAIN = 16  # roundings of the merit, by which no trial gains by luck
_STRICT_TRIALS = 6
_LEAST_SHRINK, _MOST_SHRINK = 0.1, 0.5  # the usual safeguards of backtracking
# The share of the promised decrease that a step must deliver: usually, and in a strict search.
_SUFFICIENT_DECREASE, _STRICT_DECREASE = 1e-4, 0.05


class LineSearch(NamedTuple):
    """A line search under way.

    Attributes:
        promise: The decrease of the merit that is expected of the full step.
        is_strict: Whether it sets out from a solve at rest, which only a clear gain may disturb.
        length: The share of the step in the next trial.
        correction: Its second-order correction, in the coordinates of `Step.y`.
        model_error: The weighted error of the linear model, at the last trial of this length.
        shortfall: By how much the last trial missed its promise, per length.
        last_length: The length of that trial.
        kink_signs: The trials in a row whose shortfall fell only in proportion to their length.
        trials: How many have been made.
    """

    promise: Array
    is_strict: Array
    length: Array
    correction: Array
    model_error: Array
    shortfall: Array
    last_length: Array
    kink_signs: Array
    trials: Array


def begun(model: Model, promise: Any = 0, is_strict: Any = False) -> LineSearch:
    one, none = jnp.ones((), model.dtype), jnp.int32(0)
    correction = jnp.zeros(model.dim, model.dtype)
    return LineSearch(
        promise * one, jnp.bool(is_strict), one, correction, np.inf * one, 0 * one, one, none, none
    )


def trial_point(
    model: Model, search: LineSearch, x: Array, step: Step, scale: Array, factor: Array
) -> Array:
    on_bound = (x + step.move <= model.lower) | (x + step.move >= model.upper)
    move = search.length * step.move + jnp.where(on_bound, 0, scale * (factor @ search.correction))
    trial = jnp.minimum(jnp.maximum(x + move, model.lower), model.upper)
    return jnp.where(jnp.isfinite(trial), trial, x)


def judge(
    search: LineSearch, values: Array, seen: Array, step: Step, merit: Merit
) -> tuple[LineSearch, Array, Array]:
    """The search after a trial with the values `seen`, whether that is accepted, and else retried.

    Where only the curvature of the constraints spoils a trial, it is first corrected onto them.
    """
    length, start = search.length, merit.of(values)
    promise, clear = length * search.promise, CLEAR_GAIN * merit.noise
    required = start - jnp.where(
        search.is_strict,
        _STRICT_DECREASE * promise + clear,
        _SUFFICIENT_DECREASE * promise - merit.noise,
    )
    is_finite = jnp.isfinite(seen).all()
    # The merit gives no weight to a constraint that has had no multiplier.
    crosses = jnp.any(~step.active & (merit.excess(seen) > merit.excess(values) + merit.margin))
    is_strictly_better = (merit.of(seen) < start) & ~crosses
    accepted = is_finite & (merit.of(seen) <= required) & (is_strictly_better | ~search.is_strict)

    # An f that fails just outside its constraints is expected to follow its gradient inside them.
    linear = values + length * step.change
    has_constraints = jnp.isfinite(seen[1:]).all()
    seen = jnp.where(jnp.isfinite(seen), seen, linear)
    error = jnp.where(step.active & has_constraints, seen - linear, 0)
    model_error = merit.weights @ jnp.abs(error)
    if_corrected = merit.of(seen - error) + step.multipliers @ error
    corrects = (is_finite | (model_error > 0)) & (if_corrected <= required)
    corrects &= model_error < search.model_error / 2

    # The minimum of the parabola through what is known, within safe limits.
    missed = merit.of(seen) - start + promise
    shrink = promise / (2 * missed)
    shrink = jnp.where(
        is_finite & (shrink > 0), jnp.clip(shrink, _LEAST_SHRINK, _MOST_SHRINK), _MOST_SHRINK
    )
    shrink = jnp.where(accepted | corrects, 1, shrink)
    correction = jnp.where(corrects & ~accepted, error @ step.inverse, 0)

    # Curvature makes a shortfall that goes with the square of the length, and noise one that stays.
    shows = is_finite & (missed > 2 * clear) & ((length < search.last_length) | (length == 1))
    ratio = jnp.square(missed / length / search.shortfall)
    is_linear = (ratio > length / search.last_length) & (ratio < search.last_length / length)
    has_trials = search.trials + 1 < jnp.where(search.is_strict, _STRICT_TRIALS, TRIALS)
    following = search._replace(
        length=length * shrink,
        correction=shrink**2 * search.correction - correction,
        model_error=jnp.where(corrects, model_error, np.inf),
        shortfall=jnp.where(shows, missed / length, search.shortfall),
        last_length=jnp.where(shows, length, search.last_length),
        kink_signs=jnp.where(shows, (search.kink_signs + 1) * is_linear, search.kink_signs),
        trials=search.trials + 1,
    )
    return following, accepted, ~accepted & has_trials & (promise > merit.noise)
