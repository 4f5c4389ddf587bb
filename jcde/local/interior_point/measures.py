"""The scales and the rounding errors at an iterate, from its derivatives."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.local import kkt
from jcde.local.interior_point import constants as const
from jcde.local.interior_point.state import OPTIMISING, Bounds, InteriorState, Iterate
from jcde.local.scaling import SPAN, length_of
from jcde.model import tolerances
from jcde.model.model import Model
from jcde.model.sparsity.structure import Derivatives, Sparsity
from jcde.points import take

_FASTEST_FALL = 1e-3  # of the size from one iterate to the next, where f is locally flat


class Measures(NamedTuple):
    """All that an iteration knows of the problem near its iterate.

    Attributes:
        scales: The natural size of a change in each variable, and then in each constraint.
        size: Likewise in f, and `near_size` without the slopes that bounds hold back.
        ceiling: The most that multipliers can raise that size to.
        rounding: The error of each constraint, and `noise` that of the Lagrangian.
        margin: How far inside its bounds each constraint is aimed.
        softness: How far it gives way to each unit of its multiplier.
        leeway: What of its residual does not count as a violation.
        tolerance: By how much it may be missed, if it is an equality.
        fun_size: What the accuracy of f is a share of.
    """

    sparsity: Sparsity
    bounds: Bounds
    derivatives: Derivatives
    scales: Array
    size: Array
    ceiling: Array
    near_size: Array
    rounding: Array
    noise: Array
    margin: Array
    softness: Array
    leeway: Array
    tolerance: Array
    fun_size: Array

    @property
    def dim(self) -> int:
        return len(self.derivatives.gradient)

    @property
    def eps(self) -> float:
        return float(np.finfo(self.scales.dtype).eps)

    @property
    def is_inequality(self) -> Array:
        return self.bounds.ends[0, self.dim :] == -np.inf

    def accuracy(self, exponent: float = const.ACCURACY_EXPONENT) -> Array:
        """The size counts a little, for an optimum at which f and x are 0."""
        return self.eps**exponent * (self.fun_size + self.eps**exponent * self.size) + self.noise

    def residuals(self, iterate: Iterate) -> Array:
        return iterate.constraints - iterate.slacks + self.margin

    def excess(self, iterate: Iterate) -> Array:
        """What of the residuals counts."""
        return jnp.maximum(jnp.abs(self.residuals(iterate)) - self.leeway, 0)

    def pressure(self, multipliers: Array) -> Array:
        """The gradient of the Lagrangian, without the bounds."""
        pull = kkt.weighted(self.sparsity, self.derivatives.jacobian, multipliers)
        whole = jnp.concatenate([self.derivatives.gradient + pull, -multipliers])
        return jnp.where(self.bounds.moves, whole, 0)


def _positive(sizes: Array, otherwise: Array | float) -> Array:
    return jnp.where(sizes > np.finfo(sizes.dtype).tiny ** 0.45, sizes, otherwise)


def scale_of(model: Model, unit: Array, x: Array) -> Array:
    return jnp.where(model.continuous, length_of(model, unit, jnp.abs(x)), 1)


def widened(model: Model, unit: Array, x: Array, derivatives: Derivatives) -> Array:
    """The units of a start. A small number in it is a size only if the derivatives agree.

    A trajectory that passes near 0 would otherwise be pinned there.
    """
    sparsity, scale = model.sparsity, scale_of(model, unit, x)
    assert sparsity is not None
    rows, columns, _ = sparsity.jacobian
    size = _positive(kkt.largest_of_objective(sparsity, derivatives, scale), 1)
    of_rows = _positive(kkt.largest_in_rows(sparsity, derivatives.jacobian, scale), 1)
    curved = jnp.sqrt(jnp.abs(derivatives.diagonal) / size)
    effect = jnp.maximum(jnp.abs(derivatives.gradient) / size, curved)
    shares = jnp.abs(derivatives.jacobian) / take(of_rows, rows)
    effect = effect.at[columns].max(shares, mode="promise_in_bounds")
    return jnp.where(unit > 0, jnp.maximum(unit, jnp.minimum(1 / (SPAN * effect), 1)), 0)


def _length(vector: Array) -> Array:
    largest = jnp.maximum(jnp.abs(vector).max(initial=0), np.finfo(vector.dtype).tiny)
    return largest * jnp.sqrt(jnp.square(vector / largest).sum())


def measured(
    model: Model, state: InteriorState, derivatives: Derivatives, least: Array
) -> Measures:
    """The size of f is at `least` this."""
    sparsity, iterate, eps = model.sparsity, state.iterate, float(np.finfo(model.dtype).eps)
    assert sparsity is not None
    x, jacobian, bounds = jnp.abs(iterate.point.x), jnp.abs(derivatives.jacobian), Bounds.of(model)
    scale, values = scale_of(model, state.unit, x), jnp.abs(iterate.constraints)
    of_rows = jnp.maximum(kkt.largest_in_rows(sparsity, jacobian, scale), values / SPAN)
    of_rows = _positive(of_rows, 1)
    # A steep slope says little of f's size if it only presses its variable against a bound.
    gaps = jnp.where(bounds.exist, iterate.gaps, np.inf).min(0)[: model.dim]
    reach = jnp.clip(SPAN * gaps, const.LEAST_REACH * scale, scale)
    size = jnp.maximum(kkt.largest_of_objective(sparsity, derivatives, scale), least)
    size = _positive(
        jnp.maximum(size, jnp.where(state.is_estimating, 0, _FASTEST_FALL * state.size)), 1
    )
    # Multipliers that have run wild must not make every error look small.
    own = jnp.maximum(state.first_size, (jnp.abs(derivatives.gradient) * scale).max())
    ceiling = jnp.where(state.is_estimating, size, own) / eps**0.5
    size = jnp.minimum(size, ceiling)
    near_size = jnp.maximum(
        kkt.largest_of_objective(sparsity, derivatives, reach), const.LEAST_REACH * size
    )

    terms = kkt.along(sparsity, jacobian, x)
    rounding = const.ROUNDINGS * eps * (terms + values + eps * of_rows)
    fun = jnp.where(state.is_restoring, 0, jnp.abs(iterate.point.fun))
    # A sum of squares has the rounding of its terms, which only its curvature shows.
    curved = _length(jnp.sqrt(jnp.abs(derivatives.diagonal)) * x)
    noise = fun + _length(derivatives.gradient * x) + curved * (jnp.sqrt(fun) + eps * curved)
    noise = const.ROUNDINGS * eps * noise + _length(state.multipliers * rounding)
    is_band = np.arange(len(values)) >= model.n_inequalities
    band = bounds.ends[1, model.dim :]
    in_band = jnp.sign(iterate.slacks) * jnp.minimum(rounding, band / 4)
    share = jnp.where(state.stage == OPTIMISING, jnp.minimum(state.barrier / size, 1), 0)
    softness = const.SOFTNESS * share * of_rows / size * of_rows
    return Measures(
        sparsity=sparsity,
        bounds=bounds,
        derivatives=derivatives,
        scales=jnp.concatenate([scale, of_rows]),
        size=jnp.where(state.is_restoring, 1, size),
        near_size=jnp.where(state.is_restoring, 1, jnp.minimum(near_size, size)),
        ceiling=jnp.where(state.is_restoring, 1, ceiling),
        rounding=rounding,
        noise=jnp.minimum(noise, const.ROUNDINGS * eps * (fun + ceiling)),
        margin=2 * jnp.where(is_band, in_band, rounding),
        softness=softness,
        leeway=rounding + 2 * softness * jnp.abs(state.multipliers),
        tolerance=tolerances.measured(terms, of_rows, eps * (terms + values)),
        fun_size=jnp.minimum(fun, jnp.abs(derivatives.gradient) @ jnp.minimum(x, scale)),
    )
