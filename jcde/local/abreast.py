"""Local solves side by side, each in a lane, whose points are evaluated in common batches.

A lane never calls the model. It replays its iteration on the points that it has been given, and
waits at the first that it lacks. So no lane waits for another's line search, and the one ledger
still makes and counts every evaluation.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.tracing import on_cpu
from jcde.evaluation.model import Model
from jcde.ledger import Ledger, Status, tally
from jcde.local import sqp
from jcde.local.scale import Gauge
from jcde.local.slopes import is_exact, stacked
from jcde.local.step import TRIALS, doubts
from jcde.operators.jacobian import JacobianMode
from jcde.points import Points, as_batch, choose, for_each, row, rows, with_row

_SIDES = 2  # the probes of each variable, for a central difference


class Request(NamedTuple):
    """The points that a lane waits for: a trial in the first row, or a probe for each variable."""

    x: Array
    wanted: Array
    is_trial: Array


class Given(NamedTuple):
    """The latest points that a lane got, newest first: enough for any one iteration."""

    trials: Points
    probes: Points | None  # a column for each variable; none with exact slopes


class Lane(NamedTuple):
    """A solve as of its last whole iteration. With a leading axis, all the lanes."""

    descent: sqp.Descent
    request: Request
    given: Given

    @property
    def is_busy(self) -> Array:
        return self.descent.left > 0


def lane_for(model: Model, mode: JacobianMode, descent: sqp.Descent) -> Lane:
    """The lane of a solve that has just begun, and waits for its start."""

    def blank(depth: int, width: int) -> Points:
        return repeated(model.blank(width), depth)

    exact = is_exact(model, mode)
    start = jnp.clip(descent.point.x, model.lower, model.upper)
    request = _request(as_batch(start), as_batch(descent.left > 0), 1 if exact else model.dim)
    given = Given(blank(TRIALS + _SIDES, 1), None if exact else blank(_SIDES, model.dim))
    return Lane(descent, request, given)


def repeated(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: lax.broadcast(leaf, (count,)), tree)


def _request(x: Array, wanted: Array, width: int) -> Request:
    spare = np.zeros(width - len(x), bool)
    padded = jnp.broadcast_to(x, (width, x.shape[1]))
    return Request(padded, jnp.concatenate([wanted, spare]), jnp.bool(len(x) == 1))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Replay(Ledger):
    """Answers from what a lane was given. At a point that it lacks, it notes that and stops."""

    given: Given
    request: Request

    def update(self, **fields: Any) -> "_Replay":
        return dataclasses.replace(self, record=dataclasses.replace(self.record, **fields))

    def evaluate(self, x: Array, wanted: Any = True, **_: Any) -> tuple[Ledger, Points]:
        known = self.given.trials if len(x) == 1 else self.given.probes
        assert known is not None
        same = known.has_fun & ((known.x == x[None]) | jnp.isnan(x)[None]).all(-1)
        found = rows(known, (same.argmax(0), np.arange(len(x))))
        wanted = jnp.broadcast_to(wanted & self.running, len(x))
        lacks = wanted & ~same.any(0)
        # What follows a stop is thrown away. No line search goes on after so good a point.
        stand_in = jax.tree.map(jnp.zeros_like, found)
        stand_in = stand_in._replace(fun=jnp.full_like(found.fun, -np.inf))
        points = choose(lacks, stand_in, choose(wanted, found, self.model.blank(len(x))))
        request = choose(lacks.any(), _request(x, lacks, len(self.request.x)), self.request)
        replay = dataclasses.replace(self, request=request)
        return replay.stop(Status.INTERRUPTED, lacks.any()), points._replace(x=x)


def serve(
    ledger: Ledger, lanes: Lane, first: Array, count: int, mode: JacobianMode, to_beat: Any
) -> tuple[Ledger, Lane, Array]:
    """Evaluate up to `count` of the points that the lanes wait for, in turn from the `first`.

    The lanes' rows are numbered throughout. Also returns the first one for the next time.
    """
    request, dim = lanes.request, ledger.model.dim
    wanted, width = request.wanted.ravel(), request.wanted.shape[1]
    numbers, total = lax.iota(np.int32, len(wanted)), tally(wanted)
    before = jnp.cumsum(wanted, dtype=np.int32) - 1 - tally(wanted & (numbers < first))
    place = jnp.where(wanted, jnp.where(before < 0, before + total, before), count)
    picked = jnp.zeros(count, np.int32).at[place].set(numbers, mode="drop")

    def is_doubtful(descent: sqp.Descent, point: Points) -> Array:
        test = doubts(ledger, stacked(descent.point), descent.step, descent.merit, True, to_beat)
        return test(as_batch(point))[0]

    def doubtful(points: Points) -> Array:
        return jax.vmap(is_doubtful)(rows(lanes.descent, picked // width), points)

    ledger, points = ledger.evaluate(
        request.x.reshape(-1, dim)[picked],
        np.arange(count, dtype=np.int32) < total,
        doubtful=doubtful if is_exact(ledger.model, mode) else None,
    )
    place = place.reshape(-1, width)
    lanes = jax.vmap(_take)(lanes, rows(points, jnp.minimum(place, count - 1)), place < count)
    return ledger, lanes, picked[-1] + 1


def _take(lane: Lane, points: Points, served: Array) -> Lane:
    request, (trials, probes) = lane.request, lane.given

    def with_new(known: Points, new: Points, mask: Array) -> Points:
        moved = jax.tree.map(lambda old, top: jnp.concatenate([top[None], old[:-1]]), known, new)
        return choose(jnp.broadcast_to(mask[None], known.fun.shape), moved, known)

    trials = with_new(trials, rows(points, slice(1)), served[:1] & request.is_trial)
    if probes is not None:
        probes = with_new(probes, points, served & ~request.is_trial)
    request = request._replace(wanted=request.wanted & ~served)
    return Lane(lane.descent, request, Given(trials, probes))


def advance(ledger: Ledger, lanes: Lane, gauge: Gauge, mode: JacobianMode) -> tuple[Ledger, Lane]:
    """Every solve goes on until it has ended, or waits for a point."""
    zero = jnp.int32(0)
    record = dataclasses.replace(ledger.record, njev=zero, waived=zero)

    def is_ready(lane: Lane) -> Array:
        return lane.is_busy & ~lane.request.wanted.any(-1) & ledger.running

    def iterate(loop: tuple[Lane, Array]) -> tuple[Lane, Array]:
        lane, counts = loop
        replay = _Replay(ledger.task, record, lane.given, lane.request)
        after, descent = sqp.iterate(replay, lane.descent, gauge, mode)
        assert isinstance(after, _Replay)
        counts += jnp.where(after.running, jnp.stack([after.record.njev, after.record.waived]), 0)
        return Lane(choose(after.running, descent, lane.descent), after.request, lane.given), counts

    def run(lane: Lane) -> tuple[Lane, Array]:
        first = lane, jnp.zeros(2, np.int32)
        return lax.while_loop(lambda loop: is_ready(loop[0]), iterate, first)

    def visit(i: Array, loop: tuple[Lane, Array]) -> tuple[Lane, Array]:
        return with_row(loop, i, run(row(loop[0], i)))

    if on_cpu():  # where a loop skips the lanes that wait, and the branches that are not taken
        none = jnp.zeros((len(lanes.is_busy), 2), np.int32)
        lanes, counts = for_each(is_ready(lanes), visit, (lanes, none))
    else:
        lanes, counts = jax.vmap(run)(lanes)
    (njev, waived), old = counts.sum(0, dtype=np.int32), ledger.record
    waived = jnp.minimum(waived, np.iinfo(np.int32).max - ledger.budget - old.waived)
    return ledger.update(njev=old.njev + njev, waived=old.waived + waived), lanes
