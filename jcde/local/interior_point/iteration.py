"""One iteration: derivatives, a Newton step, the tests of termination, and a line search."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.ledger import Ledger, tally
from jcde.local import kkt, termination
from jcde.local.interior_point import barrier, line_search, measures, stopping, updates
from jcde.local.interior_point import constants as const
from jcde.local.interior_point.line_search import Worth
from jcde.local.interior_point.measures import Measures
from jcde.local.interior_point.plan import escape, planned
from jcde.local.interior_point.state import FIRST_POINT, OPTIMISING, STARTING, InteriorState
from jcde.local.interior_point.stopping import Rules
from jcde.model.model import Model
from jcde.model.sparsity.products import unpacked
from jcde.model.sparsity.structure import Derivatives
from jcde.points import choose, row
from jcde.status import Reason, first_that_holds


def iterated(ledger: Ledger, state: InteriorState, rules: Rules) -> tuple[Ledger, InteriorState]:
    """With whatever must come before the next step. The solve ends if the run does."""
    ledger, state = lax.cond(state.stage == FIRST_POINT, _first, lambda *same: same, ledger, state)

    def goes_on(loop: tuple[Ledger, InteriorState, Array]) -> Array:
        ledger, state, is_due = loop
        return is_due & state.is_busy & ledger.running

    def once(loop: tuple[Ledger, InteriorState, Array]) -> tuple[Ledger, InteriorState, Array]:
        ledger, state, _ = loop
        return *_iteration(ledger, state, rules), state.is_estimating

    ledger, state, _ = lax.while_loop(goes_on, once, (ledger, state, jnp.bool(True)))
    return ledger, state.ended_for(first_that_holds({Reason.MAX_EVALS: ~ledger.running}))


def _first(ledger: Ledger, state: InteriorState) -> tuple[Ledger, InteriorState]:
    ledger, points = ledger.evaluate(state.point.x[None])
    iterate = state.iterate._replace(point=row(points, 0))
    state = state._replace(stage=jnp.asarray(STARTING), iterate=iterate)
    reason = first_that_holds({Reason.NO_VALUES: ~jnp.isfinite(iterate.constraints).all()})
    return ledger, state.ended_for(reason)


def _derivatives(model: Model, state: InteriorState) -> tuple[Derivatives, Array]:
    """With 0 for what is not finite, and whether the first derivatives had none of that."""
    assert model.sparsity is not None
    weights = jnp.concatenate([(~state.is_restoring).astype(model.dtype)[None], state.multipliers])
    found = unpacked(model.sparsity, model.products_at(state.point.x, weights))
    needs_f = ~state.is_restoring & jnp.isfinite(state.point.fun)
    found = found._replace(gradient=jnp.where(needs_f, found.gradient, 0))
    found = kkt.masked(model.sparsity, found, model.continuous)
    are_finite = jnp.isfinite(found.gradient).all() & jnp.isfinite(found.jacobian).all()
    return jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 0), found), are_finite


def _measured(
    ledger: Ledger, state: InteriorState, derivatives: Derivatives
) -> tuple[InteriorState, Measures]:
    """At the start, the scales also give the units, the slacks and the barrier parameter."""
    model, is_start = ledger.model, state.stage == STARTING
    widened = functools.partial(measures.widened, model, state.unit, state.point.x, derivatives)
    state = state._replace(unit=lax.cond(is_start, widened, lambda: state.unit))
    stand_in = jnp.asarray(ledger.task.seeks_feasibility, model.dtype)  # for f's size, if none
    at = measures.measured(model, state, derivatives, stand_in)
    state = lax.cond(is_start, barrier.started, lambda same, _: same, state, at)
    return state._replace(
        duals=jnp.where(state.is_estimating, barrier.central_duals(state, at), state.duals),
        size=jnp.where(state.is_restoring, state.size, at.size),
        first_size=jnp.where(state.is_estimating, at.size, state.first_size),
        accuracy=at.accuracy() + at.eps**0.5 * stand_in,
    ), at


def _with_barrier(state: InteriorState, at: Measures, pressure: Array) -> InteriorState:
    """With the optimality, and the parameter of the barrier problem that is still unsolved."""
    errors, is_optimising = barrier.Errors.of(state, at, pressure), state.stage == OPTIMISING
    higher = barrier.raised(state, at)
    parameter = jnp.where(higher > state.barrier, higher, barrier.lowered(state, at, errors))
    parameter = jnp.where(is_optimising, parameter, state.barrier)
    is_stale = (at.scales[at.dim :] > const.STALE_SCALE * state.filter.scales).any()
    is_new = (
        (state.stage == STARTING) | (parameter != state.barrier) | (is_stale & ~state.is_restoring)
    )
    return state._replace(
        barrier=parameter,
        filter=choose(is_new, line_search.emptied(state, at), state.filter),
        optimality=jnp.where(is_optimising, errors.at(0), np.nan),
    )


def _iteration(ledger: Ledger, state: InteriorState, rules: Rules) -> tuple[Ledger, InteriorState]:
    model = ledger.model
    derivatives, are_finite = _derivatives(model, state)
    ledger = ledger.count_jacobians(True, tally(model.continuous))
    ledger = ledger.count(nonfinite_jacobians=~are_finite)
    state, at = _measured(ledger, state, derivatives)
    own = stopping.tolerances(model, state, at)
    state = state._replace(iterate=state.iterate._replace(point=model.judged(state.point, own)))
    pressure = at.pressure(state.multipliers)
    state = _with_barrier(state, at, pressure)
    plan = planned(state, at, pressure)
    damping = plan.newton.damping
    state = state._replace(damping=jnp.where(damping > 0, damping, state.damping))

    reason = stopping.at_rest(state, at, plan, rules)
    is_optimum = termination.found_optimum(reason)
    rests = is_optimum | (reason == np.int32(Reason.LOCALLY_INFEASIBLE))
    away, is_saddle = escape(state, at, plan, rests)
    is_doubtful = is_saddle | ~are_finite
    is_forced = is_doubtful & (state.escapes < const.MOST_ESCAPES)
    reason = jnp.where(is_doubtful & is_optimum, np.int32(Reason.NO_DESCENT), reason)
    state = state.ended_for(jnp.where(is_forced, np.int32(Reason.NONE), reason))
    state = state.ended_for(stopping.given_up(state))
    ledger = ledger.reconsider(state.point, own, ~state.is_busy)

    def moved() -> tuple[Ledger, InteriorState]:
        here = Worth.of(state, at, state.iterate, state.is_restoring)
        step = choose(is_forced, away, plan.step)
        corrected = functools.partial(plan.newton.step, at, plan.gradient)
        after, search = line_search.searched(
            ledger, state, at, here, step, plan.slope, corrected, is_forced
        )
        return after, updates.after_search(state, at, plan, here, search, is_forced)

    cases = [
        lambda: (ledger, state),
        lambda: (ledger, updates.estimated(state, at, plan.step)),
        moved,
    ]
    only_estimates = state.is_estimating & ~(is_forced & jnp.isfinite(state.point.fun))
    return lax.switch(jnp.where(state.is_busy, jnp.where(only_estimates, 1, 2), 0), cases)
