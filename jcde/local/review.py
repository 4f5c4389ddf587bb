"""The end of an SQP iteration: from its gain, whether to go on, to try harder, or to stop."""

import enum
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.local import checks, jacobians, termination
from jcde.local.hessian import next_damping
from jcde.local.jacobians import lengths
from jcde.local.options import Options
from jcde.local.scaling import Scaling, length_of
from jcde.local.state import (
    ENDED,
    ESCAPE,
    FIRST_ESCAPE,
    FIRST_POINT,
    JACOBIAN,
    NO_CHECK,
    PROBES,
    SQPState,
)
from jcde.model.model import Model
from jcde.operators import differences
from jcde.points import choose, first_index
from jcde.status import Reason, first_that_holds

REAL_GAIN = 1000  # roundings of the merit; after more than that, the Hessian may be stale
_RETREATS = 4  # how often a constraint's margin is quadrupled, if rounding is more than it seems
# Up to eps**this times as wide, while that is all that a solve lacks: a linear solve inside the
# model loses far more digits than its derivatives show.
_WIDEST_MARGIN_EXPONENT = -0.35
_SHORT_STEP = 0.005  # of the planned one: it takes a jump or a kink to cut a step so short
_RESTART_RADIUS = 1e-3  # a new Hessian starts with a short step, as the optimum is likely near
_WRONG_SCALE = 100  # a solve that rests with a scale so far off may have overlooked a variable
# A step is slow if it would take more than so many like it to catch up with the incumbent.
_CATCH_UP_STEPS, _CATCH_UP_STEPS_PER_VARIABLE = 200, 20
# So many slow steps in a row end a solve. BFGS takes longer to learn more variables.
_SLOW_STEPS, _VARIABLES_PER_SLOW_STEP = 5, 3
# Central differences reach until the merit changes by eps**this roundings.
_CENTRAL_EXPONENT = -0.25
_KINK_SIGNS = 2  # one may be the change from curvature to noise
_LEAST_KINK = 1e-4  # of the steepest gradient: less is the error of an inexact derivative


class Remedy(enum.IntEnum):
    """What a solve does next. When it comes to rest, the first that may help has its turn."""

    NONE_NEEDED = 0
    RELEASE = 1  # bring in the constraints that it ignored, and the variables that it held
    CENTRAL_DIFFERENCES = 2
    WIDER_MARGINS = 3
    NEW_HESSIAN = 4
    CHECK = 5
    NONE_LEFT = 6


def retreats_left(state: SQPState) -> Array:
    eps = np.finfo(state.scale.dtype).eps
    return round(_WIDEST_MARGIN_EXPONENT * math.log(eps, 4)) - state.retreats


def aims_inside(state: SQPState) -> Array:
    return state.merit.has_slack(state.values + state.step.change)


def _needs_wider_margins(old: SQPState, new: SQPState) -> Array:
    """Whether rounding may be what keeps a solve at rest from being safely feasible."""
    merit, left = old.merit, retreats_left(old)
    widest = merit.margin * (1 << 2 * jnp.maximum(left, 0)).astype(merit.margin.dtype)
    is_near = aims_inside(old) & jnp.all(merit.excess(new.values) <= widest) & (left > 0)
    may_help = is_near | ((new.search.length > 0) & (old.retreats < _RETREATS))
    # These have no margin. Whether they hold exactly is a matter of the point's last digits, and
    # wider margins on the other constraints give it new ones.
    others_hold = jnp.all((merit.excess(new.values) <= merit.margin / 2) | old.implicit.exact)
    may_help = jnp.where(others_hold, (new.point.violation > 0) & (left > 0), may_help)
    return ~new.is_safe & may_help


