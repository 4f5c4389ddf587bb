"""The residuals and constraints of a fit, and their Jacobians, at one point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.tracing import is_traced
from jcde.derivatives.modes import difference_steps, jacobian_at_zero
from jcde.model.model import search_box
from jcde.model.traced import TracedModel
from jcde.modelling.functions import Separate
from jcde.modelling.outputs import ReturnedNone, finite_slack, flat_constraints, flat_residuals
from jcde.modelling.problem import Problem

# Multiples of the usual step, for a black box whose variable is no guide to its own scale.
_STEP_FACTORS = 1, 1e-2, 1e2, 1e-4, 1e4, 1e8, 1e12
_STRAIGHT = 1e-4  # a step is good if the second difference is so small a share of the first


class Linearization(NamedTuple):
    """In the search's coordinates. The rows are the residuals, then g, then h.

    Attributes:
        lower: The flat bounds, which are equal for an integer or a fixed variable.
        upper: Likewise.
        accuracy: The relative error of the Jacobian, with a margin.
    """

    x: Array
    lower: Array
    upper: Array
    values: Array
    jacobian: Array
    accuracy: Any


def linearize(problem: Problem, x: Array) -> Linearization:
    """Of a problem in the search's terms."""
    lower, upper = (jnp.where(problem.layout.integer, x, end) for end in search_box(problem))
    if not problem.black_box:
        return _traced(TracedModel.of(problem), x, lower, upper)
    if is_traced((problem, x)):
        raise TypeError("`uncertainty` calls a black box, so it cannot be inside jit or vmap")
    return _black_box(problem, *map(np.asarray, (x, lower, upper)))


def _size(x: Any, lower: Any, upper: Any) -> Any:
    return jnp.minimum(jnp.where(x == 0, 1, jnp.abs(x)), upper - lower)


@jax.jit
def _traced(model: TracedModel, x: Array, lower: Array, upper: Array) -> Linearization:
    def rows(move: Array) -> Array:
        residuals, g, h = model.fit_values(x + move)
        return jnp.concatenate([residuals, finite_slack(g), h])

    eps = jnp.finfo(x.dtype).eps
    steps = difference_steps(_size(x, lower, upper), lower - x, upper - x)

    def by_differences() -> tuple[Array, Any]:
        return jacobian_at_zero(rows, steps, []), eps**0.45

    if model.differentiable:
        exact = jacobian_at_zero(rows, steps, [jax.jacfwd if model.program.forward else jax.jacrev])
        exact = jnp.where(lower < upper, exact, 0)
        found = lax.cond(jnp.isfinite(exact).all(), lambda: (exact, eps**0.75), by_differences)
    else:
        found = by_differences()
    return Linearization(x, lower, upper, rows(jnp.zeros_like(x)), *found)


def _black_box(problem: Problem, x: Any, lower: Any, upper: Any) -> Linearization:
    failures: tuple[type[Exception], ...] = (ReturnedNone, *problem.catch)

    def rows(point: np.ndarray) -> Any:
        try:
            if problem.keep_feasible and _is_barred(problem, point):
                return np.nan
            f, g, h = problem.functions(problem.layout.unflatten(point), *problem.args)
            residuals = flat_residuals(f, x.dtype, np)
        except failures:
            return np.nan
        g, h = (flat_constraints(*pair, x.dtype, np).values for pair in ((g, "g"), (h, "h")))
        return np.concatenate([residuals, finite_slack(g), h])

    values, eps = rows(x.copy()), np.finfo(x.dtype).eps
    if not np.ndim(values):
        raise ValueError("`uncertainty` needs the residuals at `result.x`, but that call failed")
    jacobian = np.zeros((len(values), len(x)), x.dtype)
    steps = eps ** (1 / 3) * np.asarray(_size(x, lower, upper))
    for i in np.flatnonzero(lower < upper):

        def along(value: float, i: Any = i) -> Any:
            point = x.copy()
            point[i] = np.clip(value, lower[i], upper[i])
            return values if point[i] == x[i] else rows(point)

        jacobian[:, i] = _derivative(along, x[i], steps[i], lower[i], upper[i])
    return Linearization(x, lower, upper, values, jacobian, eps**0.45)  # type: ignore[arg-type]


def _is_barred(problem: Problem, point: np.ndarray) -> bool:
    assert isinstance(problem.functions, Separate)
    g = problem.functions.inequalities(problem.layout.unflatten(point), *problem.args)
    return not (flat_constraints(g, "g", point.dtype, np).values <= 0).all()


def _derivative(function: Callable, x: float, step: float, lower: float, upper: float) -> Any:
    """That of a parabola through three points in the bounds, at the step where it bends least."""
    best: Any = np.nan
    least = np.inf
    for factor in _STEP_FACTORS:
        size = (x + min(step * factor, (upper - lower) / 2)) - x
        # Calls may fail on one side, or be barred there by `keep_feasible`.
        for centre in dict.fromkeys(np.clip([x, x + size, x - size], lower + size, upper - size)):
            below, middle, above = (function(centre + k * size) for k in (-1, 0, 1))
            if all(map(np.ndim, (below, middle, above))):
                break
        with np.errstate(all="ignore"):
            first, second = (above - below) / 2, (above - middle) - (middle - below)
            curvature = np.linalg.norm(second) / np.linalg.norm(first)
            if least == np.inf and np.all(first == 0):
                best = 0  # unless a longer step has an effect
            if curvature < least:
                best, least = (first + second * (x - centre) / size) / size, curvature
        if least < _STRAIGHT:
            break
    return best
