"""The programs of every solve: start a run, advance it, and read its result."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.asking import Asking
from jcde.algorithms.protocol import Algorithm
from jcde.backend.fusion import fused
from jcde.backend.keys import generation_key, run_seed
from jcde.backend.precision import full_precision
from jcde.backend.promotion import standard_promotion
from jcde.evaluation.tape import Question, Tape
from jcde.ledger import Ledger, Record, Status, Task
from jcde.local.multipliers import estimate_multipliers
from jcde.operators.ranking import best_first
from jcde.points import rows
from jcde.result import Result

TO_THE_END = np.int32(np.iinfo(np.int32).max)


class State(NamedTuple):
    """Everything that one run carries from a generation to the next. It holds only arrays."""

    seed: Array
    record: Record
    search: Any  # the algorithm's own state


def one_kernel(program: Callable) -> Callable:
    @functools.wraps(program)
    @standard_promotion()
    def call(algorithm: Algorithm, task: Task, *arguments: Any) -> Any:
        def precise(*arguments: Any) -> Any:
            with full_precision():  # around `fused` it would reach the model, as runs are batched
                return program(algorithm, *arguments)

        return fused(precise, calls_out=task.model.black_box)(task, *arguments)

    return call


def _started(algorithm: Algorithm, ledger: Ledger, words: Array, x0: Array, run: Array) -> State:
    seed, model = run_seed(words, run), ledger.model
    seeds = model.blank(0)
    if len(x0):
        inside = jnp.fmin(jnp.fmax(x0, model.lower[None]), model.upper[None])
        # Tied to the run, or XLA would call a black box once for all runs that are charged.
        inside, seed = lax.optimization_barrier((inside, seed))
        ledger, seeds = ledger.evaluate(inside)
        seeds = rows(seeds, best_first(seeds)) if len(x0) > 1 else seeds
    ledger, search = algorithm.init(generation_key(seed, 0), ledger, seeds)
    return State(seed, ledger.record, search)


def stepped(step: Callable, task: Task, state: State, generations: Any = 1) -> State:
    """The state after an algorithm's `step`, which gets the key of its generation."""
    ledger = Ledger(task, state.record).update(generation=state.record.generation + generations)
    ledger, search = step(generation_key(state.seed, ledger.generation), ledger, state.search)
    return State(state.seed, ledger.record, search)


@one_kernel
def start(algorithm: Algorithm, task: Task, words: Array, x0: Array, run: Array) -> State:
    return _started(algorithm, Ledger.open(task), words, x0, run)


@one_kernel
def blank(algorithm: Algorithm, task: Task) -> State:
    """The state of a run that was stopped before its first evaluation."""
    ledger, words = Ledger.open(task).stop(Status.INTERRUPTED), jnp.zeros(2, np.uint32)
    return _started(algorithm, ledger, words, task.model.blank(0).x, words[0])


@one_kernel
def advance(algorithm: Algorithm, task: Task, count: Array, state: State) -> State:
    """Go on for so many generations, or until the run stops."""
    first = state.record.generation

    def goes_on(state: State) -> Array:
        return Ledger(task, state.record).running & (state.record.generation - first < count)

    return lax.while_loop(goes_on, functools.partial(stepped, algorithm.step, task), state)


def _without_tape(state: State) -> tuple[State, Question]:
    assert state.record.tape is not None
    record = dataclasses.replace(state.record, tape=None)
    return state._replace(record=record), state.record.tape.question


@one_kernel
def replay_start(
    algorithm: Algorithm, task: Task, answers: Array, filled: Array, *arguments: Array
) -> tuple[State, Question]:
    """`start` on the answers so far. The state counts only if no question is left."""
    ledger = Ledger.open(task).update(tape=Tape.of(answers, filled, task.model.dim))
    return _without_tape(_started(algorithm, ledger, *arguments))


@one_kernel
def replay_step(
    algorithm: Algorithm, task: Task, answers: Array, filled: Array, state: State
) -> tuple[State, Question]:
    """Likewise for one generation."""
    record = dataclasses.replace(state.record, tape=Tape.of(answers, filled, task.model.dim))
    return _without_tape(stepped(algorithm.step, task, state._replace(record=record)))


def result_of(algorithm: Algorithm, task: Task, state: State) -> Result:
    ledger = Ledger(task, state.record)
    if isinstance(algorithm, Asking):
        kkt, optima = algorithm.findings(ledger, state.search)
        return Result.of(ledger, kkt.multipliers, kkt.optimality, optima)
    if hasattr(algorithm, "multipliers"):
        return Result.of(ledger, algorithm.multipliers(ledger, state.search), np.nan)
    return Result.of(ledger, *estimate_multipliers(task.model, ledger.best))


finish = one_kernel(result_of)
