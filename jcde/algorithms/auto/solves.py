"""The scheduler's local solves: launching them, answering them, and weighing how they end.

With a `batch_size`, the solves of multistart and basin hopping run side by side in a batch. They
pause while evolution has its share, and all end before the check.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.auto import constants as const
from jcde.algorithms.auto import stopping
from jcde.algorithms.auto.findings import Findings, Purpose, none_yet, to_beat, weigh
from jcde.algorithms.auto.integer import relaxation
from jcde.algorithms.auto.phase import Context, PhaseId, Proposal
from jcde.algorithms.auto.sample import Sample
from jcde.algorithms.auto.settings import Settings
from jcde.ledger import Ledger, tally
from jcde.local import batched, optima
from jcde.local import exchange as single
from jcde.local.options import Options
from jcde.local.scaling import Scaling, length_of, noiseless
from jcde.local.state import (
    LONE_SOLVE_PATIENCE,
    Node,
    SQPState,
    Start,
    begin,
    most_iterations,
    within,
)
from jcde.model.model import Model
from jcde.operators.jacobian import is_exact
from jcde.points import first_index, for_each, row, with_row


class Solves(NamedTuple):
    """See `Context`. `batch_purposes` has the purpose of each solve in the `batch`."""

    current: SQPState
    purpose: Array
    findings: Findings
    cost: Array
    batch: batched.Batch | None
    batch_purposes: Array | None


class Launch(NamedTuple):
    """A proposal's solve, in the one form that all phases share."""

    is_due: Array
    start: Start
    purpose: Array


def can_relax(model: Model) -> bool:
    return model.has_integers and not model.black_box


def options(settings: Settings, model: Model) -> Options:
    """Auto takes no exact Hessians, whose compiling would delay every first answer."""
    return Options.of(model, settings.jacobian)


def no_launch(model: Model) -> Launch:
    none, zeros, no = jnp.zeros(model.dim, bool), jnp.zeros(model.dim, model.dtype), jnp.bool(False)
    node = Node(none, zeros, zeros) if can_relax(model) else None
    return Launch(no, Start(zeros, zeros[0], no, none, zeros, node), jnp.int32(Purpose.OTHER))


def init(settings: Settings, ledger: Ledger, sample: Sample) -> tuple[Ledger, Solves]:
    model, none = ledger.model, no_launch(ledger.model)
    current = begin(model, noiseless(model, sample.unit), none.start).ended()
    findings = none_yet(ledger, sample)
    solves = Solves(current, none.purpose, findings, jnp.int32(0), None, None)
    if settings.width > 1:
        batch = batched.idle(current._replace(node=None), settings.width)
        solves = solves._replace(batch=batch, batch_purposes=jnp.zeros(settings.width, np.int32))
    ledger = single.with_counters(ledger, options(settings, model))
    return ledger.count(rounds=0), solves


def begun(ledger: Ledger, solves: Solves) -> Array:
    ended = ledger.record.stats["local_solves"]
    return ended if solves.batch is None else ended + tally(solves.batch.solves.is_busy)


def launch_of(context: Context, proposal: Proposal) -> Launch:
    model, start = context.model, proposal.start
    assert start is not None
    node, scale = start.node or no_launch(model).start.node, start.scale
    if scale is None:
        scale = length_of(within(model, start.node), context.sample.unit, jnp.abs(start.x))
    radius, unconstrained = jnp.asarray(start.radius, model.dtype), jnp.bool(start.unconstrained)
    held = jnp.broadcast_to(start.held, (model.dim,))
    start = Start(start.x, radius, unconstrained, held, scale, node)
    return Launch(jnp.bool(proposal.solves), start, jnp.int32(proposal.purpose))


def launched(
    context: Context, solves: Solves, scaling: Scaling, launch: Launch, turn: Array
) -> Solves:
    """The state with the solve that a phase has proposed, if any."""
    model, ledger = context.model, context.ledger

    def with_new_solve() -> Solves:
        iterations = most_iterations(model.size) if context.settings.uses("local_solves") else 1
        # To list the optima, solves must finish even where they cannot win.
        incumbent = np.inf if ledger.task.optima else ledger.incumbent
        # The user's start may lie at the head of a long valley that no other solve finds.
        is_patient = context.begins_at_x0 & ledger.task.open_ended
        is_patient &= launch.purpose == np.int32(Purpose.MULTISTART)
        incumbent = jnp.where(is_patient, np.inf, incumbent)
        iterations *= jnp.where(is_patient, np.int32(LONE_SOLVE_PATIENCE), 1)
        if launch.start.node is not None:
            incumbent = jnp.where(launch.start.node.fractional.any(), ledger.incumbent, incumbent)
        new = begin(model, scaling, launch.start, incumbent, iterations)
        alone = solves._replace(current=new, purpose=launch.purpose)
        if solves.batch is None:
            return alone
        place = first_index(~solves.batch.solves.is_busy)
        states, purposes = with_row(
            (solves.batch.solves, solves.batch_purposes),
            place,
            (new._replace(node=None), launch.purpose),
        )
        joined = solves._replace(
            batch=solves.batch._replace(solves=states), batch_purposes=purposes
        )
        joins = (turn == np.int32(PhaseId.MULTISTART)) | (turn == np.int32(PhaseId.BASIN_HOPPING))
        return lax.cond(joins, lambda: joined, lambda: alone)

    return lax.cond(launch.is_due, with_new_solve, lambda: solves)


