"""Answering a local solve's request through the ledger."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.ledger import Ledger, tally
from jcde.local import sqp
from jcde.local.options import Options
from jcde.local.scaling import Scaling
from jcde.local.state import JACOBIAN, PROBES, READY, SQPState, tolerances_of, within
from jcde.model.model import Model
from jcde.model.remote import RemoteModel
from jcde.points import Points, as_batch, choose


def exchange(
    ledger: Ledger, state: SQPState, scaling: Scaling, options: Options, to_beat: Any = np.inf
) -> tuple[Ledger, SQPState]:
    """One request and its answer. The solve ends if the run does.

    A point with an f above `to_beat` becomes the run's best only if it has slack to spare.
    """
    model = ledger.model
    request = sqp.request(model, state, options)

    def evaluate(count: int) -> tuple[Ledger, Points]:
        doubtful = sqp.doubts(state, ledger.remaining, to_beat) if options.exact else None
        after, points = ledger.evaluate(
            request.x[:count],
            request.wanted[:count],
            doubtful=doubtful,
            fractional=within(model, state.node).fractional,
        )
        return after, jax.tree.map(lambda leaf: _spread(leaf, len(request.x)), points)

    def with_values() -> tuple[Ledger, SQPState, Array | None]:
        count = len(request.x)
        if count == 1 or model.black_box:  # which skips the rows that are not wanted
            after, points = evaluate(count)
        else:
            after, points = lax.cond(
                state.stage == PROBES, lambda: evaluate(count), lambda: evaluate(1)
            )
        served = ledger.affordable(request.wanted)
        unknown = jnp.full((model.derivative_rows(options.hessian), model.dim), np.nan, model.dtype)
        new = sqp.with_values(model, state, scaling, options, points, served)
        return after, new, split(model, unknown)[1]

    def with_derivatives() -> tuple[Ledger, SQPState, Array | None]:
        relaxed = within(model, state.node)
        derivatives = relaxed.derivatives_at(request.at, request.weights, options.hessian)
        jacobian, hessian = split(model, derivatives)
        return ledger, sqp.with_derivatives(state, jacobian), hessian

    if options.exact:
        ledger, new, hessian = lax.cond(state.stage == JACOBIAN, with_derivatives, with_values)
    else:
        ledger, new, _ = with_values()
        new, hessian = with_fit(model, new, options)
    ledger = counted(ledger, within(model, state.node), state, new, options)
    new = sqp.proceed(model, new.ended(~ledger.running), scaling, options, hessian)
    return with_iterate(ledger, state, new, to_beat), new


def with_iterate(ledger: Ledger, old: SQPState, new: SQPState, to_beat: Any) -> Ledger:
    """The ledger reconsiders an iterate whose tolerances are its own, at a new step or the end.

    So a point that was doubtful while the solve could do better is not lost if it could not.
    """
    model, iterate = ledger.model, new.point
    has_tolerances = new.implicit.paired.any() | (
        model.aims_at_zero is not None and model.aims_at_zero
    )
    is_due = old.is_busy & ~new.is_mid_iteration & (has_tolerances | ~new.is_busy)
    is_due &= new.has_multipliers | ~model.continuous.any()
    is_due &= ~sqp.doubts(new, ledger.remaining, to_beat)(as_batch(iterate))[0]
    if new.node is not None:
        is_due &= ~new.node.fractional.any()
    assert model.tolerances is not None
    own = choose(new.has_multipliers, tolerances_of(model, new), model.tolerances)
    return lax.cond(is_due, lambda: ledger.reconsider(iterate, own, ~new.is_busy), lambda: ledger)


def with_fit(model: Model, state: SQPState, options: Options) -> tuple[SQPState, Array | None]:
    """Once the probes are in, the residuals of a black box give a Hessian and a better gradient."""
    if options.hessian != "gauss_newton":
        return state, None
    assert isinstance(model, RemoteModel)
    jacobian, is_ready = state.jacobian, state.stage == READY
    found = model.fit_derivatives(state.point.x, jacobian.first_moved, jacobian.moved, is_ready)
    matrix, hessian = split(model, jnp.where(is_ready, found, np.nan))
    better = matrix.T * state.scale[:, None]
    columns = jnp.where(jnp.isfinite(better), better, jacobian.columns)
    return state._replace(jacobian=jacobian._replace(columns=columns)), hessian


def split(model: Model, derivatives: Array) -> tuple[Array, Array | None]:
    """The Jacobian, and the Hessian if there is one."""
    count = model.signature.count
    return derivatives[:count], derivatives[count:] if len(derivatives) > count else None


def with_counters(ledger: Ledger, options: Options) -> Ledger:
    """The ledger with the counters of `Result.stats` that local solves need."""
    return ledger.count(local_solves=0, **{"nonfinite_jacobians": 0} if options.exact else {})


def counted(ledger: Ledger, model: Model, old: SQPState, new: SQPState, options: Options) -> Ledger:
    """The ledger with the Jacobians that an answer has completed, for one solve or for many."""
    exact = old.stage == JACOBIAN
    saved = tally(model.continuous)
    if options.hessian == "exact":  # which takes a point for each pair of variables
        saved += saved * (saved + 1) // 2
    ledger = ledger.count_jacobians(new.stage == READY, tally(exact) * saved)
    return (
        ledger.count(nonfinite_jacobians=exact & (new.stage == PROBES)) if options.exact else ledger
    )


def _spread(rows: Array, count: int) -> Array:
    return jnp.broadcast_to(rows, (count, *rows.shape[1:]))
