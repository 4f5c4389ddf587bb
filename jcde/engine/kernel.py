"""The programs of an algorithm that asks for its values, with no model and no callback in them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jcde.algorithms.asking import Asking
from jcde.backend.packing import Packing
from jcde.backend.tracing import is_traced
from jcde.engine import programs
from jcde.engine.programs import State
from jcde.ledger import Ledger, Record, Task, tally
from jcde.result import Result


class Answer(NamedTuple):
    """What the host has for a request.

    Attributes:
        ahead: The marked points of the `derivatives`, which may be ones that are not asked for yet.
    """

    values: Any
    derivatives: Any
    ahead: Any


def is_early(record: Record, most_evaluations: Any, most_solves: Any) -> Any:
    """Whether the fused program has yet to take over. Known counts compile nothing."""
    counts = record.nfev, record.stats["local_solves"]
    nfev, solves = counts if is_traced(counts) else map(int, counts)
    return (nfev < most_evaluations) & (solves < most_solves)


def request(algorithm: Asking, task: Task, state: State, goes_on: Any = True) -> Array:
    """A table whose first entry is the part that is next, or -1 if the host's loop ends.

    Its other rows are the points to differentiate at and to evaluate, marked in column 0.
    The weights for an exact Hessian follow x.
    """
    ledger = Ledger(task, state.record)
    asked = algorithm.request(ledger, state.search)
    model = dataclasses.replace(task.model, fractional=asked.fractional)
    part = jnp.where(goes_on, algorithm.part_of(state.search), -1)
    marks = part[None], asked.differentiate, ledger.affordable(asked.wanted)
    x = model.rounded(jnp.concatenate([asked.at[:1], asked.at, asked.x]))
    columns = [jnp.concatenate(marks, dtype=model.dtype)[:, None], x]
    if algorithm.options(task.model).hessian == "exact":
        columns.append(jnp.pad(asked.weights, ((1, len(asked.x)), (0, 0))))
    return jnp.concatenate(columns, axis=1)


def exchange(
    algorithm: Asking, task: Task, limits: Array, answer: Answer, state: State, part: int
) -> tuple[State, Array]:
    """The state after this answer, and its `request`.

    The `limits` are the last generation, and the counts at which the fused program takes over.
    """
    model = dataclasses.replace(task.model, answer=answer[:2])  # type: ignore[call-arg]
    answered, step = (
        dataclasses.replace(task, model=model),
        functools.partial(algorithm.exchange, part=part),
    )
    split = 1 + len(answer.ahead)

    def exchange_once(loop: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        is_new = ~algorithm.is_mid_step(loop[0].search)
        state = programs.stepped(step, answered, loop[0], tally(is_new))
        record = state.record
        within = (record.generation < limits[0]) & is_early(record, limits[1], limits[2])
        goes_on = Ledger(task, record).running & (within | algorithm.is_mid_step(state.search))
        asked = request(algorithm, task, state, goes_on)
        is_known = (asked[1:split, 0] == 0) | (asked[1:split] == answer.ahead).all(1)
        return state, asked, (asked[0, 0] == part) & is_known.all() & ~asked[split:, 0].any()

    blank = jnp.zeros((split + len(answer.values), answer.ahead.shape[1]), model.dtype)
    return lax.while_loop(lambda loop: loop[2], exchange_once, (state, blank, jnp.bool(True)))[:2]


def finish(algorithm: Asking, task: Task, state: State) -> Result:
    return programs.result_of(algorithm, task, state)


@dataclasses.dataclass(frozen=True)
class OnPacked:
    """One of these programs as one kernel, which takes its state packed, and returns it so."""

    program: Callable
    packing: Packing = dataclasses.field(compare=False)
    part: int | None = None

    def __call__(self, algorithm: Asking, *arguments: Any) -> Any:
        def packed(*arguments: Any) -> Any:
            state = self.packing.unpack(arguments[-1])
            if self.part is None:
                return self.program(*arguments[:-1], state)
            state, asked = self.program(*arguments[:-1], state, self.part)
            return self.packing.pack(state), asked

        return programs.one_kernel(packed)(algorithm, *arguments)