def exchange(context: Context, solves: Solves, scaling: Scaling) -> tuple[Ledger, Solves]:
    """One answer for the current solve."""
    settings, before = context.settings, context.ledger.cost
    threshold = to_beat(context.ledger, solves.findings, is_exact(context.model, settings.jacobian))
    ledger, solve = single.exchange(
        context.ledger, solves.current, scaling, options(settings, context.model), threshold
    )
    if not context.model.has_integers:
        is_start = solves.purpose == np.int32(Purpose.MULTISTART)
        solve = optima.joined(context.model, solves.findings.optima, solve, is_start)
    spent, ends = ledger.cost - before, ~solve.is_busy
    if solve.node is not None:
        is_relaxation = solve.node.fractional.any()
        solve = solve.ended(is_relaxation & relaxation.is_near_its_end(context.model, solve))
        # Counted in full, the trees would use up basin hopping's half of a later round.
        spent, ends = spent >> is_relaxation.astype(np.int32), ends & ~is_relaxation
    ledger, findings = lax.cond(
        ends,
        lambda: _weighed(context, ledger, solves.findings, solve, solves.purpose, scaling),
        lambda: (ledger, solves.findings),
    )
    return ledger, solves._replace(current=solve, findings=findings, cost=solves.cost + spent)


def exchange_batch(context: Context, solves: Solves, scaling: Scaling) -> tuple[Ledger, Solves]:
    """One answer for the solves in the batch."""
    settings, old, found = context.settings, solves.batch, solves.findings
    purposes = solves.batch_purposes
    assert old is not None and purposes is not None
    if not context.ledger.task.optima:
        # One at a time, each solve would have begun with the earlier ones' results to beat.
        known = jnp.minimum(
            old.solves.incumbent, jnp.where(found.violation == 0, found.fun, np.inf)
        )
        old = old._replace(solves=old.solves._replace(incumbent=known))
    threshold = to_beat(context.ledger, found, is_exact(context.model, settings.jacobian))
    ledger, new = batched.exchange(
        context.ledger, old, scaling, options(settings, context.model), threshold
    )

    if not context.model.has_integers:
        join = jax.vmap(functools.partial(optima.joined, context.model, found.optima))
        are_starts = purposes == np.int32(Purpose.MULTISTART)
        new = new._replace(solves=join(new.solves, are_starts))

    def take_in(i: Array, loop: tuple[Ledger, Findings]) -> tuple[Ledger, Findings]:
        return _weighed(context, *loop, *row((new.solves, purposes), i), scaling)

    ledger, found = for_each(old.solves.is_busy & ~new.solves.is_busy, take_in, (ledger, found))
    cost = solves.cost + (ledger.cost - context.ledger.cost)
    return ledger, solves._replace(batch=new, findings=found, cost=cost)


def _weighed(
    context: Context,
    ledger: Ledger,
    old: Findings,
    solve: SQPState,
    purpose: Array,
    scaling: Scaling,
) -> tuple[Ledger, Findings]:
    ledger = ledger.count(local_solves=1, rounds=purpose == np.int32(Purpose.ENDS_ROUND))
    found = weigh(ledger, old, solve, purpose, context.sample, scaling)
    rule = stopping.rule_met(context.settings, ledger, found, context.sample, context.verdict)
    return ledger, found._replace(rule=jnp.where(ledger.task.open_ended, rule, 0))


def batch_goes_first(context: Context, solves: Solves, turn: Array) -> Array:
    """Whether the batch of solves takes the turn of the phase that is due."""
    assert solves.batch is not None
    model, width = context.model, context.settings.width
    per_step = 1 if is_exact(model, context.settings.jacobian) else 1 + tally(model.continuous)
    typical = per_step * (const.TYPICAL_STEPS + const.TYPICAL_STEPS_PER_VARIABLE * model.size)
    # So many solves fill a batch, or fewer if the budget would not let so many end.
    affordable = context.ledger.remaining // (const.BATCHED_PARTS * typical)
    most = jnp.clip(jnp.minimum(-(-const.PROBE_SURPLUS * width // per_step), affordable), 1, width)

    busy, found = tally(solves.batch.solves.is_busy), solves.findings
    needed = stopping.successes_needed(context.settings, context.ledger, found)
    has_enough = (found.successes + busy >= needed) & (context.solves_begun >= most) & (busy > 0)
    waits = {
        PhaseId.MULTISTART: (busy >= most) | has_enough,
        PhaseId.BASIN_HOPPING: busy >= most,
        PhaseId.CHECK: busy > 0,
    }
    return ((turn == np.array(list(waits), np.int32)) & jnp.array(list(waits.values()))).any()
