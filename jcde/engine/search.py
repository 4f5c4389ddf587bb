"""A search that is ready to run. The engine knows a problem in no other form."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jcde.algorithms.protocol import Algorithm
from jcde.backend.callbacks import Desk, serve
from jcde.backend.executables import Executable, executable
from jcde.backend.machine_code import from_bare, to_bare
from jcde.backend.meshes import beside, on_each_device
from jcde.backend.tracing import in_transformation, on_cpu, on_the_same_device
from jcde.evaluation.host import Host
from jcde.evaluation.model import Model
from jcde.evaluation.remote import RemoteModel
from jcde.ledger import Task
from jcde.result import Result, in_user_terms

_PLAIN = bool | int | float | str | None


@functools.partial(jax.jit, static_argnums=(0, 1))
def jitted(program: Callable, algorithm: Algorithm, *arguments: Any) -> Any:
    return on_each_device(functools.partial(program, algorithm))(*arguments)


@dataclasses.dataclass(eq=False)
class Search:
    """An algorithm and its task.

    Attributes:
        model: The task's model, but with the tangents that the derivatives of the answer need.
        host: What evaluates a black box.
        data: The arrays in the user's `args`, by which a checkpoint knows its problem.
        was_stopped: Whether Ctrl-C came while a program was being answered.
    """

    algorithm: Algorithm
    task: Task
    model: Model
    host: Host | None
    data: list[Any]
    was_stopped: bool = False

    @property
    def max_evals(self) -> int:
        return int(self.task.marks[-1])

    def runs_here(self, *arguments: Any) -> bool:
        """Whether a call with these arguments would run at once, on the first CPU alone."""
        if not on_cpu() or in_transformation((self.task, self.model, arguments)):
            return False
        first = jax.local_devices()[0]
        arrays = [
            leaf for leaf in jax.tree.leaves((self.task, arguments)) if isinstance(leaf, jax.Array)
        ]
        placed = (
            first.platform != "cpu"
            or jax.default_device.value not in (None, first, "cpu")
            or not jax.sharding.get_abstract_mesh().empty
        )
        return not placed and all(array.devices() == {first} for array in arrays)

    def call(self, program: Callable, *arguments: Any) -> Any:
        """`program(algorithm, task, *arguments)`, with the host answering for a black box."""
        if in_transformation((self.task, arguments)):
            return jitted(program, self.algorithm, self.task, *arguments)
        run: Callable = functools.partial(jitted, program, self.algorithm)
        here = self.runs_here(*arguments) and getattr(program, "mesh", None) is None
        if self.host is None:
            if here:
                return self.compiled(program, arguments).wait()(self.task, *arguments)
            with beside((self.task, arguments)):
                return run(self.task, *arguments)
        task, place = _with_ticket(self.task, np.int32(0)), to_bare if here else jax.device_put
        run = self.compiled(program, arguments).wait() if here else on_the_same_device(run)
        task, arguments = place((task, arguments))
        output = self.serve(lambda task: run(task, *arguments), task, self.host, place)
        return from_bare(output) if here else output

    def compiled(self, program: Callable, arguments: tuple) -> Executable:
        """The program as a function of the task and the arguments, if the search `runs_here`."""
        task = self.task if self.host is None else _with_ticket(self.task, np.int32(0))
        parts = _name(program), _name(self.algorithm), task.model.identity
        is_text = all(isinstance(part, str) for part in parts)
        return executable(
            functools.partial(program, self.algorithm),
            (task, *arguments),
            purpose="the search" if self.host else "the search with the model in it",
            identity=" ".join(map(str, parts))
            if is_text
            else (parts, jax.tree.structure(arguments)),
            bare=self.host is not None,
        )

    def serve(
        self, program: Callable[[Task], Any], task: Task, desk: Desk, place: Callable = to_bare
    ) -> Any:
        """`program(task)`, while the desk answers its model. After Ctrl-C it still returns."""
        output, error = serve(
            lambda ticket: program(_with_ticket(task, place(ticket))),
            desk,
            in_this_thread=self.host is not None,
        )
        if error is not None and not isinstance(error, KeyboardInterrupt):
            raise error
        self.was_stopped |= error is not None
        return output

    def present(self, result: Result) -> Result:
        """What `programs.finish` gave, as the user gets it."""
        result = in_user_terms(result, self.model)
        error = None if self.host is None else self.host.journal.first_error
        return result if error is None else dataclasses.replace(result, first_error=error)

    def raise_if_interrupted(self) -> None:
        """Pass on a Ctrl-C that came while a program was being answered."""
        if self.was_stopped:
            self.was_stopped = False
            raise KeyboardInterrupt


def _with_ticket(task: Task, ticket: Any) -> Task:
    assert isinstance(task.model, RemoteModel)
    return dataclasses.replace(task, model=task.model.through(ticket))


def _name(thing: Any) -> Any:
    """Text for jcde's own functions, and its dataclasses with plain settings; else the thing."""
    if not thing.__module__.startswith("jcde."):
        return thing
    if not dataclasses.is_dataclass(thing):
        return f"{thing.__module__}.{thing.__name__}"
    values = [getattr(thing, field.name) for field in dataclasses.fields(thing) if field.compare]
    names = [
        repr(v) if isinstance(v, _PLAIN) else _name(v) if _is_program(v) else v for v in values
    ]
    if not all(isinstance(name, str) for name in names):
        return thing
    return f"{type(thing).__name__}({', '.join(map(str, names))})"


def _is_program(value: Any) -> bool:
    return getattr(value, "__module__", None) == "jcde.engine.programs"
