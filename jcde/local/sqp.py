"""Sequential quadratic programming, one exchange of points for values at a time.

A solve never calls the model. `request` says what it waits for, `with_values` or `with_derivatives`
takes the answer, and `proceed` works out the next request.

Lengths are shares of each variable's scale and tolerances are rounding errors, so no unit matters.
Integer variables keep the values that they start with, unless the solve relaxes them.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.local import jacobians, line_search
from jcde.local.hessian import next_damping
from jcde.local.jacobians import lengths
from jcde.local.options import Options
from jcde.local.planning import planned
from jcde.local.scaling import Scaling, length_of
from jcde.local.state import ENDED, FIRST_POINT, JACOBIAN, PROBES, READY, TRIAL, SQPState, within
from jcde.model.model import Model
from jcde.operators import differences
from jcde.points import Points, choose, row, stacked

_RETREATS = 4  # how often a constraint's margin is quadrupled, if rounding is more than it seems
# Up to eps**this times as wide, while that is all that a solve lacks: a linear solve inside the
# model loses far more digits than its derivatives show.
_WIDEST_MARGIN_EXPONENT = -0.35
_SHORT_STEP = 0.005  # of the planned one: it takes a jump or a kink to cut a step so short
_RESTART_RADIUS = 1e-3  # a new Hessian starts with a short step, as the optimum is likely near
_WRONG_SCALE = 100  # a solve that rests with a scale so far off may have overlooked a variable
_REAL_GAIN = 1000  # roundings of the merit; after more than that, the Hessian may be stale
# A step is slow if it would take more than so many like it to catch up with the incumbent.
_CATCH_UP_STEPS, _CATCH_UP_STEPS_PER_VARIABLE = 200, 20
# So many slow steps in a row end a solve. BFGS takes longer to learn more variables.
_SLOW_STEPS, _VARIABLES_PER_SLOW_STEP = 5, 3
_SPARE_SEARCHES = 4  # with budget for so many more, a solve can still end inside its constraints
# Central differences reach until the merit changes by eps**this roundings.
_CENTRAL_EXPONENT = -0.25


class Request(NamedTuple):
    """What a solve waits for.

    Attributes:
        x: The points to evaluate, one a row. Only the `wanted` rows count.
        at: Where it needs derivatives, if it is to `differentiate`.
        weights: Those of f and the constraints in the Hessian.
    """

    x: Array
    wanted: Array
    at: Array
    weights: Array
    differentiate: Array


def request(model: Model, state: SQPState, options: Options) -> Request:
    """A trial in the first row, or probes for differences, or else a Jacobian at the iterate."""
    model, count = within(model, state.node), 1 if options.exact else model.dim
    x, wanted = jacobians.probes(state.jacobian, state.point.x, count)
    moves = (state.stage == TRIAL) & (state.trial != state.point.x).any()
    is_trial = (moves | (state.stage == FIRST_POINT)) & (np.arange(count) == 0)
    return Request(
        x=jnp.where(state.stage == PROBES, x, state.trial[None]),
        wanted=jnp.where(state.stage == PROBES, wanted, is_trial),
        at=jacobians.off_the_bounds(model, state.point.x, state.scale),
        weights=state.step.multipliers,
        differentiate=state.stage == JACOBIAN,
    )


def doubts(state: SQPState, remaining: Array, to_beat: Any) -> Callable[[Points], Array]:
    """The test of whether a trial is `doubtful`; see `Ledger.evaluate`.

    A trial that aimed inside a constraint may land on it. It would beat the safe points that follow
    by a rounding error, and be an answer that the user's own check finds infeasible.
    """
    merit = state.merit
    can_do_better = (state.stage == TRIAL) & _aims_inside(state) & (_retreats_left(state) > 0)
    can_do_better &= remaining > _SPARE_SEARCHES * line_search.TRIALS

    def doubtful(batch: Points) -> Array:
        on_a_limit = (batch.violation == 0) & ~merit.has_slack(stacked(row(batch, 0)))
        return on_a_limit & (can_do_better | (batch.fun > to_beat))

    return doubtful


def with_values(
    model: Model, state: SQPState, scaling: Scaling, options: Options, points: Points, served: Array
) -> SQPState:
    """Take in the `served` rows of the request's points."""
    model = within(model, state.node)

    def with_probes() -> SQPState:
        jacobian = jacobians.with_probes(
            model, state.jacobian, state.point, state.scale, points, served, state.central
        )
        return _with_jacobian(_with_probed_curvature(state, jacobian), jacobian)

    return lax.cond(
        state.stage == PROBES,
        with_probes,
        lambda: _with_trial(model, state, scaling, options, row(points, 0), served[0]),
    )


