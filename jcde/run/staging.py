"""A program as a JAX function: with its model in it, or as generated code beside its model."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.custom_batching import sequential_vmap

from jcde.algorithms.protocol import Algorithm
from jcde.backend.fusion import fused
from jcde.backend.native import foreign, storage
from jcde.backend.native.program import Program, is_usable
from jcde.backend.portable import portable
from jcde.backend.precision import full_precision
from jcde.backend.promotion import standard_promotion
from jcde.backend.tracing import on_cpu
from jcde.ledger import Task
from jcde.model.requests import REQUESTS
from jcde.run import programs

_PLAIN = bool | int | float | str | None


class ToTheEnd(NamedTuple):
    """A whole run, which takes the arguments of `start` and gives what this program does."""

    finish: Callable


def name_of(thing: Any) -> Any:
    """Text for jcde's own functions, and its dataclasses with plain settings; else the thing."""
    if not thing.__module__.startswith("jcde."):
        return thing
    if not dataclasses.is_dataclass(thing):
        return f"{thing.__module__}.{thing.__name__}"
    values = [getattr(thing, field.name) for field in dataclasses.fields(thing) if field.compare]
    is_plain = all(isinstance(value, _PLAIN) for value in values)
    return f"{type(thing).__name__}{values}" if is_plain else thing


def identity_of(*parts: Any) -> Any:
    """Text, which holds in any process, if all the parts are."""
    return " ".join(parts) if all(isinstance(part, str) for part in parts) else parts


def generated(program: Callable, algorithm: Algorithm, task: Task, *arguments: Any) -> Program:
    identity = identity_of(
        name_of(program),
        name_of(algorithm),
        f"{task.optima, task.watches_nans}",
        task.model.identity,
    )
    if not isinstance(identity, str):  # a user's state may have any structure
        identity = identity, jax.tree.structure(arguments)
    function = standard_promotion()(functools.partial(program, algorithm))
    return storage.program(function, (task, *arguments), identity)


@dataclasses.dataclass(frozen=True)
class Staged:
    """A function of `(shared, task, *arguments)`. Equal ones share what is compiled.

    Attributes:
        answer: `answer(shared, request)`, if the task's model asks for its values.
        is_mapped: Whether the last argument has a row for each of several runs.
    """

    program: Callable | ToTheEnd
    algorithm: Algorithm
    answer: Callable | None
    is_mapped: bool = False

    @standard_promotion()
    def __call__(self, *arguments: Any) -> Any:
        """Inside any transformation, and for any device."""
        one = functools.partial(self._run, self._by_xla)
        if self.answer is not None and on_cpu() and is_usable():
            used: list[Program] = []
            here = functools.partial(self._run, functools.partial(self._beside_xla, used))
            one = sequential_vmap(portable(here, lambda: list(map(foreign.register, used)), one))
        return self._mapped(one, *arguments)

    @standard_promotion()
    def here(self, used: list[Program], *arguments: Any) -> Any:
        """For this process's CPU, once the generated programs in `used` are registered."""
        if self.answer is None:
            return self(*arguments)
        one = functools.partial(self._run, functools.partial(self._beside_xla, used))
        return self._mapped(sequential_vmap(one) if self.is_mapped else one, *arguments)

    def _mapped(self, one: Callable, *arguments: Any) -> Any:
        if not self.is_mapped:
            return one(*arguments)
        return jax.vmap(functools.partial(one, *arguments[:-1]))(arguments[-1])

    def _run(self, stage: Callable, shared: Any, task: Task, *arguments: Any) -> Any:
        if not isinstance(self.program, ToTheEnd):
            return stage(self.program, shared, task, *arguments)
        state = stage(programs.start, shared, task, *arguments)
        state = stage(programs.advance, shared, task, programs.TO_THE_END, state)
        return stage(self.program.finish, shared, task, state)

    def _beside_xla(
        self, used: list[Program], program: Callable, shared: Any, *arguments: Any
    ) -> Any:
        def answer(shared: Any, name: str, *operands: Any) -> Any:
            assert self.answer is not None
            return self.answer(shared, REQUESTS[name](*operands))

        used.append(generated(program, self.algorithm, *arguments))
        return foreign.call(used[-1], answer, shared, *arguments)

    def _by_xla(self, program: Callable, shared: Any, task: Task, *arguments: Any) -> Any:
        def together(shared: Any, task: Task, *arguments: Any) -> Any:
            if (answer := self.answer) is not None:
                model = dataclasses.replace(task.model, ask=lambda it, _: answer(shared, it))  # type: ignore[call-arg]
                task = dataclasses.replace(task, model=model)
            with full_precision():
                return program(self.algorithm, task, *arguments)

        return fused(together)(shared, task, *arguments)
