"""One iteration: derivatives, a Newton step, the tests of termination, and a line search."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.ledger import Ledger, tally
from jcde.local import kkt, termination
from jcde.local.interior_point import barrier, line_search, measures, newton, restoration
from jcde.local.interior_point import constants as const
from jcde.local.interior_point.line_search import Search, Worth
from jcde.local.interior_point.measures import Measures
from jcde.local.interior_point.newton import Newton, Step
from jcde.local.interior_point.state import (
    FIRST_POINT,
    OPTIMISING,
    RESTARTING,
    STARTING,
    InteriorState,
    inwards,
)
from jcde.model.model import Model
from jcde.model.sparsity.products import unpacked
from jcde.model.sparsity.structure import Derivatives
from jcde.model.tolerances import Tolerances
from jcde.points import choose, row
from jcde.status import Reason, first_that_holds

_CHARGE = 2  # times its multiplier, so that no miss of a constraint pays


class Rules(NamedTuple):
    """The user's `tolerance`, and whether the model may have kinks."""

    tolerance: float | None
    has_kinks: bool


def iterated(ledger: Ledger, state: InteriorState, rules: Rules) -> tuple[Ledger, InteriorState]:
    """The solve ends if the run does."""
    ledger, state = lax.cond(state.stage == FIRST_POINT, _first, lambda *same: same, ledger, state)

    def goes_on(loop: tuple[Ledger, InteriorState, Array]) -> Array:
        ledger, state, is_due = loop
        return is_due & state.is_busy & ledger.running

    def once(loop: tuple[Ledger, InteriorState, Array]) -> tuple[Ledger, InteriorState, Array]:
        return *_iteration(*loop[:2], rules), loop[1].is_estimating

    ledger, state, _ = lax.while_loop(goes_on, once, (ledger, state, np.True_))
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


def _generic(model: Model, phase: Array) -> Array:
    """Numbers from −1 to 1 with no pattern that a model's symmetry could share."""
    places = jnp.arange(model.dim, dtype=model.dtype)
    return jnp.sin(1 + phase.astype(model.dtype) + places * jnp.sqrt(places + 2))


class _Plan(NamedTuple):
    """A Newton step, and what it shows.

    Attributes:
        gradient: That of the barrier problem's Lagrangian.
        slope: That of its objective along the step.
        decrement: What the step promises for this barrier problem, and `promise` in all.
    """

    newton: Newton
    step: Step
    gradient: Array
    slope: Array
    decrement: Array
    promise: Array


def _planned(state: InteriorState, at: Measures, pressure: Array) -> _Plan:
    restoring, estimating = state.is_restoring, state.is_estimating
    floor = jnp.where(
        estimating, 1, jnp.where(restoring, restoration.damping(state, at), 0) + state.brake
    )
    system = newton.factorised(state, at, floor, at.softness + restoration.softness(state))
    of_barrier, residuals = barrier.gradient(state, at), at.residuals(state.iterate)
    gradient = pressure + of_barrier
    given = at.softness * state.multipliers
    step = system.step(at, gradient, jnp.where(restoring | estimating, 0, residuals - given))
    slope = of_barrier @ step.move + at.derivatives.gradient @ step.move[: at.dim]
    slope = jnp.where(restoring, gradient @ step.move, slope)
    missed = jnp.abs(state.multipliers @ residuals)
    decrement = jnp.where(restoring, -slope, jnp.abs(system.bend(at, step.move)) + missed)
    promise = decrement + (state.duals * state.iterate.gaps).sum()
    return _Plan(system, step, gradient, slope, decrement, promise)


