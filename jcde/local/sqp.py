"""Sequential quadratic programming, one exchange of points for values at a time.

A solve never calls the model. `request` says what it waits for, `with_values` or `with_derivatives`
takes the answer, and `proceed` works out the next request.

Lengths are shares of each variable's scale and tolerances are rounding errors, so no unit matters.
Integer variables keep the values that they start with, unless the solve relaxes them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.local import jacobians, line_search
from jcde.local.jacobians import lengths
from jcde.local.options import Options
from jcde.local.planning import planned
from jcde.local.review import REAL_GAIN, aims_inside, probe_steps, retreats_left, reviewed
from jcde.local.scaling import Scaling
from jcde.local.state import (
    FIRST_POINT,
    JACOBIAN,
    PROBES,
    READY,
    TRIAL,
    SQPState,
    tolerances_of,
    within,
)
from jcde.model.model import Model
from jcde.points import Points, choose, row, stacked

_SPARE_SEARCHES = 4  # with budget for so many more, a solve can still end inside its constraints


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
        weights=jnp.where(np.arange(len(state.values)) == 0, 1, state.step.multipliers),
        differentiate=state.stage == JACOBIAN,
    )


def doubts(state: SQPState, remaining: Array, to_beat: Any) -> Callable[[Points], Array]:
    """The test of whether a trial is `doubtful`; see `Ledger.evaluate`.

    A trial that aimed inside a constraint may land on it. It would beat the safe points that follow
    by a rounding error, and be an answer that the user's own check finds infeasible.
    """
    merit = state.merit
    can_do_better = (state.stage == TRIAL) & aims_inside(state) & (retreats_left(state) > 0)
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
        new = _with_jacobian(_with_probed_curvature(state, jacobian), jacobian)
        if not model.black_box or model.dtype == np.float32:
            return new
        # A model that computes in float32 does not feel the usual probes.
        is_single = state.is_single | jacobians.are_single(state.values, stacked(points), served)
        again = state._replace(is_single=is_single)
        steps = probe_steps(model, scaling, options, again, again)
        again = again._replace(jacobian=jacobians.begun(model, state.point, state.scale, steps))
        return choose(
            is_single.any() & ~state.is_single.any(), again, new._replace(is_single=is_single)
        )

    return lax.cond(
        state.stage == PROBES,
        with_probes,
        lambda: _with_trial(model, state, scaling, options, row(points, 0), served[0]),
    )


def _with_probed_curvature(state: SQPState, jacobian: jacobians.Jacobian) -> SQPState:
    """Central differences show f's curvature to a solve that has made no trial long enough."""
    step = (state.jacobian.moved - state.point.x) / state.scale
    rise = 2 * (jacobian.columns[:, 0] - state.jacobian.columns[:, 0])
    shown = jnp.where(rise * step > REAL_GAIN * state.merit.noise, rise / step, 0).max()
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
    state = lax.while_loop(lambda state: state.stage == READY, plan, state)
    trial = line_search.trial_point(
        model, state.search, state.point.x, state.step, state.scale, state.factor
    )
    return state._replace(trial=trial)


def _with_trial(
    model: Model, old: SQPState, scaling: Scaling, options: Options, trial: Points, served: Array
) -> SQPState:
    first, values, step = old.stage == FIRST_POINT, old.values, old.step
    trial = choose(first, trial, model.judged(trial, tolerances_of(model, old)))
    seen = jnp.where(served, stacked(trial), np.inf)
    # Until f has had a value, the constraints alone lead the way to where it may have one.
    lacks_f = ~jnp.isfinite(old.point.fun)
    ignored = lacks_f & (np.arange(len(seen)) == 0)
    search, accepted, is_retried = line_search.judge(
        old.search, values, jnp.where(ignored, 0, seen), step, old.merit
    )
    accepted = jnp.where(first, jnp.isfinite(seen[1:]).all() & served, accepted)
    backtracks = ~first & served & is_retried

    moved = jnp.where(old.scale > 0, (trial.x - old.point.x) / old.scale, 0)
    slope = jacobians.finite(old.jacobian.columns[:, 0])
    bend = jnp.abs(seen[0] - values[0] - moved @ slope)
    shows = ~first & ~lacks_f & (bend > REAL_GAIN * old.merit.noise) & (bend < np.inf)
    curvature = jnp.where(shows, 2 * bend / (moved @ moved), old.curvature)
    # Until now the error could be measured only against the slope, which vanishes at an optimum.
    norm = lengths(slope[None])[0]
    shrinks = jnp.where((old.curvature == 0) & (curvature > norm), norm / curvature, 1)
    old = old._replace(curvature=curvature, optimality=shrinks * old.optimality)

    def end_of_search() -> SQPState:
        share = jnp.where(accepted, search.length, 0)
        taken = search._replace(length=share, correction=jnp.where(accepted, search.correction, 0))
        new = old._replace(point=choose(accepted, trial, old.point), search=taken)
        return reviewed(model, scaling, options, old, new)

    return lax.cond(backtracks, lambda: old._replace(search=search), end_of_search)
