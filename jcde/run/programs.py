"""The programs of every solve: start a run, advance it, and read its result.

Each is a JAX function of the algorithm, the task and some arrays. `drivers` compiles and calls it.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.auto import Auto
from jcde.algorithms.protocol import Algorithm
from jcde.algorithms.with_local_solves import WithLocalSolves
from jcde.backend.keys import generation_key, run_seed
from jcde.ledger import Ledger, Record, Task
from jcde.local.multipliers import estimate_multipliers
from jcde.model.model import Model
from jcde.operators.ranking import best_first
from jcde.points import Points, rows
from jcde.result import Result
from jcde.status import Status

TO_THE_END = np.int32(np.iinfo(np.int32).max)


class State(NamedTuple):
    """Everything that one run carries from a generation to the next. It holds only arrays."""

    seed: Array
    record: Record
    search: Any  # the algorithm's own state


def _opened(algorithm: Algorithm, task: Task) -> Ledger:
    return Ledger.open(task, has_solves=isinstance(algorithm, WithLocalSolves))


def _order(algorithm: Algorithm, model: Model, seeds: Points) -> Array:
    """Best first. Auto takes the first for the user's start, so a black box's probe comes last."""
    if not (model.black_box and isinstance(algorithm, Auto)):
        return best_first(seeds)
    given = best_first(jax.tree.map(lambda column: column[1:], seeds))
    return jnp.append(given + 1, 0)


def _started(algorithm: Algorithm, ledger: Ledger, words: Array, x0: Array, run: Array) -> State:
    seed, model = run_seed(words, run), ledger.model
    seeds = model.blank(0)
    if len(x0):
        inside = jnp.fmin(jnp.fmax(x0, model.lower[None]), model.upper[None])
        # Tied to the run, or XLA would call a black box once for all runs that are charged.
        inside, seed = lax.optimization_barrier((inside, seed))
        ledger, seeds = ledger.evaluate(inside)
        seeds = rows(seeds, _order(algorithm, model, seeds)) if len(x0) > 1 else seeds
    ledger = dataclasses.replace(ledger, is_sampling=not isinstance(algorithm, WithLocalSolves))
    ledger, search = algorithm.init(generation_key(seed, 0), ledger, seeds)
    return State(seed, ledger.record, search)


def _stepped(algorithm: Algorithm, task: Task, state: State) -> State:
    ledger = Ledger(task, state.record).update(generation=state.record.generation + 1)
    key = generation_key(state.seed, ledger.generation)
    ledger, search = algorithm.step(key, ledger, state.search)
    return State(state.seed, ledger.record, search)


def start(algorithm: Algorithm, task: Task, words: Array, x0: Array, run: Array) -> State:
    return _started(algorithm, _opened(algorithm, task), words, x0, run)


def blank(algorithm: Algorithm, task: Task) -> State:
    """The state of a run that was stopped before its first evaluation."""
    ledger, words = _opened(algorithm, task).stop(Status.INTERRUPTED), jnp.zeros(2, np.uint32)
    return _started(algorithm, ledger, words, task.model.blank(0).x, words[0])


def charge(algorithm: Algorithm, task: Task, x: Array, record: Record) -> Record:
    """The record with these points evaluated, behind the algorithm's back."""
    return Ledger(task, record).evaluate(x)[0].record


def advance(algorithm: Algorithm, task: Task, count: Array, state: State) -> State:
    """Go on for so many generations, or until the run stops."""
    first = state.record.generation

    def goes_on(state: State) -> Array:
        return Ledger(task, state.record).running & (state.record.generation - first < count)

    return lax.while_loop(goes_on, functools.partial(_stepped, algorithm, task), state)


def finish(algorithm: Algorithm, task: Task, state: State) -> Result:
    ledger = Ledger(task, state.record).closed()
    if isinstance(algorithm, WithLocalSolves):
        kkt, optima = algorithm.findings(ledger, state.search)
        return Result.of(ledger, kkt.multipliers, kkt.optimality, optima)
    if hasattr(algorithm, "multipliers"):
        return Result.of(ledger, algorithm.multipliers(ledger, state.search), np.nan)
    return Result.of(ledger, *estimate_multipliers(task.model, ledger.best))
