"""`uncertainty`: the standard errors of a fit, from the Jacobian of its residuals."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.analysis.linearization import Linearization, linearize
from jcde.backend.promotion import standard_promotion
from jcde.backend.scope import for_the_caller
from jcde.backend.tracing import PyTree, is_traced, static_field
from jcde.interfaces.entering import entry_point
from jcde.modelling.arrays import real_array
from jcde.modelling.layout import Layout
from jcde.modelling.problem import Problem
from jcde.result import Result
from jcde.status import Status

_TOUCHING = 1e-3  # a constraint this many standard errors from the answer may be active
_CONVERGED = 0.05  # a fit this many standard errors from the least sum of squares has converged
_SHOWN_ROWS = 60


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Uncertainty:
    """How well the data determine the answer of a fit, in the user's units.

    Attributes:
        standard_errors: Shaped like x. An error is 0 for a variable that is held, infinite for one
            that the data do not determine, and NaN if the solve failed or `sigma` is not known.
        covariance: Over the flat variables, in the order of `names`. Between an undetermined
            variable and any other it is NaN.
        correlation: Likewise. A variable that is held is correlated with no other.
        sigma: The standard deviation of one residual, as given or as estimated.
        degrees_of_freedom: The observations, less the directions in which they determine x. A
            residual that is zero and does not change with x, as padding is, is no observation.
        values: The flat answer, with the index of each Choice's option.
        held: Which flat variables are integers, choices, or pinned by bounds and constraints.
        determined: Which are held, or determined by the data.
        converged: Whether the answer is a least sum of squares. If not, the errors mean little.
    """

    standard_errors: PyTree
    covariance: Array
    correlation: Array
    sigma: Array
    degrees_of_freedom: Array
    values: Array
    held: Array
    determined: Array
    converged: Array
    layout: Layout = static_field()

    @property
    def names(self) -> list[str]:
        """Those of the flat variables."""
        return self.layout.names()

    @property
    def undetermined(self) -> list[str]:
        """The names of the variables that can move without changing the fit."""
        if is_traced(self.determined) or np.ndim(self.determined) != 1:
            raise TypeError("`undetermined` holds the names for one fit: use `determined`")
        return [self.names[i] for i in np.flatnonzero(~np.asarray(self.determined))]

    def __repr__(self) -> str:
        if is_traced(self) or getattr(self.values, "ndim", None) != 1:
            return f"Uncertainty(standard_errors={self.standard_errors!r}, ...)"
        names, errors = self.names, self.layout.flatten(self.standard_errors)
        width = max(map(len, ["variable", *names[:_SHOWN_ROWS]]))
        lines = [f"{'variable':{width}}  {'value':>14}  {'standard error':>14}"]
        for i, name in enumerate(names[:_SHOWN_ROWS]):
            value = f"{'option ' * (i in self.layout.choices)}{float(self.values[i]):.7g}"
            note = "held" if self.held[i] else "" if self.determined[i] else "not determined"
            lines.append(f"{name:{width}}  {value:>14}  {errors[i]:>14.4g}  {note}".rstrip())
        if len(names) > _SHOWN_ROWS:
            lines.append(f"and {len(names) - _SHOWN_ROWS:,} more")
        return "\n".join([*lines, *self._remarks(errors)])

    def _remarks(self, errors: np.ndarray) -> list[str]:
        freedom = int(self.degrees_of_freedom)
        remarks = [f"sigma = {float(self.sigma):.4g}, with {freedom:,} degrees of freedom"]
        if np.isnan(np.asarray(self.correlation)).all():
            return ["There are no errors: the solve failed, or the model has no Jacobian there."]
        if np.isnan(errors).any():
            remarks = ["There are too few residuals to estimate the noise: pass `sigma`."]
        if not self.converged:
            remarks.append(
                "The fit has not converged, so these values and errors are not to be trusted. "
                "Go on with x0=result.x, or with a larger budget."
            )
        if self.undetermined:
            remarks.append(f"The data do not determine {', '.join(self.undetermined)}.")
        return remarks


@entry_point
def uncertainty(problem: Problem, result: Result, *, sigma: Any = None) -> Uncertainty:
    """The standard errors of a fit, with its active constraints held. Works under `jit` and `vmap`.

    They are those of the model's linearisation at the answer, with independent residuals of one
    variance. `jcde.plot.profiles` shows where that is too simple.

    Args:
        problem: One that `Problem.least_squares` made.
        result: Its answer. Of several runs, pass `result.best()`.
        sigma: The standard deviation of one residual. By default the residuals estimate it.

    Examples:
        >>> import jcde
        >>> mean = jcde.Problem.least_squares(lambda x: x - np.array([1.0, 2.0, 6.0]), -10, 10)
        >>> round(float(jcde.uncertainty(mean, jcde.solve(mean)).standard_errors), 3)
        1.528
    """
    x = flat_answer(problem, result)
    if not problem.is_least_squares:
        raise TypeError(
            "`problem` must be a fit, made by jcde.Problem.least_squares, since standard errors "
            "come from the residuals. For any other problem, see jcde.plot.profiles"
        )
    if sigma is not None:
        sigma = _read_sigma(sigma, problem.dtype)
    counts = result.inequalities.size, result.equalities.size
    linear = linearize(problem.searched(), x)
    coding, layout = problem.coding(), problem.layout
    values = x if coding is None else layout.flatten(coding.in_units(layout.unflatten(x)))
    # A step in a logarithm is a relative step in the variable.
    stretch = jnp.where(layout.mask_of(problem.logs), values, 1)
    return for_the_caller(
        _uncertainty(layout, counts, linear, values, stretch, sigma, result.success, result.status)
    )


def flat_answer(problem: Problem, result: Result) -> Array:
    """The point of one run of this problem, in the search's coordinates."""
    if not (isinstance(problem, Problem) and isinstance(result, Result)):
        raise TypeError(
            "`problem` and `result` must be a jcde.Problem and what `solve` gave for it, got "
            f"{type(problem).__name__} and {type(result).__name__}"
        )
    if problem.noisy:
        raise ValueError(
            "standard errors and profiles rest on small differences between calls, so `problem` "
            "must not have noisy=True. For the error of f, see result.stats['fun_error']"
        )
    if np.ndim(result.fun):
        raise ValueError(
            f"`result` must be of one run, got the shape {np.shape(result.fun)}: pass "
            "result.best(), or use jax.vmap"
        )
    coding = problem.coding()
    is_coded = coding is not None and coding.moves_x
    if result.terms.layout != problem.layout or is_coded != (result.coordinates is not None):
        raise ValueError("`result` must be the answer to `problem`, but has other variables")
    return problem.layout.flatten(result.x) if result.coordinates is None else result.coordinates


