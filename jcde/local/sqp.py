"""Sequential quadratic programming with a damped BFGS Hessian, one iteration at a time.

Lengths are shares of each variable's scale and tolerances are rounding errors, so no unit matters.
The scale is the box's width, or where that says nothing the variable's size; see `Gauge`. Whole
variables keep the values that they start with, unless the model is a relaxation.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.evaluation.model import Model
from jcde.ledger import Ledger
from jcde.local import pinch
from jcde.local.bfgs import bfgs_update
from jcde.local.merit import Merit, limits
from jcde.local.plan import Step, no_step, plan_step
from jcde.local.scale import Gauge, length_of
from jcde.local.slopes import forward_step, is_exact, lengths, slopes, stacked
from jcde.local.step import search_line
from jcde.operators.jacobian import JacobianMode
from jcde.points import Points, row

_ROUNDINGS = 4  # how far inside its limits a constraint is kept, so that other rounding agrees
_RETREATS = 4  # how often that margin is quadrupled, for a model with more rounding than it shows
_SHORT_STEP = 0.005  # of the planned one: it takes a jump or a kink to cut a step so short
_RESTART_RADIUS = 1e-3  # a new Hessian starts with a short step, as the optimum is likely near
_WRONG_SCALE = 100  # a solve that rests with a scale so far off may have overlooked a variable
_REAL_GAIN = 1000  # roundings of the merit; after more than that, the Hessian may be stale
# A step is idle if it would take more than so many like it to catch up with the rival.
_CATCH_UP_STEPS, _CATCH_UP_STEPS_PER_VARIABLE = 200, 20
# So many idle steps in a row end a solve. BFGS takes longer to learn more variables.
_IDLE_STEPS, _VARIABLES_PER_IDLE_STEP = 5, 3
_FORCE_DECAY = 10  # the caps fall no faster in a step, though f's slope may vanish at once
_WEIGHT_MARGIN = 1.5  # a weight must exceed its multiplier for the merit to have the same minimum
# Powers of the machine's epsilon, so that each suits both precisions.
_CENTRAL_CHANGE = -0.25  # central differences reach until the merit changes by so many roundings
_CAP = -0.3  # a multiplier beyond so many times f's slope means that the constraints conflict


class Descent(NamedTuple):
    """A local solve under way.

    Attributes:
        point: The iterate.
        step: The step to try next, and `merit` what it must reduce.
        scale: The length that each variable is measured by, or 0. A new Hessian gets a new one.
        factor: The inverse Hessian of the Lagrangian is `factor @ factor.T`.
        gradient: Of the Lagrangian at the iterate, with the step's multipliers.
        force: The size of f's gradient, with some memory. The multipliers' caps follow it.
        radius: The length of the first step with a new Hessian.
        age: The steps since the Hessian was new.
        gained: How far the merit has fallen since then.
        idle: The steps in a row that were too small to catch up with `rival`.
        unsafe: How often the solve has come to rest without being safely feasible.
        central: Whether finite differences have gone from forward to central.
        relaxed: Whether the constraints are still being ignored.
        held: The variables that are still being held.
        pinched: The constraints that leave each other no room; see `pinch`. Only whole variables
            make that common, so it is None without them.
        restoring: Whether the planned step only seeks feasibility.
        rival: The least feasible f known at the start.
        left: The iterations still allowed; 0 once the solve has ended.
    """

    point: Points
    step: Step
    merit: Merit
    scale: Array
    factor: Array
    gradient: Array
    force: Array
    radius: Array
    age: Array
    gained: Array
    idle: Array
    unsafe: Array
    central: Array
    relaxed: Array
    held: Array
    pinched: Array | None
    restoring: Array
    rival: Array
    left: Array


class Start(NamedTuple):
    """Where and how a solve begins.

    Attributes:
        radius: The length of the first step, as a share of the scale.
        relaxed: Minimise f alone first, and only then bring in the constraints.
        held: Variables that stay as they are at first, until the others have come to rest.
        scale: The lengths to measure by until then, if not the usual ones.
    """

    x: Array
    radius: Any
    relaxed: Any
    held: Any
    scale: Any = None


def begin(model: Model, gauge: Gauge, start: Start, rival: Any, iterations: Any) -> Descent:
    """A solve whose first iteration evaluates the start. It ends if too slow to beat `rival`."""
    x, radius, relaxed, held, scale = start
    scale = length_of(model, gauge.unit, jnp.abs(x)) if scale is None else scale
    point = row(model.blank(1), 0)._replace(x=x)
    count = len(stacked(point))

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, model.dtype)

    vector, values, never = zeros(model.dim), zeros(count), jnp.int32(0)
    return Descent(
        point=point,
        step=no_step(model, count),
        merit=Merit(values, values, values, values, zeros()),
        scale=jnp.where(model.continuous, scale, 0),
        factor=zeros(model.dim, model.dim),
        gradient=vector,
        force=zeros(),
        radius=jnp.asarray(radius, model.dtype),
        age=never,
        gained=zeros(),
        idle=never,
        unsafe=never,
        central=jnp.bool(False),
        relaxed=jnp.asarray(relaxed, bool),
        held=held & model.continuous,
        pinched=values > 0 if model.has_whole else None,
        restoring=jnp.bool(False),
        rival=jnp.asarray(rival, model.dtype),
        left=jnp.asarray(iterations, np.int32),
    )


def is_safe(descent: Descent) -> Array:
    """Whether the iterate is feasible with room to spare, so that other rounding would agree."""
    merit, point = descent.merit, descent.point
    return (point.violation == 0) & merit.has_room(stacked(point))


def is_blind(descent: Descent) -> Array:
    """Whether the iterate violates a constraint that has no slope to lead back."""
    merit, planned = descent.merit, descent.step.multipliers[0] == 1
    violated = merit.excess(stacked(descent.point)) > merit.margin
    return planned & jnp.any(violated & (merit.weights == 0))


def iterate(
    ledger: Ledger, descent: Descent, gauge: Gauge, mode: JacobianMode, to_beat: Any = np.inf
) -> tuple[Ledger, Descent]:
    """Take the planned step and, unless the solve ends there, plan the next.

    A point with an f above `to_beat` becomes the run's best only if it has room to spare.
    """
    first, exact = descent.point.violation == np.inf, is_exact(ledger.model, mode)
    ledger, point, taken, share = search_line(
        ledger,
        descent.point,
        descent.step,
        descent.scale,
        descent.factor,
        descent.merit,
        first,
        exact,
        to_beat,
    )
    descent = _review(ledger.model, gauge, descent, point, first, share, exact)
    descent = descent._replace(left=jnp.where(ledger.running, descent.left, 0))
    return lax.cond(
        descent.left > 0,
        lambda: _plan(ledger, gauge, descent, taken, mode),
        lambda: (ledger, descent),
    )


def _review(
    model: Model, gauge: Gauge, old: Descent, point: Points, first: Array, share: Array, exact: bool
) -> Descent:
    """Decide from the last step's gain whether to go on, to try harder, or to stop."""
    merit, values, new = old.merit, stacked(point), old._replace(point=point)
    gain = jnp.where(first, 0, merit.of(stacked(old.point)) - merit.of(values))
    gained = old.gained + gain
    rests = ~first & (gain <= merit.noise)
    coarse = ~old.central & (not exact)
    if not exact:  # forward differences say nothing about steps that are shorter than their own
        blur = forward_step(point.x, old.scale, gauge.grain)
        rests |= coarse & ~first & jnp.all(jnp.abs(point.x - old.point.x) <= blur)

    # Short steps, as beside a jump or a kink of f, would never get back onto the constraints.
    restores = (share < _SHORT_STEP) & (point.violation > 0) & ~old.restoring & ~old.relaxed
    rests &= ~restores

    # Each way of trying harder has its turn when the solve comes to rest.
    tightens = rests & ((old.relaxed & (point.violation > 0)) | old.held.any())
    refines = rests & ~tightens & coarse
    retreats = rests & ~tightens & ~refines & (share > 0) & ~is_safe(new) & (old.unsafe < _RETREATS)
    spent = rests & ~tightens & ~refines & ~retreats
    scale = jnp.where(old.scale > 0, length_of(model, gauge.unit, jnp.abs(point.x)), 0)
    ratio = jnp.where(old.scale > 0, scale / old.scale, 1)
    misjudged = jnp.abs(jnp.log(ratio)).max() > float(np.log(_WRONG_SCALE))
    restarts = tightens | (spent & (misjudged | (gained > _REAL_GAIN * merit.noise)))

    behind = merit.penalty(values) + jnp.maximum(point.fun - old.rival, 0)
    horizon = jnp.asarray(_CATCH_UP_STEPS + _CATCH_UP_STEPS_PER_VARIABLE * model.size, gain.dtype)
    idle = jnp.where(~first & (gain * horizon < behind), old.idle + 1, 0)
    gives_up = idle > _IDLE_STEPS + model.size // _VARIABLES_PER_IDLE_STEP
    ends = (spent & ~restarts) | gives_up | (point.violation == np.inf)
    return new._replace(
        scale=jnp.where(restarts, scale, old.scale),
        force=jnp.where(restarts & misjudged, 0, old.force),
        radius=jnp.where(restarts, _RESTART_RADIUS, old.radius),
        age=jnp.where(first | restarts, 0, old.age + 1),
        gained=jnp.where(restarts, 0, gained),
        idle=jnp.where(tightens, 0, idle),
        unsafe=old.unsafe + retreats,
        central=old.central | refines,
        relaxed=old.relaxed & ~rests,
        restoring=restores,
        held=old.held & ~rests,
        left=jnp.where(ends, 0, old.left - 1),
    )


