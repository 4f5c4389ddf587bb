"""By how much a feasible point may miss an equality, if the user has not said.

The tolerance is then a share of the equality's own size, so its units do not matter. A run's first
sample gives a guess at that size, and local solves measure it at the best point. They aim at h = 0,
and points are charged for what they miss it by, so that none gains by using the tolerance.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.modelling.resolution import relative_tolerance

_ROUNDINGS = 4


class Tolerances(NamedTuple):
    """Those in force in a run. The last three are None in a search without local solves.

    Attributes:
        guess: For each equality, from the first sample; 0 until then.
        inequality_tol: 0, except for two inequalities that together state an equality.
        penalties: For each constraint, what is added to f for a miss of 1, as points are compared.
        measured_at: The `nfev_at_best` of the last best point at which a solve measured, or -1.
    """

    equality_tol: Array
    guess: Array
    inequality_tol: Array | None = None
    penalties: Array | None = None
    measured_at: Array | None = None

    def charge(self, g: Array, h: Array) -> Array:
        assert self.penalties is not None
        misses = jnp.concatenate([jnp.maximum(g, 0), jnp.abs(h)], axis=-1)
        return misses @ self.penalties


def none_yet(inequalities: int, equalities: int, dtype: Any, has_solves: bool) -> Tolerances:
    g, h = jnp.zeros(inequalities, dtype), jnp.zeros(equalities, dtype)
    if not has_solves:
        return Tolerances(h, h)
    return Tolerances(h, h, g, jnp.concatenate([g, h]), jnp.int32(-1))


def guessed(h: Array, counts: Array) -> Array:
    """From the rows that count. A loose box makes these values huge, so they only narrow it."""
    usable = counts[:, None] & (jnp.abs(h) > 0) & (jnp.abs(h) < np.inf)
    logs = jnp.where(usable, jnp.log(jnp.abs(h)), 0).sum(0)
    size = jnp.exp(logs / jnp.maximum(usable.astype(h.dtype).sum(0), 1))
    return relative_tolerance(h.dtype) * jnp.minimum(size, 1)


def measured(term_sizes: Array, steepness: Array, rounding: Array) -> Array:
    """At one point.

    Args:
        term_sizes: For each constraint, the sum of |∂h/∂x · x| over the variables.
        steepness: The same with each variable's scale for x, so that one at 0 counts a little.
        rounding: The error of its value.
    """
    share = relative_tolerance(rounding.dtype)
    return share * (term_sizes + share * steepness) + _ROUNDINGS * rounding
