"""The programs of every solve: start a run, advance it, and read its result."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.protocol import Algorithm
from jcde.backend.fusion import fused
from jcde.backend.keys import generation_key, run_seed
from jcde.backend.precision import full_precision
from jcde.backend.promotion import standard_promotion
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


def _one_kernel(program: Callable) -> Callable:
    @functools.wraps(program)
    @standard_promotion()
    def call(algorithm: Algorithm, task: Task, *arguments: Any) -> Any:
        def precise(*arguments: Any) -> Any:
            with full_precision():  # around `fused` it would reach the model, as runs are batched
                return program(algorithm, *arguments)

        return fused(precise, calls_out=task.model.black_box)(task, *arguments)

    return call


@_one_kernel
def start(algorithm: Algorithm, task: Task, words: Array, x0: Array, run: Array) -> State:
    seed, ledger, model = run_seed(words, run), Ledger.open(task), task.model
    seeds = model.blank(0)
    if len(x0):
        inside = jnp.fmin(jnp.fmax(x0, model.lower[None]), model.upper[None])
        # Tied to the run, or XLA would call a black box once for all runs that are charged.
        inside, seed = lax.optimization_barrier((inside, seed))
        ledger, seeds = ledger.evaluate(inside)
        seeds = rows(seeds, best_first(seeds)) if len(x0) > 1 else seeds
    ledger, search = algorithm.init(generation_key(seed, 0), ledger, seeds)
    return State(seed, ledger.record, search)


@standard_promotion()
def blank(algorithm: Algorithm, task: Task) -> State:
    """The state of a run that was stopped before its first evaluation."""
    seed, ledger = jnp.zeros(2, np.uint32), Ledger.open(task).stop(Status.INTERRUPTED)
    ledger, search = algorithm.init(generation_key(seed, 0), ledger, task.model.blank(0))
    return State(seed, ledger.record, search)


@standard_promotion()
def generations(
    step: Callable, task: Task, goes_on: Callable[[State], Array], state: State
) -> State:
    """An algorithm's `step`, each time with a new key, for as long as `goes_on`."""

    def generation(state: State) -> State:
        ledger = Ledger(task, state.record).update(generation=state.record.generation + 1)
        ledger, search = step(generation_key(state.seed, ledger.generation), ledger, state.search)
        return State(state.seed, ledger.record, search)

    return lax.while_loop(goes_on, generation, state)


@_one_kernel
def advance(algorithm: Algorithm, task: Task, count: Array, state: State) -> State:
    """Go on for so many generations, or until the run stops."""
    first = state.record.generation

    def goes_on(state: State) -> Array:
        return Ledger(task, state.record).running & (state.record.generation - first < count)

    return generations(algorithm.step, task, goes_on, state)


@_one_kernel
def finish(algorithm: Algorithm, task: Task, state: State) -> Result:
    ledger = Ledger(task, state.record)
    if hasattr(algorithm, "multipliers"):
        return Result.of(ledger, algorithm.multipliers(ledger, state.search))
    return Result.of(ledger, estimate_multipliers(task.model, ledger.best))
