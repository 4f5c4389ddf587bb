"""The start of an SQP iteration: a new Hessian, step and merit function from the derivatives."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.local import checks, implicit_equalities, line_search, termination
from jcde.local.hessian import bfgs_update, convexified, damped_inverse
from jcde.local.jacobians import lengths
from jcde.local.merit import Merit, limits
from jcde.local.options import Options
from jcde.local.scaling import Scaling
from jcde.local.state import (
    ESCAPE,
    JACOBIAN,
    NO_CHECK,
    READY,
    TRIAL,
    UNDAMPED,
    SQPState,
    tolerances_of,
)
from jcde.local.subproblem import Step, Subproblem, solve_subproblem
from jcde.model import tolerances
from jcde.model.model import Model
from jcde.points import choose
from jcde.status import Reason, first_that_holds

PENALTY_EXPONENT = -0.3  # a multiplier beyond eps**this times f's gradient means a conflict
_MARGIN = 4  # roundings inside its limits that a constraint is kept, so that other rounding agrees
_HIDDEN_ROUNDINGS = 16  # of terms that no derivative shows, as in 1 − cos x = 0
_HIDDEN_POSITION = 0.01  # of its scale: the size of a variable at 0, once rounding has been more
_NORM_DECAY = 10  # the penalty bounds fall no faster in a step, though f's gradient may vanish
_WEIGHT_MARGIN = 1.5  # a weight must exceed its multiplier for the merit to have the same minimum
# Gauss–Newton gives way to BFGS once its steps gain less than this share of f, if it is wrong
# about the curvature by more than the second. That happens where the residuals stay large.
_SLOW_GAIN, _WRONG_CURVATURE = 0.01, 0.3
_FIRMNESS_EXPONENT = -0.25  # eps**this times the curvature that is added across an inequality
# eps**this of its own curvature is the least damping of a variable. A root holds twice the digits.
_LEAST_DAMPING_EXPONENT = {"exact": 0.875, "gauss_newton": 1.5}


def planned(
    model: Model, state: SQPState, scaling: Scaling, options: Options, hessian: Array | None
) -> SQPState:
    """The state with its next step. It is still `READY` if it has to be planned again.

    Args:
        hessian: That of the Lagrangian, or for a fit a root R of it, so that it is `R.T @ R`. One
            that is not finite is replaced by BFGS.
    """
    unplanned = state
    x, scale, values, matrix = state.point.x, state.scale, state.values, state.jacobian.matrix
    eps, norms, previous = jnp.finfo(model.dtype).eps, lengths(matrix), state.step
    norm = jnp.maximum(norms[0], state.gradient_norm / _NORM_DECAY)
    norm = jnp.where(norms[0] > 0, norm, jnp.where(state.gradient_norm > 0, state.gradient_norm, 1))
    free, is_fit = model.continuous & ~state.held, options.hessian == "gauss_newton"
    if hessian is not None:
        hessian = jnp.where(free, hessian * scale, 0)
        hessian = hessian if is_fit else jnp.where(free[:, None], hessian * scale[:, None], 0)

    def bend_along(direction: Array) -> Array:
        assert hessian is not None
        turned = hessian @ direction
        return turned @ (turned if is_fit else direction)

    def rounding_at(position: Array) -> Array:
        rounding = (
            unplanned.resolution * (jnp.abs(matrix) @ position + jnp.abs(values)) + scaling.noise
        )
        if hessian is None or not is_fit:
            return rounding
        # The gradient of a fit vanishes, but its residuals are still differences of large terms.
        error = jnp.nan_to_num(unplanned.resolution[0] / 4 * lengths(hessian.T) @ position)
        return rounding + (np.arange(len(values)) == 0) * error * (error + 2 * values[0] ** 0.5)

    position = jnp.where(model.continuous, jnp.abs(x) / scale, 0)
    rounding = rounding_at(jnp.maximum(position, (state.retreats > 0) * _HIDDEN_POSITION))
    state = state._replace(steepest=jnp.maximum(state.steepest, norms))
    merit, slack = _merit(model, state, position, rounding)
    point = model.judged(state.point, tolerances_of(model, state._replace(merit=merit)))
    state = state._replace(point=point)

    taken = state.search.length * previous.y + state.search.correction
    rise = (previous.multipliers @ matrix - state.gradient) @ state.factor
    is_concave = (taken @ rise < -line_search.CLEAR_GAIN * state.merit.noise) & (state.age > 0)
    # A shorter first step would have its gain lost in the noise.
    radius = jnp.maximum(state.radius, jnp.sqrt(scaling.relative_noise))
    plain = jnp.diag(jnp.where(free, jnp.sqrt(radius / norm), 0))
    learnt = bfgs_update(state.factor, taken, rise, (state.age == 1) & (hessian is None))
    factor = jnp.where(state.age == 0, plain, learnt)
    bounds = jnp.where((norms > 0) & ~state.unconstrained, eps**PENALTY_EXPONENT * norm / norms, 0)
    lower, upper, box = merit.lower - values, merit.upper - values, (model.lower, model.upper)
    problem = Subproblem(
        matrix[0], matrix, factor, scale, lower, upper, slack, merit.margin / 4, bounds, box
    )
    is_newton = jnp.bool(False)
    if hessian is not None:
        # A solve that starts at an optimum makes no trial that is long enough to show this.
        bend = bend_along(jnp.where(free, matrix[0] / norms[0], 0))
        state = state._replace(
            curvature=jnp.fmax(state.curvature, jnp.where(bend < np.inf, bend, 0)),
            damping=jnp.where(state.age == 0, norm / radius, state.damping),
            is_undamped=state.is_undamped | (state.check == UNDAMPED),
        )
        newton, shift, damping = _newton(problem, state, options, hessian, norm, norms, free)
        is_newton = jnp.isfinite(newton.factor).all()
        if is_fit:
            curvature = bend_along(state.factor @ taken)
            is_wrong = jnp.abs(taken @ rise - curvature) > _WRONG_CURVATURE * curvature
            is_newton &= ~(is_wrong & (taken @ taken < _SLOW_GAIN * values[0]) & (state.age > 0))
        problem = choose(is_newton, newton, problem)
        state = state._replace(damping=jnp.where(shift < np.inf, shift, norm))
    problem = problem._replace(gradient=jnp.where(state.restoring, 0, problem.gradient))

    step, response = solve_subproblem(problem, x, previous)
    multipliers = jnp.where(np.arange(len(values)) == 0, 1, step.multipliers)
    keeps = state.restoring & jnp.isfinite(point.fun)
    step = step._replace(multipliers=jnp.where(keeps, previous.multipliers, multipliers))
    known = state.implicit
    implicit = implicit_equalities.found(model, known, problem, merit, values, step, norms)
    if model.has_integers:
        snaps = known.exact.any() | (point.violation > 0)
        step = implicit_equalities.onto_bounds(model, x, step, jnp.where(snaps, scale, 0))

    sizes, gradient = jnp.abs(step.multipliers), step.multipliers @ matrix
    weights = jnp.minimum(jnp.maximum(_WEIGHT_MARGIN * sizes, merit.weights / 2), bounds)
    merit = merit._replace(weights=weights, noise=sizes @ rounding)
    error = _kkt_error(step, gradient, scale) / jnp.maximum(norms[0], state.curvature)
    promise = jnp.maximum(merit.of(values) - merit.of(values + step.change), 0)
    state = state._replace(
        stage=jnp.asarray(TRIAL),
        search=line_search.begun(model, promise, state.check != NO_CHECK),
        step=step,
        merit=merit,
        factor=problem.factor,
        gradient=gradient,
        gradient_norm=norm,
        optimality=jnp.where(norms[0] > 0, error, 0),
        has_multipliers=jnp.bool(True),
        met_concavity=state.met_concavity | is_concave,
    )
    if hessian is not None:
        direction = problem.factor @ step.y
        bend = jnp.where(is_newton, bend_along(direction), step.y @ step.y)
        # The first Hessian lacks the curvature of the constraints, so a check must look again.
        is_damped = checks.is_damped(model, response, damping) | ~unplanned.has_multipliers
        state = state._replace(is_damped=is_newton & is_damped, bend=bend)
        # The far end of a long step has more rounding, which must not pass for a gain.
        farthest = position + jnp.where(model.continuous, jnp.abs(step.move) / scale, 0)
        noise = jnp.where(state.check == UNDAMPED, sizes @ rounding_at(farthest), merit.noise)
        state = state._replace(merit=merit._replace(noise=noise))
    if options.escapes:
        curved = None if is_fit else hessian
        step, promise = lax.cond(
            state.check >= ESCAPE,
            lambda: checks.escape(model, state, response, curved),
            lambda: (step, promise),
        )
        state = state._replace(step=step, search=state.search._replace(promise=promise))
    if hessian is not None or options.escapes or options.tolerance is not None:
        state = _unless_it_ends(state, options, is_newton)
    # The multipliers of margins that conflict are huge, and would mislead the next steps too.
    is_new = (implicit.exact != known.exact).any() | (implicit.paired != known.paired).any()
    return choose(is_new, unplanned._replace(implicit=implicit), state)


def _merit(model: Model, state: SQPState, position: Array, rounding: Array) -> tuple[Merit, Array]:
    """With the last weights; and how far a step may be from each limit."""
    margin = _MARGIN * rounding * (1 << 2 * state.retreats).astype(model.dtype)
    slopes, is_exact = jnp.abs(state.jacobian.matrix), state.implicit.exact | state.implicit.paired
    steepness, first = slopes.sum(1), 1 + model.n_inequalities
    allowed = tolerances.measured(slopes @ jnp.minimum(position, 1), steepness, margin)
    hidden = _HIDDEN_ROUNDINGS * np.finfo(model.dtype).eps * jnp.minimum(state.steepest, 1)
    allowed += jnp.where(state.retreats > 0, hidden, 0)
    if model.has_integers and model.tolerances is not None:  # whose terms have no derivatives
        guess = jnp.pad(model.tolerances.guess, (first, 0))
        allowed = jnp.where(steepness > 0, allowed, guess)
    aims_at_zero = model.aims_at_zero is not None and model.aims_at_zero
    has_tolerance = state.implicit.paired | ((np.arange(len(margin)) >= first) & aims_at_zero)
    inset = jnp.where(is_exact, 0, margin)
    room = jnp.where(has_tolerance, allowed, inset)
    merit = Merit(*limits(model, inset), room, state.merit.weights, rounding[0])
    return merit, jnp.where(has_tolerance, margin, inset) / _MARGIN


def _unless_it_ends(state: SQPState, options: Options, is_newton: Array) -> SQPState:
    """A step that promises nothing leads to the next check, or ends the solve."""
    promise, noise, point = state.search.promise, state.merit.noise, state.point
    is_stationary = is_newton & termination.is_stationary(promise, noise, state.optimality)
    is_stationary &= state.is_safe & ~state.held.any() & ~state.unconstrained
    is_idle = jnp.where(
        state.check == NO_CHECK, is_stationary, ~(promise > line_search.CLEAR_GAIN * noise)
    )
    check = checks.following(state, options)
    reason = first_that_holds(
        {
            Reason.WITHIN_TOLERANCE: (state.check == NO_CHECK)
            & termination.is_within(options.tolerance, state.optimality, point.violation),
            Reason.STATIONARY: is_idle & (state.check == NO_CHECK),
        }
    )
    state = state._replace(reason=jnp.where(reason != 0, reason, state.reason))
    looks_again = (check == UNDAMPED) & (options.hessian == "exact")
    is_within = reason == np.int32(Reason.WITHIN_TOLERANCE)
    return state._replace(
        stage=jnp.where(is_idle, jnp.where(looks_again, JACOBIAN, READY), TRIAL),
        check=jnp.where(is_idle, check, state.check),
        age=jnp.where(is_idle, jnp.maximum(state.age, 1), state.age),
        search=state.search._replace(length=jnp.where(is_idle, 0, state.search.length)),
    ).ended(is_within | (is_idle & (check == NO_CHECK)))


def _newton(
    problem: Subproblem,
    state: SQPState,
    options: Options,
    hessian: Array,
    norm: Array,
    norms: Array,
    free: Array,
) -> tuple[Subproblem, Array, Array]:
    """The subproblem with this Hessian made definite; its shift; and all its diagonal got."""
    previous, x, eps = state.step, state.point.x, np.finfo(hessian.dtype).eps
    on_bound = (previous.bound_multipliers != 0) & ((x <= problem.box[0]) | (x >= problem.box[1]))
    # The least damping keeps rounding out of the step. Variables on their bounds add none to it.
    share = lengths(jnp.where(on_bound, 0, problem.gradient)[None])[0] / norms[0]
    least = eps**0.5 * norm * jnp.fmax(jnp.fmin(share, 1), eps**0.5)
    is_fit = options.hessian == "gauss_newton"
    own = jnp.square(hessian).sum(0) if is_fit else jnp.abs(jnp.diagonal(hessian))
    own *= eps ** _LEAST_DAMPING_EXPONENT[options.hessian]
    least = jnp.where(state.is_undamped & (own > 0), own, jnp.maximum(least, own))
    shift, gradient = jnp.where(state.check == UNDAMPED, 0, state.damping), problem.gradient
    if is_fit:
        factor = damped_inverse(hessian, least + shift)
    else:
        active = previous.active & (previous.multipliers != 0) & (norms > 0)
        normals = jnp.where(active[:, None] & free, problem.jacobian / norms[:, None], 0)
        # An equality is never let go, and those of a trajectory are nearly dependent.
        is_equality = problem.upper - problem.lower < np.inf
        firm = jnp.where(is_equality, eps**_FIRMNESS_EXPONENT, 1)[:, None] * normals
        across = firm.T @ normals + jnp.diag(on_bound.astype(x.dtype))
        factor, stiffness, shift = convexified(hessian + jnp.diag(least), shift, across)
        # The added curvature is centred on those constraints, so it leaves the multipliers alone.
        distances = jnp.where(previous.multipliers > 0, problem.upper, problem.lower)
        gradient -= stiffness * jnp.where(active, distances / norms, 0) @ firm
    factor = jnp.where(free & free[:, None], factor, 0)
    return problem._replace(gradient=gradient, factor=factor), shift, least + shift


def _kkt_error(step: Step, gradient: Array, scale: Array) -> Array:
    """The Lagrangian's gradient, plus each multiplier times the distance to its constraint."""
    direction = jnp.where(scale > 0, step.move / scale, 0)
    distances = jnp.abs(step.multipliers[1:]) @ jnp.abs(step.change[1:])
    distances += jnp.abs(step.bound_multipliers) @ jnp.abs(direction)
    return jnp.abs(gradient + step.bound_multipliers).max() + distances
