"""The three compiled programs of every solve: start a run, advance it, and read its result."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.protocol import Algorithm
from jcde.backend.fusion import fused
from jcde.backend.keys import generation_key, run_seed
from jcde.ledger import Ledger, Record, Status, Task
from jcde.local.multipliers import estimate_multipliers
from jcde.operators.ranking import best_first
from jcde.points import rows
from jcde.result import Result


class State(NamedTuple):
    """Everything that one run carries from a generation to the next. It holds only arrays."""

    seed: Array
    record: Record
    search: Any  # the algorithm's own state


@functools.partial(jax.jit, static_argnums=0)
def start(algorithm: Algorithm, task: Task, words: Array, x0: Array, run: Array) -> State:
    @fused
    def program(task: Task, words: Array, x0: Array, run: Array) -> State:
        seed, ledger, model = run_seed(words, run), Ledger.open(task), task.model
        seeds = model.blank(0)
        if len(x0):
            inside = jnp.fmin(jnp.fmax(x0, model.lower), model.upper)
            # Tied to the run, or XLA would call a black box once for all runs that are charged.
            inside, seed = lax.optimization_barrier((inside, seed))
            ledger, seeds = ledger.evaluate(inside)
            seeds = rows(seeds, best_first(seeds)) if len(x0) > 1 else seeds
        ledger, search = algorithm.init(generation_key(seed, 0), ledger, seeds)
        return State(seed, ledger.record, search)

    return program(task, words, x0, run)


@functools.partial(jax.jit, static_argnums=0)
def blank(algorithm: Algorithm, task: Task) -> State:
    """The state of a run that was stopped before its first evaluation."""
    seed, ledger = jnp.zeros(2, np.uint32), Ledger.open(task).stop(Status.INTERRUPTED)
    ledger, search = algorithm.init(generation_key(seed, 0), ledger, task.model.blank(0))
    return State(seed, ledger.record, search)


@functools.partial(jax.jit, static_argnums=0)
def advance(algorithm: Algorithm, task: Task, generations: Array, state: State) -> State:
    """Go on for so many generations, or until the run stops."""

    @fused
    def program(task: Task, generations: Array, state: State) -> State:
        first = state.record.generation

        def goes_on(state: State) -> Array:
            return Ledger(task, state.record).running & (
                state.record.generation - first < generations
            )

        def generation(state: State) -> State:
            ledger = Ledger(task, state.record).update(generation=state.record.generation + 1)
            key = generation_key(state.seed, ledger.generation)
            ledger, search = algorithm.step(key, ledger, state.search)
            return State(state.seed, ledger.record, search)

        return lax.while_loop(goes_on, generation, state)

    return program(task, generations, state)


@functools.partial(jax.jit, static_argnums=0)
def finish(algorithm: Algorithm, task: Task, state: State) -> Result:
    @fused
    def program(task: Task, state: State) -> Result:
        ledger = Ledger(task, state.record)
        if hasattr(algorithm, "multipliers"):
            return Result.of(ledger, algorithm.multipliers(ledger, state.search))
        return Result.of(ledger, estimate_multipliers(task.model, ledger.best))

    return program(task, state)


TO_THE_END = np.int32(np.iinfo(np.int32).max)
