"""The state after an iteration: its multipliers, its damping, and the stage that comes next."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.local.interior_point import barrier, line_search, restoration
from jcde.local.interior_point import constants as const
from jcde.local.interior_point.line_search import Search, Worth
from jcde.local.interior_point.measures import Measures
from jcde.local.interior_point.newton import Step
from jcde.local.interior_point.plan import Plan
from jcde.local.interior_point.state import OPTIMISING, RESTARTING, STARTING, InteriorState, inwards
from jcde.points import choose


def _paired(at: Measures, multipliers: Array, duals: Array) -> Array:
    """An inequality's multiplier is its slack's, which is positive. So convexity is not lost."""
    return jnp.where(at.is_inequality, duals[1, at.dim :], multipliers)


def estimated(state: InteriorState, at: Measures, step: Step) -> InteriorState:
    """With the multipliers that fit best. Where f has failed, the constraints lead the way."""
    sizes = jnp.abs(step.multipliers) * at.scales[at.dim :]
    is_tame = (sizes <= const.WILD_MULTIPLIER * at.size).all()
    # An f that curves upwards in every variable is a safer first model than a rough Lagrangian.
    is_convex = ((at.derivatives.diagonal > 0) | ~at.bounds.moves[: at.dim]).all()
    multipliers = jnp.where(is_tame & ~(is_convex & (state.stage == STARTING)), step.multipliers, 0)
    new = state._replace(
        stage=jnp.asarray(OPTIMISING), multipliers=_paired(at, multipliers, state.duals)
    )
    worst = Worth(at.size * np.inf, at.size * np.inf)
    return choose(jnp.isfinite(state.point.fun), new, restoration.entered(state, at, worst))


def _brake(at: Measures, plan: Plan, search: Search) -> Array:
    """A step that is cut for its length alone leaves the constraints unmet, however far it goes."""
    farthest = (jnp.abs(plan.step.move) / at.scales)[: at.dim].max()
    is_long = search.is_accepted & (2 * search.share * farthest > const.LONGEST_MOVE)
    steepest = (jnp.abs(plan.gradient) * at.scales)[: at.dim].max() / at.size
    return jnp.where(is_long, steepest / const.LONGEST_MOVE, 0)


def _duals(state: InteriorState, at: Measures, move: Array, new_gaps: Array) -> Array:
    parameter, old = state.current_barrier, state.duals
    changes = (parameter - old * inwards(move)) / state.iterate.gaps - old
    changes = jnp.where(at.bounds.exist, changes, 0)
    duals = old + line_search.longest(state, at, old, changes) * changes
    central = jnp.where(at.bounds.exist, parameter / new_gaps, 0)
    return jnp.clip(duals, central / const.DUAL_SPREAD, central * const.DUAL_SPREAD)


def _is_feasible(state: InteriorState, at: Measures) -> Array:
    return (at.excess(state.iterate) <= at.tolerance).all() & ~state.is_restoring


def _has_gained(state: InteriorState, at: Measures, here: Worth, search: Search) -> Array:
    size = jnp.where(state.is_restoring, here.objective, at.fun_size)
    least = at.noise + at.eps**const.ACCURACY_EXPONENT * size
    is_nearer = (
        ~state.is_restoring
        & ~_is_feasible(state, at)
        & (search.worth.violation < here.with_margins(at).violation)
    )
    return search.is_accepted & ((here.objective - search.worth.objective > least) | is_nearer)


def _escaped(state: InteriorState) -> InteriorState:
    return state._replace(
        stage=jnp.where(state.stage == STARTING, RESTARTING, state.stage),
        barrier=jnp.maximum(state.barrier, const.WARM_BARRIER * state.size),
        filter=state.filter._replace(pairs=jnp.int32(0)),
        is_centred=jnp.bool(False),
        idle=jnp.int32(0),
        escapes=state.escapes + 1,
    )


def after_search(
    state: InteriorState, at: Measures, plan: Plan, here: Worth, search: Search, is_forced: Array
) -> InteriorState:
    restoring, is_accepted = state.is_restoring, search.is_accepted
    iterate = choose(is_accepted, search.trial, state.iterate)
    duals = _duals(state, at, search.step.move, iterate.gaps)
    is_feasible = _is_feasible(state, at)
    # Without a step the multipliers may still improve, as at a point that the constraints fix.
    share = jnp.where(is_accepted, search.length, is_feasible.astype(duals.dtype))
    enough = jnp.where(restoring, at.bounds.barriers * state.restoring_barrier, state.accuracy)
    is_flat = (plan.decrement <= enough) & (restoring | (here.violation <= at.eps**0.5))
    gains = _has_gained(state, at, here, search)
    can_fall = ~restoring & barrier.can_fall(state.barrier, at)
    larger = line_search.with_pair(state.filter, here.with_margins(at))
    new = state._replace(
        iterate=iterate,
        duals=duals,
        multipliers=_paired(at, state.multipliers + share * search.step.multipliers, duals),
        filter=choose(is_accepted & ~search.by_armijo, larger, state.filter),
        is_centred=is_flat | (~gains & (is_feasible | restoring)),
        idle=jnp.where(gains | can_fall, 0, state.idle + 1),
        step_length=jnp.where(is_accepted, search.length, 0),
        brake=_brake(at, plan, search),
        iterations_left=state.iterations_left - 1,
    )
    new = lax.cond(is_forced, _escaped, lambda same: same, new)
    fails = ~is_accepted & ~is_feasible & ~is_forced
    cases = [
        lambda: new,
        lambda: restoration.reviewed(new, at),
        lambda: restoration.entered(new, at, here),
    ]
    return lax.switch(jnp.where(restoring, 1, jnp.where(fails, 2, 0)), cases)