def _with_probed_curvature(state: SQPState, jacobian: jacobians.Jacobian) -> SQPState:
    """Central differences show f's curvature to a solve that has made no trial long enough."""
    step = (state.jacobian.moved - state.point.x) / state.scale
    rise = 2 * (jacobian.columns[:, 0] - state.jacobian.columns[:, 0])
    shown = jnp.where(rise * step > _REAL_GAIN * state.merit.noise, rise / step, 0).max()
    return state._replace(curvature=jnp.where(state.curvature > 0, state.curvature, shown))


def with_derivatives(state: SQPState, matrix: Array) -> SQPState:
    """Take in the exact Jacobian."""
    return _with_jacobian(
        state, jacobians.with_exact(state.jacobian, state.point, state.scale, matrix)
    )


def _with_jacobian(state: SQPState, jacobian: jacobians.Jacobian) -> SQPState:
    return state._replace(stage=jnp.where(jacobian.pending.any(), PROBES, READY), jacobian=jacobian)


def proceed(
    model: Model, state: SQPState, scaling: Scaling, options: Options, hessian: Array | None
) -> SQPState:
    """The state with its next request, after an answer, which may have brought a `hessian`."""
    model = within(model, state.node)
    plan = functools.partial(planned, model, scaling=scaling, options=options, hessian=hessian)
    if state.implicit is None:
        state = lax.cond(state.stage == READY, plan, lambda same: same, state)
    else:
        state = lax.while_loop(lambda state: state.stage == READY, plan, state)
    trial = line_search.trial_point(
        model, state.search, state.point.x, state.step, state.scale, state.factor
    )
    return state._replace(trial=trial)


def _with_trial(
    model: Model, old: SQPState, scaling: Scaling, options: Options, trial: Points, served: Array
) -> SQPState:
    first, values, step = old.stage == FIRST_POINT, old.values, old.step
    seen = jnp.where(served, stacked(trial), np.inf)
    # Until f has had a value, the constraints alone lead the way to where it may have one.
    lacks_f = ~jnp.isfinite(old.point.fun)
    ignored = lacks_f & (np.arange(len(seen)) == 0)
    search, accepted = line_search.judge(
        old.search, values, jnp.where(ignored, 0, seen), step, old.merit
    )
    accepted = jnp.where(first, jnp.isfinite(seen[1:]).all() & served, accepted)
    backtracks = ~first & ~accepted & served & (search.trials_left > 0)

    moved = jnp.where(old.scale > 0, (trial.x - old.point.x) / old.scale, 0)
    slope = jacobians.finite(old.jacobian.columns[:, 0])
    bend = jnp.abs(seen[0] - values[0] - moved @ slope)
    shows = ~first & ~lacks_f & (bend > _REAL_GAIN * old.merit.noise) & (bend < np.inf)
    curvature = jnp.where(shows, 2 * bend / (moved @ moved), old.curvature)
    # Until now the error could be measured only against the slope, which vanishes at an optimum.
    norm = lengths(slope[None])[0]
    shrinks = jnp.where((old.curvature == 0) & (curvature > norm), norm / curvature, 1)
    old = old._replace(curvature=curvature, optimality=shrinks * old.optimality)

    def end_of_search() -> SQPState:
        share = jnp.where(accepted, search.length, 0)
        taken = search._replace(length=share, correction=jnp.where(accepted, search.correction, 0))
        new = old._replace(point=choose(accepted, trial, old.point), search=taken)
        return _reviewed(model, scaling, options, old, new)

    return lax.cond(backtracks, lambda: old._replace(search=search), end_of_search)


def _retreats_left(state: SQPState) -> Array:
    eps = np.finfo(state.scale.dtype).eps
    return round(_WIDEST_MARGIN_EXPONENT * math.log(eps, 4)) - state.retreats


def _aims_inside(state: SQPState) -> Array:
    return state.merit.has_slack(state.values + state.step.change)


def _needs_wider_margins(old: SQPState, new: SQPState) -> Array:
    """Whether rounding may be what keeps a solve at rest from being safely feasible."""
    merit, left = old.merit, _retreats_left(old)
    widest = merit.margin * (1 << 2 * jnp.maximum(left, 0)).astype(merit.margin.dtype)
    is_near = _aims_inside(old) & jnp.all(merit.excess(new.values) <= widest) & (left > 0)
    may_help = is_near | ((new.search.length > 0) & (old.retreats < _RETREATS))
    if old.implicit is not None:
        # These have no margin. Whether they hold exactly is a matter of the point's last digits,
        # and wider margins on the other constraints give it new ones.
        others_hold = jnp.all((merit.excess(new.values) <= merit.margin / 2) | old.implicit)
        may_help = jnp.where(others_hold, (new.point.violation > 0) & (left > 0), may_help)
    return ~new.is_safe & may_help