def _plan(
    ledger: Ledger, gauge: Gauge, descent: Descent, taken: Array, mode: JacobianMode
) -> tuple[Ledger, Descent]:
    model, point, factor = ledger.model, descent.point, descent.factor
    eps, width, values = jnp.finfo(model.dtype).eps, descent.scale, stacked(point)

    reach = width * lengths(factor) * jnp.sqrt(eps**_CENTRAL_CHANGE * descent.merit.noise)
    ledger, matrix = slopes(ledger, point, mode, width, gauge.grain, descent.central, reach)
    steepness = lengths(matrix)
    force = jnp.maximum(steepness[0], descent.force / _FORCE_DECAY)
    force = jnp.where(steepness[0] > 0, force, jnp.where(descent.force > 0, descent.force, 1))

    rise = (descent.step.multipliers @ matrix - descent.gradient) @ factor
    free = model.continuous & ~descent.held
    radius = jnp.maximum(descent.radius, jnp.sqrt(gauge.grain))  # or its gain is lost in the noise
    plain = jnp.diag(jnp.where(free, jnp.sqrt(radius / force), 0))
    factor = jnp.where(descent.age == 0, plain, bfgs_update(factor, taken, rise, descent.age == 1))

    position = jnp.where(model.continuous, jnp.abs(point.x) / width, 0)
    rounding = eps * (jnp.abs(matrix) @ position + jnp.abs(values)) + gauge.noise
    margin = _ROUNDINGS * rounding * (1 << 2 * descent.unsafe).astype(model.dtype)
    if descent.pinched is not None:
        margin = jnp.where(descent.pinched, 0, margin)
    merit = Merit(*limits(model, margin), margin, descent.merit.weights, rounding[0])
    caps = jnp.where((steepness > 0) & ~descent.relaxed, eps**_CAP * force / steepness, 0)
    step = plan_step(
        model, point, matrix, width, factor, merit, caps, descent.restoring, descent.step
    )
    multipliers = jnp.where(descent.restoring, descent.step.multipliers, step.multipliers)
    step = step._replace(multipliers=multipliers)
    if descent.pinched is not None:
        pinched = descent.pinched | pinch.found(merit, values, step, caps, steepness)
        step = pinch.onto_bounds(model, point.x, step, jnp.where(pinched.any(), width, 0))
        descent = descent._replace(pinched=pinched)

    prices = jnp.abs(step.multipliers)
    weights = jnp.minimum(jnp.maximum(_WEIGHT_MARGIN * prices, merit.weights / 2), caps)
    merit = merit._replace(weights=weights, noise=prices @ rounding)
    return ledger, descent._replace(
        step=step, merit=merit, factor=factor, gradient=step.multipliers @ matrix, force=force
    )
