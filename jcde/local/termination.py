"""Why a local solve ends, and the status that this gives. All local solvers share these tests."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.status import Reason, Status, first_that_holds

_FAR_FROM_OPTIMAL = 0.1  # a solve that rests with a greater KKT error was stopped by something else
_STATIONARY_EXPONENT = 1 / 3


def is_stationary(promise: Array, noise: Array, optimality: Array) -> Array:
    """Unlike one by BFGS, a Newton step that promises nothing can be believed without a trial."""
    return (promise <= noise) & (optimality <= np.finfo(noise.dtype).eps ** _STATIONARY_EXPONENT)


def is_within(tolerance: float | None, optimality: Array, violation: Array) -> Array:
    return (violation == 0) & (tolerance is not None and optimality <= tolerance)


def at_rest(optimality: Array, violation: Array, met_kink: Array | bool) -> Array:
    """The reason for a solve that no step gets any further."""
    return first_that_holds(
        {
            Reason.LOCALLY_INFEASIBLE: violation > 0,
            Reason.KINK: met_kink,
            Reason.NO_DESCENT: optimality > _FAR_FROM_OPTIMAL,
            Reason.NO_GAIN: True,
        }
    )


def found_optimum(reason: Array) -> Array:
    return (reason > np.int32(Reason.NONE)) & (reason <= np.int32(Reason.KNOWN_OPTIMUM))


def has_rested(reason: Array) -> Array:
    """Whether it ended by itself, at an optimum or not."""
    return (reason > np.int32(Reason.NONE)) & (reason <= np.int32(Reason.LOCALLY_INFEASIBLE))


def status_for(reason: Array) -> Array:
    """That of a search whose best point is the end of a solve with this reason."""
    status = jnp.where(
        reason == np.int32(Reason.MAX_ITERATIONS), Status.BUDGET_SPENT, Status.STALLED
    )
    return jnp.where(found_optimum(reason), Status.CONVERGED, status).astype(np.int32)