def _read_sigma(sigma: Any, dtype: np.dtype) -> Any:
    value = real_array(sigma, "`sigma`").astype(dtype)
    if value.ndim or not (is_traced(value) or 0 < value < np.inf):
        raise ValueError(
            f"`sigma` must be one positive number, got {sigma!r}. If the noise varies, divide each "
            "residual by its own standard deviation, and pass sigma=1"
        )
    return value


@functools.partial(jax.jit, static_argnums=(0, 1))
@standard_promotion()
@jax.default_matmul_precision("highest")
def _uncertainty(
    layout: Layout,
    counts: tuple[int, int],
    linear: Linearization,
    values: Array,
    stretch: Array,
    sigma: Array | None,
    success: Array,
    status: Array,
) -> Uncertainty:
    rows = len(linear.values) - sum(counts)
    residuals, jacobian = linear.values[:rows], linear.jacobian[:rows]
    observations = ((residuals != 0) | (jacobian != 0).any(1)).sum(dtype=np.int32)
    noise = _norms(residuals) / jnp.sqrt(jnp.maximum(observations, 1).astype(values.dtype))
    # Each variable is measured by its effect on the residuals, so that no test depends on units.
    norms = _norms(jacobian.T)
    unit = 1 / jnp.where(norms > 0, norms, 1)
    jacobian *= unit
    reach = jnp.where(norms > 0, unit, 0)
    active, could_leave = _active_rows(linear, counts, jacobian, reach, unit, noise)
    free = _null_projector(active, linear.accuracy)
    held = jnp.diag(free) < jnp.finfo(free.dtype).eps
    free = jnp.where(held | held[:, None], 0, free)

    # The second block gives the held directions singular values of 1, apart from the null ones.
    stack = jnp.vstack(
        [jnp.linalg.qr(jacobian, "r") @ free, jnp.eye(layout.dim, dtype=free.dtype) - free]
    )
    _, singular, directions = jnp.linalg.svd(stack, full_matrices=False)
    is_null = singular <= linear.accuracy * singular[0]
    determined = ~(jnp.where(is_null, directions.T**2, 0).sum(1) > linear.accuracy)
    root = free @ directions.T * jnp.where(is_null, 0, 1 / singular)
    rank = jnp.round(jnp.trace(free)).astype(np.int32) - is_null.sum(dtype=np.int32)
    freedom = observations - rank
    # Bates and Watts's offset: by how much a Gauss–Newton step would still change the residuals.
    offset = _norms(residuals @ jacobian @ root)
    rounding = 16 * jnp.finfo(values.dtype).eps * (abs(linear.x) * norms).sum()
    is_least = (
        offset <= _CONVERGED * (noise if sigma is None else sigma) + rounding
    ) & ~could_leave

    if sigma is None:
        estimate = _norms(residuals) / jnp.sqrt(freedom.astype(values.dtype))
        sigma = jnp.where(freedom > 0, estimate, np.nan)
    lengths = _norms(root)
    errors = jnp.where(held, 0, jnp.where(determined, sigma * lengths * unit * stretch, np.inf))
    normalised, diagonal = _normalised(root), jnp.eye(layout.dim, dtype=bool)
    correlation = jnp.where(determined & determined[:, None], normalised @ normalised.T, np.nan)
    correlation = jnp.where(diagonal, 1, jnp.clip(correlation, -1, 1))
    known = success & jnp.isfinite(linear.jacobian).all()
    errors, correlation = (jnp.where(known, part, np.nan) for part in (errors, correlation))
    return Uncertainty(
        standard_errors=layout.unflatten(errors),
        covariance=correlation * jnp.outer(errors, errors),
        correlation=correlation,
        sigma=sigma,
        degrees_of_freedom=freedom,
        values=values,
        held=held & known,
        determined=determined | ~known,
        converged=success & ((status == np.int32(Status.CONVERGED)) | is_least),
        layout=layout,
    )