def _tolerances(model: Model, state: InteriorState, at: Measures, is_last: Array) -> Tolerances:
    """An inequality gets one only at the end, if no point inside it could be found."""
    assert model.tolerances is not None
    first, aims_at_zero = (
        model.n_inequalities,
        model.aims_at_zero is not None and model.aims_at_zero,
    )
    is_equality = np.arange(len(at.tolerance)) >= first
    is_implicit = is_last & (state.iterate.constraints > 0) & ~is_equality
    is_charged = (is_implicit | (is_equality & aims_at_zero)) & ~state.is_restoring
    return model.tolerances._replace(
        equality_tol=at.tolerance[first:],
        inequality_tol=jnp.where(is_implicit, at.tolerance, 0)[:first],
        penalties=jnp.where(is_charged, _CHARGE * jnp.abs(state.multipliers), 0),
    )


def _reason(state: InteriorState, at: Measures, plan: _Plan, rules: Rules) -> Array:
    """Why the solve would end here, unless this is a saddle."""
    violation, optimality = state.point.violation, state.optimality
    is_least = state.barrier <= 2 * barrier.least_parameter(at)
    is_still = (jnp.abs(plan.step.move) <= at.eps * at.scales).all() & is_least
    promise = jnp.where(is_still, 0, plan.promise)
    is_stuck = state.idle >= const.MOST_IDLE
    is_near = termination.is_stationary(promise, at.accuracy(const.STALLED_EXPONENT), optimality)
    rest = termination.at_rest(jnp.where(is_near, 0, 1), violation, rules.has_kinks & ~is_near)
    optimising = first_that_holds(
        {
            Reason.STATIONARY: termination.is_stationary(promise, state.accuracy, optimality)
            & (violation == 0),
            Reason.WITHIN_TOLERANCE: termination.is_within(rules.tolerance, optimality, violation),
        }
    )
    optimising = jnp.where((optimising == 0) & is_stuck, rest, optimising)
    rests = is_stuck | (plan.promise <= at.eps**0.5 * restoration.squares(state, at))
    has_f = jnp.isfinite(state.point.fun)
    restoring = first_that_holds(
        {Reason.NO_VALUES: rests & ~has_f, Reason.LOCALLY_INFEASIBLE: rests}
    )
    reason = jnp.where(state.is_restoring, restoring, optimising)
    return jnp.where(state.is_estimating, 0, reason)


