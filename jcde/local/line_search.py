"""Backtracking along an SQP step, one trial at a time, with second-order corrections."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.local.merit import Merit
from jcde.local.subproblem import Step
from jcde.model.model import Model

TRIALS = 14  # enough to shorten a step ten thousand times over, or to correct it often
_LEAST_SHRINK, _MOST_SHRINK = 0.1, 0.5  # the usual safeguards of backtracking
_SUFFICIENT_DECREASE = 1e-4  # the share of the predicted decrease that a step must deliver


class LineSearch(NamedTuple):
    """A line search under way.

    Attributes:
        length: The share of the step in the next trial.
        correction: Its second-order correction, in the coordinates of `Step.y`.
        model_error: The weighted error of the linear model, at the last trial of this length.
        trials_left: 0 once the search has failed.
    """

    length: Array
    correction: Array
    model_error: Array
    trials_left: Array


def begun(model: Model) -> LineSearch:
    one = jnp.ones((), model.dtype)
    return LineSearch(one, jnp.zeros(model.dim, model.dtype), np.inf * one, jnp.int32(TRIALS))


def trial_point(
    model: Model, search: LineSearch, x: Array, step: Step, scale: Array, factor: Array
) -> Array:
    on_bound = (x + step.move <= model.lower) | (x + step.move >= model.upper)
    move = search.length * step.move + jnp.where(on_bound, 0, scale * (factor @ search.correction))
    trial = jnp.minimum(jnp.maximum(x + move, model.lower), model.upper)
    return jnp.where(jnp.isfinite(trial), trial, x)


def judge(
    search: LineSearch, values: Array, seen: Array, step: Step, merit: Merit
) -> tuple[LineSearch, Array]:
    """The search after a trial with the values `seen`, and whether that trial is accepted.

    Where only the curvature of the constraints spoils a trial, it is first corrected onto them.
    """
    length, start = search.length, merit.of(values)
    predicted = jnp.maximum(start - merit.of(values + step.change), 0)
    required = start - _SUFFICIENT_DECREASE * length * predicted + merit.noise
    is_finite = jnp.isfinite(seen).all()
    accepted = is_finite & (merit.of(seen) <= required)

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
    shrink = length * predicted / (2 * (merit.of(seen) - start + length * predicted))
    shrink = jnp.where(
        is_finite & (shrink > 0), jnp.clip(shrink, _LEAST_SHRINK, _MOST_SHRINK), _MOST_SHRINK
    )
    shrink = jnp.where(accepted | corrects, 1, shrink)
    correction = jnp.where(corrects & ~accepted, error @ step.inverse, 0)
    return LineSearch(
        length * shrink,
        shrink**2 * search.correction - correction,
        jnp.where(corrects, model_error, np.inf),
        jnp.where(length * predicted <= merit.noise, 0, search.trials_left - 1),
    ), accepted
