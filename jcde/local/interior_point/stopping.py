"""Why an interior-point solve ends, and the tolerances that its iterate is judged by."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.local import termination
from jcde.local.interior_point import barrier, restoration
from jcde.local.interior_point import constants as const
from jcde.local.interior_point.measures import Measures
from jcde.local.interior_point.plan import Plan
from jcde.local.interior_point.state import OPTIMISING, InteriorState
from jcde.model.model import Model
from jcde.model.tolerances import Tolerances
from jcde.status import Reason, first_that_holds


class Rules(NamedTuple):
    """The user's `tolerance`, and whether the model may have kinks."""

    tolerance: float | None
    has_kinks: bool


def tolerances(model: Model, state: InteriorState, at: Measures) -> Tolerances:
    """An inequality gets one only at the end, if no point inside it could be found."""
    assert model.tolerances is not None
    first = model.n_inequalities
    is_equality = np.arange(len(at.tolerance)) >= first
    is_last = (state.idle >= const.MOST_IDLE) & (state.stage == OPTIMISING) & model.may_pair
    missed = jnp.where(is_equality, 0, state.iterate.constraints)
    slight = at.leeway + at.eps**const.SLIGHT_EXPONENT * at.scales[at.dim :]
    is_implicit = is_last & (missed > 0) & (missed <= slight).all()
    aims_at_zero = model.aims_at_zero is not None and model.aims_at_zero
    is_charged = (is_implicit | (is_equality & aims_at_zero)) & ~state.is_restoring
    return model.tolerances._replace(
        equality_tol=at.tolerance[first:],
        inequality_tol=jnp.where(is_implicit, at.tolerance, 0)[:first],
        penalties=jnp.where(is_charged, const.CHARGE * jnp.abs(state.multipliers), 0),
    )


def at_rest(state: InteriorState, at: Measures, plan: Plan, rules: Rules) -> Array:
    """Why the solve would end here by itself, unless this is a saddle; or `NONE`."""
    violation, optimality = state.point.violation, state.optimality
    is_still = (jnp.abs(plan.step.move) <= at.eps * at.scales).all() & ~barrier.can_fall(
        state.barrier, at
    )
    promise, is_stuck = jnp.where(is_still, 0, plan.promise), state.idle >= const.MOST_IDLE
    is_stationary = termination.is_stationary(promise, state.accuracy, optimality)
    optimal = first_that_holds(
        {
            Reason.STATIONARY: is_stationary & (violation == 0),
            Reason.WITHIN_TOLERANCE: termination.is_within(rules.tolerance, optimality, violation),
        }
    )
    is_far = ~termination.is_stationary(promise, at.accuracy(const.STALLED_EXPONENT), optimality)
    stuck = termination.at_rest(is_far.astype(promise.dtype), violation, rules.has_kinks & is_far)
    optimising = jnp.where(is_stuck & (optimal == np.int32(Reason.NONE)), stuck, optimal)

    rests = is_stuck | (plan.promise <= at.eps**0.5 * restoration.squares(state, at))
    lacks_f = ~jnp.isfinite(state.point.fun)
    restoring = first_that_holds(
        {Reason.NO_VALUES: rests & lacks_f, Reason.LOCALLY_INFEASIBLE: rests}
    )
    reason = jnp.where(state.is_restoring, restoring, optimising)
    return jnp.where(state.is_estimating, np.int32(Reason.NONE), reason)


def given_up(state: InteriorState) -> Array:
    x = state.point.x
    return first_that_holds(
        {
            Reason.SLOW_PROGRESS: jnp.abs(x).max() > float(np.finfo(x.dtype).max) ** const.HORIZON,
            Reason.TOO_MANY_ITERATIONS: (state.iterations_left <= 0) & ~state.is_estimating,
        }
    )