def _iteration(ledger: Ledger, state: InteriorState, rules: Rules) -> tuple[Ledger, InteriorState]:
    model, is_start = ledger.model, state.stage == STARTING
    derivatives, are_finite = _derivatives(model, state)
    ledger = ledger.count_jacobians(True, tally(model.continuous))
    ledger = ledger.count(nonfinite_jacobians=~are_finite)
    widened = functools.partial(measures.widened, model, state.unit, state.point.x, derivatives)
    state = state._replace(unit=lax.cond(is_start, widened, lambda: state.unit))
    has_no_objective = jnp.asarray(ledger.task.seeks_feasibility, model.dtype)
    at = measures.measured(model, state, derivatives, has_no_objective)
    state = lax.cond(is_start, barrier.started, lambda same, _: same, state, at)
    duals = jnp.where(state.is_estimating, barrier.central_duals(state, at), state.duals)

    is_last = (state.idle >= const.MOST_IDLE) & (state.stage == OPTIMISING)
    own = _tolerances(model, state, at, is_last)
    iterate = state.iterate._replace(point=model.judged(state.point, own))
    state = state._replace(iterate=iterate, duals=duals)
    pressure = at.pressure(state.multipliers)
    errors = barrier.Errors.of(state, at, pressure)
    parameter = jnp.where(
        state.stage == OPTIMISING, barrier.lowered(state, at, errors), state.barrier
    )
    is_stale = (
        at.scales[at.dim :] > const.STALE_SCALE * state.filter.scales
    ).any() & ~state.is_restoring
    filter = choose(
        is_start | is_stale | (parameter < state.barrier),
        line_search.emptied(state, at),
        state.filter,
    )
    state = state._replace(
        barrier=parameter,
        filter=filter,
        size=jnp.where(state.is_restoring, state.size, at.size),
        optimality=jnp.where(state.stage == OPTIMISING, errors.at(0), np.nan),
        accuracy=at.accuracy() + at.eps**0.5 * has_no_objective,
    )
    plan = _planned(state, at, pressure)
    damping = plan.newton.damping
    state = state._replace(damping=jnp.where(damping > 0, damping, state.damping))

    reason = _reason(state, at, plan, rules)
    may_escape = state.escapes < const.MOST_ESCAPES
    is_smooth_rest = termination.found_optimum(reason) | (
        reason == np.int32(Reason.LOCALLY_INFEASIBLE)
    )
    escape, is_saddle = lax.cond(
        is_smooth_rest & (damping > 0),
        lambda: plan.newton.least_curved(at, _generic(model, state.escapes)),
        lambda: (jnp.zeros_like(at.scales), jnp.bool(False)),
    )
    is_forced = (is_saddle | ~are_finite) & may_escape
    is_doubtful = (is_saddle | ~are_finite) & termination.found_optimum(reason)
    reason = jnp.where(is_forced, 0, jnp.where(is_doubtful, np.int32(Reason.NO_DESCENT), reason))
    ran_away = jnp.abs(state.point.x).max() > float(np.finfo(model.dtype).max) ** const.HORIZON
    is_cut = first_that_holds(
        {Reason.SLOW_PROGRESS: ran_away, Reason.TOO_MANY_ITERATIONS: state.iterations_left <= 0}
    )
    state = state.ended_for(reason).ended_for(jnp.where(state.is_estimating, 0, is_cut))
    ledger = ledger.reconsider(state.point, own, ~state.is_busy)

    def forced() -> Step:
        nudge = jnp.pad(_generic(model, state.escapes), (0, len(state.multipliers))) * at.scales
        nudge = jnp.where(at.bounds.moves, const.NUDGE_LENGTH * nudge, 0)
        move = jnp.where(is_saddle, const.ESCAPE_LENGTH * escape, nudge)
        return Step(move, jnp.zeros_like(state.multipliers))

    def moved() -> tuple[Ledger, InteriorState]:
        here = Worth.of(state, at, state.iterate, state.is_restoring)
        step = lax.cond(is_forced, forced, lambda: plan.step)
        corrected = functools.partial(plan.newton.step, at, plan.gradient)
        after, search = line_search.searched(
            ledger, state, at, here, step, plan.slope, corrected, is_forced
        )
        return after, _after_search(state, at, plan, here, search, is_forced)

    only_estimates = state.is_estimating & ~(is_forced & jnp.isfinite(state.point.fun))
    case = jnp.where(state.is_busy, jnp.where(only_estimates, 1, 2), 0)
    cases = [lambda: (ledger, state), lambda: (ledger, _estimated(state, at, plan.step)), moved]
    return lax.switch(case, cases)


def _estimated(state: InteriorState, at: Measures, step: Step) -> InteriorState:
    """With the multipliers that fit best. Where f has failed, the constraints lead the way."""
    sizes = jnp.abs(step.multipliers) * at.scales[at.dim :]
    is_tame = (sizes <= const.WILD_MULTIPLIER * at.size).all()
    # An f that curves upwards in every variable is a safer first model than a rough Lagrangian.
    is_convex = ((at.derivatives.diagonal > 0) | ~at.bounds.moves[: at.dim]).all()
    multipliers = jnp.where(is_tame & ~(is_convex & (state.stage == STARTING)), step.multipliers, 0)
    new = state._replace(stage=jnp.asarray(OPTIMISING), multipliers=multipliers)
    nowhere = Worth(at.size * np.inf, at.size * np.inf)
    return choose(jnp.isfinite(state.point.fun), new, restoration.entered(state, at, nowhere))


