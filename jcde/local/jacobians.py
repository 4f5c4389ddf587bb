"""The Jacobian at an SQP iterate: exact, by differences, or by both where exact entries fail.

It has a row for f, then for each of g and h, and measures each variable in units of its scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.fusion import each
from jcde.local.scaling import finite_box
from jcde.model.model import Model
from jcde.operators import differences
from jcde.points import Points, first_index, stacked

_STEADY = 1e-3  # a hundred times the change that a probe or float32's rounding usually makes
_ROUND_DIGITS = 16  # binary ones; a number with no more is a round one in any precision
_INSET_EXPONENT = 0.65  # eps**this of the scale gives a finite derivative, and moves no smooth one


class Jacobian(NamedTuple):
    """A Jacobian, which may still wait for probes.

    Attributes:
        columns: The transposed matrix, with NaN for an entry that is not known yet.
        moved: Where each variable's next probe puts it.
        first_moved: Where its first one did.
        pending: The variables whose probe is still to be evaluated.
        is_second: Whether these are the probes to the second side.
    """

    columns: Array
    moved: Array
    first_moved: Array
    pending: Array
    is_second: Array

    @property
    def matrix(self) -> Array:
        return finite(self.columns).T


def finite(matrix: Array) -> Array:
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


def lengths(matrix: Array) -> Array:
    """The length of each row, without overflow."""

    def length(vector: Array) -> Array:
        largest = jnp.maximum(jnp.abs(vector).max(), jnp.finfo(vector.dtype).tiny)
        return largest * jnp.sqrt(jnp.square(vector / largest).sum())

    return each(length)(matrix)


def off_the_bounds(model: Model, x: Array, scale: Array) -> Array:
    """Roots and logarithms have no derivative on a bound, and one such entry spoils its row."""
    eps = jnp.finfo(model.dtype).eps
    inset = jnp.maximum(eps**_INSET_EXPONENT * scale, eps * jnp.abs(x))
    inside = jnp.where(x <= model.lower, x + inset, jnp.where(x >= model.upper, x - inset, x))
    return jnp.where(scale > inset, inside, x)


def begun(model: Model, point: Points, scale: Array, step: Array) -> Jacobian:
    """A Jacobian of which nothing is known, with probes at the distance `step`."""
    moved = differences.shifted(point.x, step, scale, *finite_box(model))
    unknown = jnp.full((model.dim, len(stacked(point))), np.nan, model.dtype)
    return Jacobian(unknown, moved, moved, moved != point.x, jnp.bool(False))


def with_exact(old: Jacobian, point: Points, scale: Array, matrix: Array) -> Jacobian:
    """Probes remain due only for the variables in which a finite value has no finite derivative."""
    columns = matrix.T * scale[:, None]
    return old._replace(columns=columns, pending=old.pending & _has_gaps(columns, point))


def _has_gaps(columns: Array, point: Points) -> Array:
    return (~jnp.isfinite(columns) & jnp.isfinite(stacked(point))[None]).any(-1)


def _served_by(jacobian: Jacobian, count: int) -> Array:
    """The variables that a request of `count` rows is about: all, or else the first that is due."""
    if count == len(jacobian.pending):
        return jacobian.pending
    return lax.iota(np.int32, len(jacobian.pending)) == first_index(jacobian.pending)


def probes(jacobian: Jacobian, x: Array, count: int) -> tuple[Array, Array]:
    """The next probes and which are wanted: a row for each variable, or just one."""
    due = _served_by(jacobian, count)
    if count == len(x):
        return differences.probes(x, jacobian.moved), due
    return jnp.where(due, jacobian.moved, x)[None], due.any()[None]


def are_single(centre: Array, values: Array, served: Array) -> Array:
    """For each column of the probes' values, whether they fill float32's digits and no more.

    So does a float64 whose terms have all but cancelled, but the probes change that a lot.
    """
    counts = served[:, None] & jnp.isfinite(values)
    is_steady = jnp.all(~counts | (jnp.abs(values - centre) <= _STEADY * jnp.abs(centre)), 0)

    def fit_into(digits: int) -> Array:
        return jnp.all(
            ~counts | (lax.bitcast_convert_type(values, np.uint64) << 12 + digits == 0), 0
        )

    return is_steady & fit_into(np.finfo(np.float32).nmant) & ~fit_into(_ROUND_DIGITS)


def with_probes(
    model: Model,
    old: Jacobian,
    point: Points,
    scale: Array,
    probed: Points,
    served: Array,
    central: Array,
) -> Jacobian:
    """Take in the `served` rows of `probes`. The other side follows if `central`, or on failure."""
    due, steps = _served_by(old, len(served)) & served, old.moved - point.x
    new = differences.quotients(stacked(point), stacked(probed), steps / scale)
    known = jnp.isfinite(old.columns)
    both = old.is_second & central & jnp.isfinite(new)
    merged = jnp.where(known, jnp.where(both, (old.columns + new) / 2, old.columns), new)
    columns, pending = jnp.where(due[:, None], merged, old.columns), old.pending & ~due

    turns = ~pending.any() & ~old.is_second
    (lower, upper), opposite = finite_box(model), point.x - steps
    again = (steps != 0) & (central | _has_gaps(columns, point))
    again &= (lower <= opposite) & (opposite <= upper)
    return Jacobian(
        columns,
        jnp.where(turns & again, opposite, old.moved),
        old.first_moved,
        jnp.where(turns, again, pending),
        old.is_second | turns,
    )