def _norms(rows: Array) -> Array:
    """Along the last axis, with no square that could overflow or vanish."""
    largest = jnp.abs(rows).max(axis=-1, keepdims=True)
    return largest[..., 0] * jnp.linalg.norm(rows / jnp.where(largest > 0, largest, 1), axis=-1)


def _normalised(rows: Array) -> Array:
    norms = _norms(rows)[:, None]
    return rows / jnp.where(norms > 0, norms, 1)


def _active_rows(
    linear: Linearization,
    counts: tuple[int, int],
    jacobian: Array,
    reach: Array,
    unit: Array,
    noise: Array,
) -> tuple[Array, Array]:
    """The unit gradients of the constraints and bounds that hold the answer, and zeros for others.

    An inequality or a bound holds it only with a multiplier. One that a search has drifted onto,
    along a direction that the data leave free, would otherwise make that direction look known.
    Also returns whether a multiplier has the wrong sign, so that leaving its constraint would gain.

    Args:
        jacobian: That of the residuals, in `unit`s.
        reach: The change of each variable that changes the residuals by 1, or 0 if none does.
        noise: The root mean square of the observations' residuals.
    """
    x, eps = linear.x, jnp.finfo(linear.x.dtype).eps
    residuals, g, _ = jnp.split(linear.values, [len(jacobian), len(jacobian) + counts[0]])
    gradients = jnp.vstack([linear.jacobian[len(jacobian) :], jnp.eye(len(x), dtype=x.dtype)])
    equal = jnp.concatenate([jnp.arange(sum(counts)) >= counts[0], linear.lower == linear.upper])
    to_bound = jnp.minimum(x - linear.lower, linear.upper - x)
    slack = jnp.concatenate([-g, jnp.zeros(counts[1], x.dtype), to_bound])
    touching = slack <= jnp.abs(gradients) @ (_TOUCHING * noise * reach + eps ** (2 / 3) * abs(x))
    rows = jnp.where(touching[:, None], _normalised(gradients * unit), 0)

    gradient = residuals @ jacobian
    multipliers = jnp.linalg.lstsq(rows.T, gradient, rcond=linear.accuracy)[0]
    size = _norms(residuals) + jnp.where(reach > 0, abs(x) / unit, 0).sum()
    error = 10 * _norms(gradient - multipliers @ rows) + 16 * eps * size
    holds = equal | (jnp.abs(multipliers) > error)
    outward = jnp.where(x - linear.lower < linear.upper - x, -1, 1)
    inward_gain = multipliers * jnp.concatenate([jnp.ones(sum(counts), x.dtype), outward])
    could_leave = (holds & ~equal & (inward_gain > _CONVERGED * noise)).any()
    return jnp.where(holds[:, None], rows, 0), could_leave


def _null_projector(rows: Array, accuracy: Array) -> Array:
    _, singular, directions = jnp.linalg.svd(rows, full_matrices=False)
    null = jnp.where(singular[:, None] > accuracy * singular[0], 0, directions)
    return null.T @ null