def _brake(state: InteriorState, at: Measures, plan: _Plan, search: Search) -> Array:
    """Damping acts as a trust region does. Without it, one cut step tends to follow another."""
    move = plan.step.move
    curvature = plan.newton.bend(at, move) / (at.size * jnp.square(move / at.scales).sum())
    cut = search.share / line_search.first_length(state, at, move)
    is_cut = (
        search.is_accepted
        & (cut < const.SHORT_STEP)
        & (plan.decrement > at.accuracy(const.STALLED_EXPONENT))
    )
    raised = state.brake + jnp.maximum(curvature, 0) / jnp.maximum(cut, 0.01)
    fallen = jnp.where(cut < 0.5, state.brake, state.brake / const.BRAKE_FALL)
    fallen = jnp.where((fallen > curvature / 100) & search.is_accepted, fallen, 0)
    return jnp.where(is_cut, raised, fallen)


def _after_search(
    state: InteriorState, at: Measures, plan: _Plan, here: Worth, search: Search, is_forced: Array
) -> InteriorState:
    parameter, restoring, gaps = state.current_barrier, state.is_restoring, state.iterate.gaps
    changes = (parameter - state.duals * inwards(search.step.move)) / gaps - state.duals
    changes = jnp.where(at.bounds.exist, changes, 0)
    duals = state.duals + line_search.longest(state, at, state.duals, changes) * changes
    iterate = choose(search.is_accepted, search.trial, state.iterate)
    central = barrier.central_duals(state._replace(iterate=iterate), at)
    duals = jnp.clip(duals, central / const.DUAL_SPREAD, central * const.DUAL_SPREAD)
    length = jnp.where(search.is_accepted, search.length, 0)

    enough = jnp.where(restoring, at.bounds.count * parameter, state.accuracy)
    is_flat = (plan.decrement <= enough) & (restoring | (here.violation <= at.eps**0.5))
    is_feasible = (at.excess(state.iterate) <= at.tolerance).all() & ~restoring
    # Without a step the multipliers may still improve, as at a point that the constraints fix.
    share = jnp.where(search.is_accepted, length, is_feasible.astype(length.dtype))
    gain = here.objective - search.worth.objective
    gains = gain > at.noise + at.eps**const.ACCURACY_EXPONENT * jnp.where(
        restoring, here.objective, at.fun_size
    )
    gains |= ~restoring & (
        search.worth.violation < (1 - const.MARGIN_OF_VIOLATION) * here.violation
    )
    gains &= search.is_accepted
    can_lower = ~restoring & (state.barrier > 2 * barrier.least_parameter(at))
    grows = search.is_accepted & ~search.by_armijo
    new = state._replace(
        iterate=iterate,
        duals=duals,
        multipliers=state.multipliers + share * search.step.multipliers,
        filter=choose(
            grows, line_search.with_pair(state.filter, here.with_margins(at)), state.filter
        ),
        is_centred=is_flat | ~gains & (is_feasible | restoring),
        idle=jnp.where(gains | can_lower, 0, state.idle + 1),
        step_length=length,
        brake=_brake(state, at, plan, search),
        iterations_left=state.iterations_left - 1,
    )

    def escaped() -> InteriorState:
        raised = jnp.maximum(state.barrier, const.WARM_BARRIER * state.size)
        return new._replace(
            stage=jnp.where(state.stage == STARTING, RESTARTING, state.stage),
            barrier=raised,
            filter=new.filter._replace(count=jnp.int32(0)),
            is_centred=jnp.bool(False),
            idle=jnp.int32(0),
            escapes=state.escapes + 1,
        )

    new = lax.cond(is_forced, escaped, lambda: new)
    fails = ~search.is_accepted & ~is_feasible & ~is_forced
    cases = [
        lambda: new,
        lambda: restoration.reviewed(new, at),
        lambda: restoration.entered(new, at, here),
    ]
    return lax.switch(jnp.where(restoring, 1, jnp.where(fails, 2, 0)), cases)
