"""The check, which alone says CONVERGED. It also follows each round, and a suspect opening.

Attempts can agree because they share a fault: a box far wider than the answer, or a plateau. So
the check probes the best point at other orders of magnitude, first as a whole and then in each
variable that f seemed to ignore. Then it solves from there, with each variable measured by its own
size. A run with a budget that starts from `x0` first tries each variable all over its range.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto import evidence, probes
from jcde.algorithms.auto.settings import Settings
from jcde.algorithms.auto.strategy import Shared, most_iterations, to_beat, with_solve
from jcde.ledger import Ledger, Status
from jcde.local.scale import SPAN, length_of
from jcde.local.sqp import Start
from jcde.operators.sampling import uniform
from jcde.points import Points, choose, first_index

_IDLE, _PROBING, _SOLVING = range(3)
_MOST_VARIABLES = 8  # probed in one check; where more are loose, each check picks others
_BUDGET_PARTS = 3  # probes go on only while more than one of them is left
_REPEATS = 3  # checks in a row that may gain too little to matter, as they do without end at a kink
_RADIUS = 1e-3  # a short first step, as the optimum is likely near


class Check(NamedTuple):
    """A check under way.

    Attributes:
        stage: Idle, probing, or waiting for its solve.
        todo: The variables still to probe.
        variable: The mask of the one that is being probed.
        batches: How many it has evaluated.
        lot: Where the probes lie between their decades.
        fun: The best f when it began.
        began: The generation in which its solve began.
        rounds: The rounds at the last check, or -1.
        repeats: The checks since then.
    """

    stage: Array
    todo: Array
    variable: Array
    batches: Array
    lot: Array
    fun: Array
    began: Array
    rounds: Array
    repeats: Array


def init(ledger: Ledger, sampled: Points) -> Check:
    none, zero, fun = jnp.zeros(ledger.model.dim, bool), jnp.int32(0), ledger.best.fun
    return Check(zero, none, none, zero, jnp.zeros_like(fun), fun, zero, jnp.int32(-1), zero)


def is_due(settings: Settings, ledger: Ledger, shared: Shared, own: Check) -> Array:
    rounds, sample = ledger.record.stats["rounds"], shared.sample
    # An opening that found several basins in an ordinary box is better followed by evolution.
    suspect = shared.evidence.unanimous | sample.has_plateau | (shared.gauge.unit > 0).any()
    is_new = (own.rounds != rounds) & ((rounds > 0) | suspect | (sample.salt != 0))
    return (own.stage != _IDLE) | shared.evidence.enough | is_new


def step(
    settings: Settings, key: Array, ledger: Ledger, shared: Shared, own: Check
) -> tuple[Ledger, Shared, Check]:
    """A batch of probes, and after the last the solve; or after that, the verdict."""
    model, rounds = ledger.model, ledger.record.stats["rounds"]
    begins, judges = own.stage == _IDLE, own.stage == _SOLVING
    ledger = ledger.stop(Status.CONVERGED, judges & _is_settled(ledger, shared, own))

    scans = (shared.sample.salt != 0) & ~ledger.task.open_ended & (rounds == 0)
    fresh = own._replace(
        todo=(shared.evidence.loose | scans) & (model.lower < model.upper),
        batches=jnp.int32(0),
        fun=ledger.best.fun,
        rounds=rounds,
        repeats=jnp.where(own.rounds == rounds, own.repeats + 1, 0),
    )
    ledger, own = _probe(settings, key, ledger, shared, choose(begins, fresh, own), scans, ~judges)
    goes_on = own.todo.any() & (scans | (own.batches <= _MOST_VARIABLES * probes.PARTS))
    goes_on &= ledger.remaining > ledger.budget // _BUDGET_PARTS

    x = ledger.best.x
    usual = length_of(model, shared.gauge.unit, jnp.abs(x))
    scale = jnp.where(x == 0, usual, jnp.minimum(usual, SPAN * jnp.abs(x)))
    solving = with_solve(settings, ledger, shared, Start(x, _RADIUS, False, False, scale))
    seen = shared.evidence._replace(loose=shared.evidence.loose & ~judges)
    descent = choose(judges | goes_on, shared.descent, solving.descent)
    stage = jnp.where(judges, _IDLE, jnp.where(goes_on, _PROBING, _SOLVING)).astype(np.int32)
    shared = solving._replace(descent=descent, evidence=seen)
    return ledger, shared, own._replace(stage=stage, began=ledger.generation)


def _probe(
    settings: Settings,
    key: Array,
    ledger: Ledger,
    shared: Shared,
    own: Check,
    scans: Array,
    wanted: Array,
) -> tuple[Ledger, Check]:
    model, x, unit = ledger.model, ledger.best.x, shared.gauge.unit
    part, whole = (own.batches - 1) % probes.PARTS, own.batches == 0
    draws = uniform(key, (1 + model.dim,))
    lots = jnp.where(own.todo, draws[1:], 1)
    picked = np.arange(model.dim, dtype=np.int32) == first_index(lots == lots.min())
    variable = jnp.where(part == 0, picked, own.variable)
    lot = jnp.where(scans & (part > 0) & ~whole, own.lot, draws[0].astype(model.dtype))
    line = jnp.where(
        scans,
        probes.across(model, unit, x, part, lot),
        probes.over_decades(model, x, length_of(model, unit, jnp.abs(x)), part, lot),
    )
    points = jnp.where(
        whole, probes.scaled(model, unit, x, lot), jnp.where(variable[None], line, x[None])
    )
    threshold = to_beat(settings, ledger, shared)
    wanted &= (points != x[None]).any(1)
    ledger, _ = ledger.evaluate(points, wanted, doubtful=lambda new: new.fun > threshold)
    todo = own.todo & ~(variable & (part == probes.PARTS - 1) & ~whole)
    return ledger, own._replace(todo=todo, variable=variable, batches=own.batches + 1, lot=lot)


def _is_settled(ledger: Ledger, shared: Shared, own: Check) -> Array:
    """Whether the attempts still agree, and the check has left nothing to gain nearby."""
    gains = evidence.is_gain(own.fun, ledger, shared.evidence, shared.sample)
    cut_short = ledger.generation - own.began > most_iterations(ledger.model)
    return shared.evidence.enough & ~(gains & (cut_short | (own.repeats < _REPEATS)))
