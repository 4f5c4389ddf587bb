"""Local solves side by side, whose requests are answered in common batches.

No solve waits for another's line search. The solves' states are stacked along a leading axis.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.tracing import on_cpu
from jcde.ledger import Ledger, tally
from jcde.local import sqp
from jcde.local.exchange import counted, split, with_fit, with_iterate
from jcde.local.options import Options
from jcde.local.scaling import Scaling
from jcde.local.state import JACOBIAN, SQPState
from jcde.model.model import Model
from jcde.points import Points, as_batch, choose, for_each, row, rows, with_row

_UNWANTED = np.iinfo(np.int32).max  # the place of a row that no solve waits for


class Batch(NamedTuple):
    """The solves, and the number of the requested row that is first in the next batch."""

    solves: SQPState
    first: Array


def idle(like: SQPState, width: int) -> Batch:
    solves = jax.tree.map(lambda leaf: lax.broadcast(leaf, (width,)), like.ended())
    return Batch(solves, jnp.int32(0))


def _gathered(model: Model, batch: Batch, options: Options) -> tuple[sqp.Request, Array, Array]:
    """One request for all, the place of each solve's rows in it, and where its rows come from.

    It has as many points as there are solves, taken in turn from all that they wait for.
    """
    each = jax.vmap(functools.partial(sqp.request, model, options=options))(batch.solves)
    width, wanted = len(each.x), each.wanted.ravel()
    numbers, total = lax.iota(np.int32, len(wanted)), tally(wanted)
    turn = jnp.cumsum(wanted, dtype=np.int32) - 1 - tally(wanted & (numbers < batch.first))
    places = jnp.where(wanted, jnp.where(turn < 0, turn + total, turn), _UNWANTED)
    sources = jnp.zeros(width, np.int32).at[places].set(numbers, mode="drop")
    x = each.x.reshape(-1, model.dim)[sources]
    request = each._replace(x=x, wanted=lax.iota(np.int32, width) < total)
    return request, places.reshape(width, -1), sources


def exchange(
    ledger: Ledger, batch: Batch, scaling: Scaling, options: Options, to_beat: Any
) -> tuple[Ledger, Batch]:
    """One request and its answer; see `exchange.exchange`."""
    model, solves, remaining = ledger.model, batch.solves, ledger.remaining
    request, places, sources = _gathered(model, batch, options)
    width = len(sources)

    def doubtful(points: Points) -> Array:
        def is_doubtful(solve: SQPState, point: Points) -> Array:
            return sqp.doubts(solve, remaining, to_beat)(as_batch(point))[0]

        return jax.vmap(is_doubtful)(rows(solves, sources // places.shape[1]), points)

    ledger, points = ledger.evaluate(
        request.x, request.wanted, doubtful=doubtful if options.exact else None
    )
    answers = rows(points, jnp.minimum(places, width - 1)), places < width
    derivatives = None
    if options.exact:
        at = request.at, request.weights, request.differentiate
        derivatives = model.derivatives(*at, options.hessian)

    def answered(solve: SQPState, points: Points, served: Array, derivatives: Any) -> tuple:
        new = sqp.with_values(model, solve, scaling, options, points, served)
        if options.exact:
            asked = solve.stage == JACOBIAN
            jacobian, hessian = split(model, jnp.where(asked, derivatives, np.nan))
            new = choose(asked, sqp.with_derivatives(solve, jacobian), new)
        else:
            new, hessian = with_fit(model, new, options)
        return sqp.proceed(model, new.ended(~ledger.running), scaling, options, hessian), new.stage

    # A solve whose only point found no place in this batch waits for the next.
    waits = (places >= width).all(1) & (places < _UNWANTED).any(1)
    due, inputs, stay = (
        solves.is_busy & ~waits,
        (solves, *answers, derivatives),
        (solves, solves.stage),
    )
    if on_cpu():  # where a loop skips the solves that wait, and the branches that are not taken
        new, stages = for_each(
            due, lambda i, all: with_row(all, i, answered(*row(inputs, i))), stay
        )
    else:
        new, stages = choose(due, jax.vmap(answered)(*inputs), stay)
    ledger = counted(ledger, model, solves, new._replace(stage=stages), options)

    def reconsider(i: Array, ledger: Ledger) -> Ledger:
        return with_iterate(ledger, *row((solves, new), i), to_beat)

    return for_each(due, reconsider, ledger), Batch(new, sources[-1] + 1)
