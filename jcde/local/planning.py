"""The start of an SQP iteration: a new Hessian, step and merit function from the derivatives."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.local import implicit_equalities, line_search
from jcde.local.hessian import bfgs_update, convexified
from jcde.local.jacobians import lengths
from jcde.local.merit import Merit, limits
from jcde.local.options import Options
from jcde.local.scaling import Scaling
from jcde.local.state import TRIAL, SQPState
from jcde.local.subproblem import Step, Subproblem, solve_subproblem
from jcde.model.model import Model
from jcde.points import choose

PENALTY_EXPONENT = -0.3  # a multiplier beyond eps**this times f's gradient means a conflict
_MARGIN = 4  # roundings inside its limits that a constraint is kept, so that other rounding agrees
_NORM_DECAY = 10  # the penalty bounds fall no faster in a step, though f's gradient may vanish
_WEIGHT_MARGIN = 1.5  # a weight must exceed its multiplier for the merit to have the same minimum
# Gauss–Newton gives way to BFGS once its steps gain less than this share of f, if it is wrong
# about the curvature by more than the second. That happens where the residuals stay large.
_SLOW_GAIN, _WRONG_CURVATURE = 0.01, 0.3


def planned(
    model: Model, state: SQPState, scaling: Scaling, options: Options, hessian: Array | None
) -> SQPState:
    """The state with its next step. A `hessian` that is not finite is replaced by BFGS.

    If the step shows new implicit equalities, the state only notes those, and is still `READY`.
    """
    unplanned = state
    x, scale, values, matrix = state.point.x, state.scale, state.values, state.jacobian.matrix
    eps, norms, previous = jnp.finfo(model.dtype).eps, lengths(matrix), state.step
    norm = jnp.maximum(norms[0], state.gradient_norm / _NORM_DECAY)
    norm = jnp.where(norms[0] > 0, norm, jnp.where(state.gradient_norm > 0, state.gradient_norm, 1))

    taken = state.search.length * previous.y + state.search.correction
    rise = (previous.multipliers @ matrix - state.gradient) @ state.factor
    # A shorter first step would have its gain lost in the noise.
    radius = jnp.maximum(state.radius, jnp.sqrt(scaling.relative_noise))
    free = model.continuous & ~state.held
    plain = jnp.diag(jnp.where(free, jnp.sqrt(radius / norm), 0))
    learnt = bfgs_update(state.factor, taken, rise, (state.age == 1) & (hessian is None))
    factor = jnp.where(state.age == 0, plain, learnt)

    position = jnp.where(model.continuous, jnp.abs(x) / scale, 0)
    rounding = eps * (jnp.abs(matrix) @ position + jnp.abs(values)) + scaling.noise
    margin = _MARGIN * rounding * (1 << 2 * state.retreats).astype(model.dtype)
    if state.implicit is not None:
        margin = jnp.where(state.implicit, 0, margin)
    merit = Merit(*limits(model, margin), margin, state.merit.weights, rounding[0])
    bounds = jnp.where((norms > 0) & ~state.unconstrained, eps**PENALTY_EXPONENT * norm / norms, 0)
    lower, upper = merit.lower - values, merit.upper - values
    box = model.lower, model.upper
    problem = Subproblem(matrix[0], matrix, factor, scale, lower, upper, margin / 4, bounds, box)
    is_newton = jnp.bool(False)
    if hessian is not None:
        hessian = jnp.where(free & free[:, None], hessian * scale * scale[:, None], 0)
        # A solve that starts at an optimum makes no trial that is long enough to show this.
        slope = jnp.where(free, matrix[0] / norm, 0)
        bend = jnp.where(state.curvature > 0, state.curvature, slope @ hessian @ slope)
        state = state._replace(curvature=jnp.where((bend > 0) & (bend < np.inf), bend, 0))
        damping = jnp.where(state.age == 0, norm / radius, state.damping)
        newton, damping = _newton(problem, state, hessian, damping, norm, norms, free)
        is_newton = jnp.isfinite(newton.factor).all()
        if options.hessian == "gauss_newton":
            move = state.factor @ taken
            curvature = move @ hessian @ move
            is_wrong = jnp.abs(taken @ rise - curvature) > _WRONG_CURVATURE * curvature
            is_newton &= ~(is_wrong & (taken @ taken < _SLOW_GAIN * values[0]) & (state.age > 0))
        problem = choose(is_newton, newton, problem)
        state = state._replace(damping=jnp.where(damping < np.inf, damping, norm))
    problem = problem._replace(gradient=jnp.where(state.restoring, 0, problem.gradient))

    step = solve_subproblem(problem, x, previous)
    multipliers = jnp.where(np.arange(len(values)) == 0, 1, step.multipliers)
    keeps = state.restoring & jnp.isfinite(state.point.fun)
    step = step._replace(multipliers=jnp.where(keeps, previous.multipliers, multipliers))
    if state.implicit is not None:
        snaps = state.implicit.any() | (state.point.violation > 0)
        found = implicit_equalities.found(merit, values, step, bounds, norms) & ~state.implicit
        step = implicit_equalities.onto_bounds(model, x, step, jnp.where(snaps, scale, 0))
        again = unplanned._replace(implicit=state.implicit | found)

    sizes, gradient = jnp.abs(step.multipliers), step.multipliers @ matrix
    weights = jnp.minimum(jnp.maximum(_WEIGHT_MARGIN * sizes, merit.weights / 2), bounds)
    error = _kkt_error(step, gradient, scale) / jnp.maximum(norms[0], state.curvature)
    state = state._replace(
        stage=jnp.asarray(TRIAL),
        search=line_search.begun(model),
        step=step,
        merit=merit._replace(weights=weights, noise=sizes @ rounding),
        factor=problem.factor,
        gradient=gradient,
        gradient_norm=norm,
        optimality=jnp.where(norms[0] > 0, error, 0),
    )
    if state.implicit is not None:
        # The multipliers of margins that conflict are huge, and would mislead the next steps too.
        state = choose(found.any(), again, state)
    if hessian is None and options.tolerance is None:
        return state
    # Unlike one by BFGS, a Newton step that promises nothing can be believed without trying it.
    promised = state.merit.of(values) - state.merit.of(values + step.change)
    converged = is_newton & (promised <= state.merit.noise) & (state.optimality <= eps ** (1 / 3))
    converged &= state.is_safe & ~state.held.any() & ~state.unconstrained
    if options.tolerance is not None:
        converged |= (state.optimality <= options.tolerance) & (state.point.violation == 0)
    converged &= state.stage == TRIAL
    return state._replace(converged=converged).ended(converged)


def _newton(
    problem: Subproblem,
    state: SQPState,
    hessian: Array,
    damping: Array,
    norm: Array,
    norms: Array,
    free: Array,
) -> tuple[Subproblem, Array]:
    """The subproblem with this Hessian made definite, and the damping that it took."""
    previous, x = state.step, state.point.x
    active = previous.active & (previous.multipliers != 0) & (norms > 0)
    normals = jnp.where(active[:, None] & free, problem.jacobian / norms[:, None], 0)
    on_bound = (previous.bound_multipliers != 0) & ((x <= problem.box[0]) | (x >= problem.box[1]))
    # The least damping keeps rounding out of the step. Variables on their bounds add none to it.
    share = lengths(jnp.where(on_bound, 0, problem.gradient)[None])[0] / norms[0]
    root = np.finfo(x.dtype).eps ** 0.5
    damping = jnp.maximum(damping, root * norm * jnp.fmax(jnp.fmin(share, 1), root))
    across = normals.T @ normals + jnp.diag(on_bound.astype(x.dtype))
    factor, stiffness, damping = convexified(hessian, damping, across)
    # The added curvature is centred on those constraints, so that it leaves the multipliers alone.
    distances = jnp.where(previous.multipliers > 0, problem.upper, problem.lower)
    gradient = problem.gradient - stiffness * jnp.where(active, distances / norms, 0) @ normals
    return problem._replace(
        gradient=gradient, factor=jnp.where(free & free[:, None], factor, 0)
    ), damping


def _kkt_error(step: Step, gradient: Array, scale: Array) -> Array:
    """The Lagrangian's gradient, plus each multiplier times the distance to its constraint."""
    direction = jnp.where(scale > 0, step.move / scale, 0)
    distances = jnp.abs(step.multipliers[1:]) @ jnp.abs(step.change[1:])
    distances += jnp.abs(step.bound_multipliers) @ jnp.abs(direction)
    return jnp.abs(gradient + step.bound_multipliers).max() + distances