def _is_slow(model: Model, old: SQPState, new: SQPState, gain: Array) -> Array:
    values = new.values
    behind = old.merit.penalty(values) + jnp.maximum(values[0] - old.incumbent, 0)
    horizon = jnp.asarray(_CATCH_UP_STEPS + _CATCH_UP_STEPS_PER_VARIABLE * model.size, gain.dtype)
    return (gain * horizon < behind) & (behind > old.merit.noise)


def _meets_kink(old: SQPState, new: SQPState) -> Array:
    length = lengths(jnp.where(old.scale > 0, old.step.move / old.scale, 0)[None])[0]
    is_sharp = new.search.shortfall > _LEAST_KINK * old.steepest[0] * length
    return (new.search.kink_signs >= _KINK_SIGNS) & is_sharp & (old.check == NO_CHECK)


def probe_steps(
    model: Model, scaling: Scaling, options: Options, old: SQPState, new: SQPState
) -> Array:
    x, scale, eps = new.point.x, new.scale, new.resolution.max()
    step = differences.forward_step(x, scale, scaling.relative_noise, eps)
    if options.exact:
        return step
    change = eps**_CENTRAL_EXPONENT * old.merit.noise
    reach = scale * lengths(old.factor) * jnp.sqrt(change)
    if options.hessian == "gauss_newton":  # residuals curve far less than their squares do
        reach = jnp.maximum(reach, differences.forward_step(x, scale, 0, eps ** (2 / 3)))
    central = differences.central_step(x, scale, scaling.relative_noise, reach, eps)
    return jnp.where(new.central, central, step)


