"""The check, which alone says CONVERGED. It also follows each round, and a suspect multistart.

Attempts can agree because they share a fault: a box far wider than the answer, or a plateau. So
the check probes the best point at other orders of magnitude, first as a whole and then in each
variable that f seemed to ignore. Then it solves from there, with each variable measured by its own
size.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto import constants as const
from jcde.algorithms.auto import coordinate_moves, findings
from jcde.algorithms.auto.coordinate_moves import DECADE_BATCHES
from jcde.algorithms.auto.phase import Context, Proposal
from jcde.algorithms.auto.settings import Settings
from jcde.ledger import Ledger
from jcde.local.scaling import SPAN, length_of, origin
from jcde.local.state import Start
from jcde.operators.sampling import uniform
from jcde.points import Points, choose, first_index
from jcde.status import Reason, Status

_IDLE, _PROBING, _SOLVING = map(np.int32, range(3))


class Check(NamedTuple):
    """A check under way.

    Attributes:
        stage: Idle, probing, or waiting for its solve.
        todo: The variables still to probe.
        variable: The mask of the one that is being probed.
        batches: How many it has proposed.
        fun: The best f when it began.
        rounds: The rounds at the last check, or -1.
        repeats: The checks since then.
    """

    stage: Array
    todo: Array
    variable: Array
    batches: Array
    fun: Array
    rounds: Array
    repeats: Array


def init(settings: Settings, ledger: Ledger, sampled: Points) -> Check:
    none, zero = jnp.zeros(ledger.model.dim, bool), jnp.int32(0)
    return Check(zero, none, none, zero, ledger.best.fun, jnp.int32(-1), zero)


def is_due(context: Context, own: Check) -> Array:
    found, sample = context.findings, context.sample
    # A multistart that found several basins in an ordinary box is better followed by evolution.
    agreed = (found.distinct <= 1) & (found.successes == found.starts) & ~found.needs_evolution
    suspect = agreed | sample.has_plateau | (sample.unit > 0).any() | (sample.salt != 0)
    is_new = (own.rounds != context.rounds) & ((context.rounds > 0) | suspect)
    return (own.stage != _IDLE) | found.enough | is_new


def propose(key: Array, context: Context, own: Check) -> tuple[Check, Proposal]:
    """A batch of probes; after the last, the solve; and after that, the verdict."""
    model, ledger, x, unit = (
        context.model,
        context.ledger,
        context.ledger.best.x,
        context.sample.unit,
    )
    judges = own.stage == _SOLVING
    is_open = context.verdict is not None and context.verdict.is_open
    status = jnp.where(is_open, Status.STALLED, Status.CONVERGED)
    status = jnp.where(judges & _is_settled(context, own), status, Status.RUNNING)
    fresh = own._replace(
        todo=context.findings.loose & (model.lower < model.upper),
        batches=jnp.int32(0),
        fun=ledger.best.fun,
        rounds=context.rounds,
        repeats=jnp.where(own.rounds == context.rounds, own.repeats + 1, 0),
    )
    own = choose(own.stage == _IDLE, fresh, own)
    goes_on = own.todo.any() & (own.batches <= const.CHECKED_VARIABLES * DECADE_BATCHES)
    goes_on &= ledger.remaining > ledger.budget // const.CHECK_PARTS
    as_a_whole, batch = own.batches == 0, (own.batches - 1) % DECADE_BATCHES
    probes = ~judges & (as_a_whole | goes_on)

    draws = uniform(key, (1 + model.dim,))
    draw, order = draws[0].astype(model.dtype), jnp.where(own.todo, draws[1:], 1)
    picked = np.arange(model.dim, dtype=np.int32) == first_index(order == order.min())
    variable, length = (
        jnp.where(batch == 0, picked, own.variable),
        length_of(model, unit, jnp.abs(x)),
    )
    # Only a wide range has room for greater orders of magnitude.
    most, zero = jnp.where((unit > 0).any(), const.OUTWARD, 1).astype(x.dtype), origin(model)
    factors = coordinate_moves.log_spaced(model, jnp.asarray(const.INWARD, x.dtype), most, draw)
    points = jnp.where(
        as_a_whole,
        coordinate_moves.inside(model, zero[None] + factors * (x - zero)[None]),
        coordinate_moves.over_decades(model, x, variable, length, batch, draw),
    )
    scale = jnp.where(x == 0, length, jnp.minimum(length, SPAN * jnp.abs(x)))
    own = own._replace(
        stage=jnp.where(judges, _IDLE, jnp.where(probes, _PROBING, _SOLVING)),
        todo=own.todo & ~(variable & (batch == DECADE_BATCHES - 1) & ~as_a_whole),
        variable=variable,
        batches=own.batches + 1,
    )
    return own, Proposal(
        points,
        probes & (points != x[None]).any(1),
        start=Start(x, const.CHECK_RADIUS, scale=scale),
        solves=~judges & ~probes,
        purpose=findings.Purpose.CHECK,
        status=status,
        reason=jnp.where(is_open, np.int32(Reason.TREE_STAYS_OPEN), context.findings.rule),
    )


def _is_settled(context: Context, own: Check) -> Array:
    """Whether the attempts still agree, and the check has left nothing to gain nearby."""
    gains = findings.is_gain(own.fun, context.ledger, context.findings)
    cut_short = (context.solve.iterations_left <= 0) & context.model.continuous.any()
    cut_short &= context.settings.uses("local_solves")
    return context.findings.enough & ~(gains & (cut_short | (own.repeats < const.CHECK_REPEATS)))
