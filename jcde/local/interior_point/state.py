"""The state of one interior-point solve, and how it begins."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.local import termination
from jcde.local.interior_point import constants as const
from jcde.local.scaling import length_of
from jcde.model.model import Model
from jcde.points import Points, row

# What the next iteration does. The two after the first point only estimate the multipliers.
ENDED, FIRST_POINT, STARTING, RESTARTING, OPTIMISING, RESTORING = map(np.int32, range(6))


class Bounds(NamedTuple):
    """Those of the variables and the slacks.

    Attributes:
        ends: A row of lower bounds, and one of upper bounds.
        moves: Which entries are not fixed.
        exist: Which of the ends have a barrier.
    """

    ends: Array
    moves: Array
    exist: Array

    @classmethod
    def of(cls, model: Model) -> "Bounds":
        band, precision = model.equality_band, np.finfo(model.dtype)
        zeros = jnp.zeros(model.n_inequalities, model.dtype)
        lower = jnp.concatenate([model.lower, zeros - np.inf, -band])
        ends = jnp.stack([lower, jnp.concatenate([model.upper, zeros, band])])
        moves = jnp.concatenate([model.continuous, zeros == 0, band > precision.eps**2])
        return cls(ends, moves, moves[None] & (jnp.abs(ends) < precision.max**0.5))

    @property
    def barriers(self) -> Array:
        return jnp.maximum(self.exist.astype(self.ends.dtype).sum(), 1)

    def gaps(self, vector: Array) -> Array:
        """From each end, or 1 where there is none."""
        return jnp.where(self.exist, inwards(vector[None] - self.ends), 1)


def inwards(change: Array) -> Array:
    """The change of the gaps to both ends."""
    return jnp.atleast_2d(change) * np.array([[1], [-1]], change.dtype)


class Iterate(NamedTuple):
    """The `gaps` to the bounds are kept apart, since they get smaller than x's rounding."""

    point: Points
    slacks: Array
    gaps: Array

    @property
    def constraints(self) -> Array:
        return jnp.concatenate([self.point.g, self.point.h])


class Filter(NamedTuple):
    """Pairs of a violation and a barrier objective. A trial must beat each in one of the two.

    Attributes:
        pairs: How many there have been. The newest takes the place of the oldest.
        scales: What the constraints are divided by, until the filter is emptied.
        usual: The violation when that was last done, but at least 1.
    """

    violations: Array
    objectives: Array
    pairs: Array
    scales: Array
    usual: Array


class InteriorState(NamedTuple):
    """A solve under way.

    Attributes:
        multipliers: Those of the constraints, and `duals` those of the bounds.
        barrier: The parameter μ. Until the solve has started, it is a share of the `size`.
        restoring_barrier: That of the restoration phase, which ends at a violation of `restored`.
        unit: See `Scaling`.
        pull: The slope that is added to the barrier of a variable with one bound.
        size: The natural size of changes in f, and `first_size` that before there were multipliers.
        damping: The last that a Hessian needed, or 0.
        brake: The least damping, after a step that was too long to be taken whole.
        is_warm: Whether it began with a small barrier, to stay near its start.
        is_centred: Whether the last step showed that the barrier problem is solved.
        idle: The iterations in a row that have gained nothing.
        escapes: How often it has left a saddle, or a point without derivatives.
        step_length: The share of the last Newton step that was taken.
        accuracy: The difference in f that does not matter.
    """

    stage: Array
    iterate: Iterate
    multipliers: Array
    duals: Array
    barrier: Array
    restoring_barrier: Array
    restored: Array
    filter: Filter
    unit: Array
    pull: Array
    size: Array
    first_size: Array
    damping: Array
    brake: Array
    is_warm: Array
    is_centred: Array
    idle: Array
    escapes: Array
    step_length: Array
    optimality: Array
    accuracy: Array
    reason: Array
    iterations_left: Array

    @property
    def point(self) -> Points:
        return self.iterate.point

    @property
    def is_busy(self) -> Array:
        return self.stage != ENDED

    @property
    def is_restoring(self) -> Array:
        return self.stage == RESTORING

    @property
    def is_estimating(self) -> Array:
        return (self.stage == STARTING) | (self.stage == RESTARTING)

    @property
    def has_rested(self) -> Array:
        return termination.has_rested(self.reason)

    @property
    def current_barrier(self) -> Array:
        return jnp.where(self.is_restoring, self.restoring_barrier, self.barrier)

    def ended_for(self, reason: Array) -> "InteriorState":
        """Unless the reason is `NONE`, or it has ended already."""
        ends = self.is_busy & (reason != 0)
        stage, reason = jnp.where(ends, ENDED, self.stage), jnp.where(ends, reason, self.reason)
        return self._replace(stage=stage, reason=reason)


def begin(model: Model, unit: Array, x: Array, iterations: Any, is_warm: Any) -> InteriorState:
    """A solve that waits for its first point, which is x moved off its bounds."""
    bounds, count = Bounds.of(model), model.signature.count - 1
    size = jnp.maximum(jnp.abs(x), jnp.where(unit > 0, unit, 1))
    share = jnp.where(is_warm, const.WARM_BARRIER, const.PUSH).astype(model.dtype)
    share = jnp.maximum(share, const.ROUNDINGS * np.finfo(model.dtype).eps)
    push = share * jnp.minimum(size, model.upper - model.lower)
    inside = jnp.clip(x, model.lower + push, model.upper - push)
    x = jnp.where(model.continuous, inside, jnp.clip(x, model.lower, model.upper))
    zero, none = jnp.zeros((), model.dtype), jnp.int32(0)
    slacks, pairs = jnp.zeros(count, model.dtype), jnp.zeros(const.FILTER_SIZE, model.dtype)
    gaps = bounds.gaps(jnp.concatenate([x, slacks]))
    gaps = jnp.maximum(gaps, jnp.pad(push, (0, count))[None] * bounds.exist.astype(model.dtype))
    sides = inwards(bounds.exist[:, : model.dim].astype(model.dtype)).sum(0)
    return InteriorState(
        stage=jnp.asarray(FIRST_POINT),
        iterate=Iterate(row(model.blank(1), 0)._replace(x=x), slacks, gaps),
        multipliers=slacks,
        duals=jnp.zeros_like(gaps),
        barrier=zero + jnp.where(is_warm, const.WARM_BARRIER, const.FIRST_BARRIER),
        restoring_barrier=zero,
        restored=zero,
        filter=Filter(pairs, pairs, none, slacks + 1, zero + 1),
        unit=unit,
        pull=jnp.where(sides == 0, 0, const.PULL * sides / length_of(model, unit, size)),
        size=zero,
        first_size=zero,
        damping=zero,
        brake=zero,
        is_warm=jnp.asarray(is_warm, bool),
        is_centred=jnp.bool(False),
        idle=none,
        escapes=none,
        step_length=zero,
        optimality=zero + np.nan,
        accuracy=zero,
        reason=none,
        iterations_left=jnp.asarray(iterations, np.int32),
    )