def reviewed(
    model: Model, scaling: Scaling, options: Options, old: SQPState, new: SQPState
) -> SQPState:
    """`new` is the state with the point and the line search that the iteration has ended with."""
    merit, point, share = old.merit, new.point, new.search.length
    lacks_f, is_check = ~jnp.isfinite(point.fun), old.check != NO_CHECK
    # The first point with an f has nothing to be compared with.
    first = (old.stage == FIRST_POINT) | (~lacks_f & ~jnp.isfinite(old.point.fun))
    gain = jnp.where(first, 0, merit.of(old.values) - merit.of(new.values))
    rests, coarse = ~first & (gain <= merit.noise), ~old.central & (not options.exact)
    if not options.exact:  # forward differences say nothing about steps shorter than their own
        blur = differences.forward_step(
            point.x, old.scale, scaling.relative_noise, old.resolution.max()
        )
        rests |= coarse & ~first & jnp.all(jnp.abs(point.x - old.point.x) <= blur)
    # Short steps, as beside a jump or a kink of f, would never get back onto the constraints.
    restores = (share < _SHORT_STEP) & (point.violation > 0) & ~old.restoring & ~old.unconstrained

    scale = jnp.where(old.scale > 0, length_of(model, scaling.unit, jnp.abs(point.x)), 0)
    ratio = jnp.where(old.scale > 0, scale / old.scale, 1)
    misjudged = jnp.abs(jnp.log(ratio)).max() > float(np.log(_WRONG_SCALE))
    gained, check = old.gained + gain, checks.following(new, options)
    may_help = {
        Remedy.NONE_NEEDED: ~rests | restores,
        Remedy.RELEASE: (old.unconstrained & (point.violation > 0)) | old.held.any(),
        Remedy.CENTRAL_DIFFERENCES: coarse,
        Remedy.WIDER_MARGINS: _needs_wider_margins(old, new) & ~is_check,
        Remedy.NEW_HESSIAN: (misjudged | (gained > REAL_GAIN * merit.noise))
        & (~is_check | (old.escape_length > FIRST_ESCAPE)),
        Remedy.CHECK: check != NO_CHECK,
    }
    remedy = first_index(jnp.stack(list(may_help.values())))

    def takes(*remedies: Remedy) -> Array:
        return (remedy == np.array(remedies, np.int32)).any()

    restarts = takes(Remedy.RELEASE, Remedy.NEW_HESSIAN)
    met_kink = old.met_kink | _meets_kink(old, new)
    slow_steps = jnp.where(~first & _is_slow(model, old, new, gain), old.slow_steps + 1, 0)
    constraints = model.excess(point.g, point.h).sum()
    given_up = first_that_holds(
        {
            Reason.NO_VALUES: ~(constraints < np.inf) | (lacks_f & (constraints == 0)),
            Reason.NO_GAIN: ~model.continuous.any(),
            Reason.SLOW_PROGRESS: slow_steps > _SLOW_STEPS + model.size // _VARIABLES_PER_SLOW_STEP,
            Reason.TOO_MANY_ITERATIONS: old.iterations_left <= 1,
        }
    )
    has_gradient = jnp.isfinite(old.jacobian.columns[:, 0]) & (old.scale > 0)
    optimality = jnp.where(has_gradient.any() | ~model.continuous.any(), old.optimality, np.inf)
    # A check that fails leaves the reason for which the solve had come to rest.
    rested = jnp.where(
        is_check, old.reason, termination.at_rest(optimality, point.violation, met_kink)
    )
    reason = jnp.where(takes(Remedy.CHECK, Remedy.NONE_LEFT), rested, given_up)
    ends = takes(Remedy.NONE_LEFT) | (given_up != 0)

    kept = old.scale
    if options.hessian == "exact":
        # The damping would hold back a variable that has outgrown its scale.
        kept, growth = jnp.maximum(scale, old.scale), jnp.maximum(ratio, 1)
        new = new._replace(factor=old.factor / growth[:, None], gradient=old.gradient * growth)
    if options.hessian != "bfgs":
        # Of the Lagrangian, whose Hessian it is. The line search answers for the penalties.
        gains = jnp.stack([old.values - new.values, -old.step.change]) @ old.step.multipliers
        direction = old.factor @ old.step.y
        damping = next_damping(old.damping, direction, old.bend, share, *gains)
        new = new._replace(damping=jnp.where(is_check & rests, old.damping, damping))
    # Without a Hessian, the same escape goes on for as long as it gains.
    repeats = (old.check >= ESCAPE) & ~rests & (options.hessian != "exact")
    moved = jnp.where(old.scale > 0, jnp.abs(point.x - old.point.x) / old.scale, 0)
    has_escaped = restarts & (old.escape_length > FIRST_ESCAPE)
    new = new._replace(
        stage=jnp.where(ends, ENDED, JACOBIAN if options.exact else PROBES),
        reason=reason,
        scale=jnp.where(restarts, scale, kept),
        gradient_norm=jnp.where((restarts & misjudged) | first, 0, old.gradient_norm),
        radius=jnp.where(restarts, _RESTART_RADIUS, old.radius),
        age=jnp.where(first | restarts, 0, old.age + 1),
        gained=jnp.where(restarts | first, 0, gained),
        slow_steps=jnp.where(takes(Remedy.RELEASE), 0, slow_steps),
        retreats=old.retreats + takes(Remedy.WIDER_MARGINS),
        central=old.central | takes(Remedy.CENTRAL_DIFFERENCES),
        unconstrained=old.unconstrained & takes(Remedy.NONE_NEEDED) & ~lacks_f,
        held=old.held & takes(Remedy.NONE_NEEDED),
        restoring=restores | lacks_f,
        met_kink=met_kink & ~restarts,
        check=jnp.where(takes(Remedy.CHECK), check, jnp.where(repeats, old.check, NO_CHECK)),
        escape_length=jnp.where(repeats, checks.ESCAPE_GROWTH * old.escape_length, FIRST_ESCAPE),
        travel=old.travel + jnp.where(repeats, 0, jnp.where(has_escaped, 1, moved)),
        iterations_left=old.iterations_left - 1,
    )
    steps = probe_steps(model, scaling, options, old, new)
    jacobian = choose(ends, old.jacobian, jacobians.begun(model, point, new.scale, steps))
    return new._replace(jacobian=jacobian)