def _reviewed(
    model: Model, scaling: Scaling, options: Options, old: SQPState, new: SQPState
) -> SQPState:
    """Decide from the last step's gain whether to go on, to try harder, or to stop."""
    merit, point, values, share = old.merit, new.point, new.values, new.search.length
    # The first point with an f has nothing to be compared with.
    first = (old.stage == FIRST_POINT) | (jnp.isfinite(point.fun) & ~jnp.isfinite(old.point.fun))
    gain = jnp.where(first, 0, merit.of(old.values) - merit.of(values))
    gained = old.gained + gain
    rests = ~first & (gain <= merit.noise)
    coarse = ~old.central & (not options.exact)
    if not options.exact:  # forward differences say nothing about steps shorter than their own
        blur = differences.forward_step(point.x, old.scale, scaling.relative_noise)
        rests |= coarse & ~first & jnp.all(jnp.abs(point.x - old.point.x) <= blur)

    # Short steps, as beside a jump or a kink of f, would never get back onto the constraints.
    restores = (share < _SHORT_STEP) & (point.violation > 0) & ~old.restoring & ~old.unconstrained
    rests &= ~restores

    # Each way of trying harder has its turn when the solve comes to rest.
    tightens = rests & ((old.unconstrained & (point.violation > 0)) | old.held.any())
    refines = rests & ~tightens & coarse
    retreats = rests & ~tightens & ~refines & _needs_wider_margins(old, new)
    spent = rests & ~tightens & ~refines & ~retreats
    scale = jnp.where(old.scale > 0, length_of(model, scaling.unit, jnp.abs(point.x)), 0)
    ratio = jnp.where(old.scale > 0, scale / old.scale, 1)
    misjudged = jnp.abs(jnp.log(ratio)).max() > float(np.log(_WRONG_SCALE))
    restarts = tightens | (spent & (misjudged | (gained > _REAL_GAIN * merit.noise)))

    behind = merit.penalty(values) + jnp.maximum(values[0] - old.incumbent, 0)
    horizon = jnp.asarray(_CATCH_UP_STEPS + _CATCH_UP_STEPS_PER_VARIABLE * model.size, gain.dtype)
    slow_steps = jnp.where(~first & (gain * horizon < behind), old.slow_steps + 1, 0)
    gives_up = slow_steps > _SLOW_STEPS + model.size // _VARIABLES_PER_SLOW_STEP
    lacks_f, constraints = ~jnp.isfinite(point.fun), model.excess(point.g, point.h).sum()
    is_lost = ~(constraints < np.inf) | (lacks_f & (constraints == 0))
    converged = spent & ~restarts
    ends = converged | gives_up | is_lost | (old.iterations_left <= 1)

    kept = old.scale
    if options.hessian == "exact":
        # The damping would hold back a variable that has outgrown its scale.
        kept, growth = jnp.maximum(scale, old.scale), jnp.maximum(ratio, 1)
        new = new._replace(factor=old.factor / growth[:, None], gradient=old.gradient * growth)
    scale, central = jnp.where(restarts, scale, kept), old.central | refines
    step = differences.forward_step(point.x, scale, scaling.relative_noise)
    if not options.exact:
        change = jnp.finfo(model.dtype).eps ** _CENTRAL_EXPONENT * merit.noise
        reach = scale * lengths(old.factor) * jnp.sqrt(change)
        reach = differences.central_step(point.x, scale, scaling.relative_noise, reach)
        step = jnp.where(central, reach, step)
    if options.hessian != "bfgs":
        linear_gain = merit.of(old.values) - merit.of(old.values + old.step.change)
        damping = next_damping(old.damping, old.factor, old.step.y, share, gain, linear_gain)
        new = new._replace(damping=damping)
    return new._replace(
        stage=jnp.where(ends, ENDED, JACOBIAN if options.exact else PROBES),
        jacobian=choose(ends, old.jacobian, jacobians.begun(model, point, scale, step)),
        scale=scale,
        gradient_norm=jnp.where((restarts & misjudged) | first, 0, old.gradient_norm),
        radius=jnp.where(restarts, _RESTART_RADIUS, old.radius),
        age=jnp.where(first | restarts, 0, old.age + 1),
        gained=jnp.where(restarts | first, 0, gained),
        slow_steps=jnp.where(tightens, 0, slow_steps),
        retreats=old.retreats + retreats,
        central=central,
        unconstrained=old.unconstrained & ~rests & ~lacks_f,
        held=old.held & ~rests,
        restoring=restores | lacks_f,
        converged=converged | (~model.continuous.any() & ~is_lost),
        iterations_left=old.iterations_left - 1,
    )
