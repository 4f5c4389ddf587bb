"""The two drivers of a search's programs: a loop in XLA, and a loop in Python."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jcde.algorithms.with_local_solves import WithLocalSolves
from jcde.backend.compiling import waited_for
from jcde.backend.executables import executable
from jcde.backend.meshes import beside, is_bound_to_a_mesh, on_each_device
from jcde.backend.native import foreign
from jcde.backend.native.program import Program
from jcde.blackbox.calls import Waits
from jcde.model.requests import REQUESTS
from jcde.model.traced import TracedModel
from jcde.run import programs
from jcde.run.answers import ByTracedModel
from jcde.run.search import Search
from jcde.run.staging import Staged, generated, identity_of, name_of

_SMALL_BYTES = 4096


@functools.partial(jax.jit, static_argnums=0)
def _jitted(staged: Staged, shared: Any, task: Any, *arguments: Any) -> Any:
    model = task.model if shared is None else shared
    is_bound = isinstance(model, TracedModel) and is_bound_to_a_mesh(model.program.jaxpr)
    return on_each_device(staged, is_bound)(shared, task, *arguments)


def _row(is_mapped: bool, like: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(like.shape[is_mapped:], like.dtype)


def _for_calls(leaf: Any, device: Any) -> Any:
    """For a small array, a copy in each call is quicker than one `device_put`."""
    is_small = isinstance(leaf, np.ndarray | np.generic) and leaf.nbytes <= _SMALL_BYTES
    return leaf if is_small else jax.device_put(leaf, device)


class InXLA:
    """One program of a search of a traced model."""

    def __init__(self, search: Search, program: Any, is_mapped: bool = False) -> None:
        self._task, algorithm, model = search.compiled_task, search.algorithm, search.task.model
        self._shared: Any = None
        answer: Callable | None = None
        if search.is_generated and isinstance(model, TracedModel):
            assert isinstance(algorithm, WithLocalSolves)
            answer = ByTracedModel(search.padding, algorithm.options(model).hessian)
            self._shared = model.general
        self._program, self._staged = program, Staged(program, algorithm, answer, is_mapped)

    must_run_alone = False

    def wait(self) -> None:
        """It compiles within its first call."""

    def __call__(self, *arguments: Any) -> Any:
        """As any function under `jit`, wherever its arguments are."""
        with beside((self._shared, self._task, arguments)):
            return _jitted(self._staged, self._shared, self._task, *arguments)

    def shapes(self, *arguments: Any) -> Any:
        return _jitted.eval_shape(self._staged, self._shared, self._task, *arguments)

    def compiled(self, device: Any, *arguments: Any) -> "Compiled":
        """For one CPU and arguments of these shapes, from the cache if it is there."""
        staged, task, used = self._staged, self._task, list[Program]()
        models = [model.identity for model in (self._shared, task.model) if model is not None]
        names = map(name_of, (staged.program, staged.algorithm))
        identity = identity_of(
            *names, f"{task.optima, task.watches_nans, staged.is_mapped}", *models
        )

        def register() -> None:
            if staged.answer is not None and not used:  # a stored program was never traced
                own = jax.tree.map(functools.partial(_row, staged.is_mapped), arguments[-1])
                used.append(generated(self._program, staged.algorithm, task, *arguments[:-1], own))
            for program in used:
                foreign.register(program)

        program = executable(
            functools.partial(staged.here, used),
            (self._shared, task, *arguments),
            device,
            purpose="the search with the model in it" if staged.answer is None else "the model",
            identity=identity
            if isinstance(identity, str)
            else (identity, jax.tree.structure(arguments)),
            prepare=register,
        )
        shared = jax.tree.leaves((self._shared, task))
        return Compiled(program, [_for_calls(leaf, device) for leaf in shared])


class Compiled:
    """An executable, with the arguments that all its calls share."""

    def __init__(self, program: Any, shared: list[Any]) -> None:
        self._program, self._shared, self.shapes = program, shared, program.shapes

    @property
    def must_run_alone(self) -> bool:
        return self._program.must_run_alone

    def wait(self) -> None:
        self._program.wait()

    def __call__(self, *arguments: Any) -> Any:
        return self._program(self._shared, *arguments)


class InPython:
    """One generated program of a search, for arguments of the given shapes."""

    def __init__(self, search: Search, program: Callable, *arguments: Any) -> None:
        self._task = jax.device_get(search.compiled_task)
        self._program = generated(program, search.algorithm, self._task, *arguments)
        self.shapes = self._program.shapes

    def wait(self) -> None:
        waited_for(self._program.objects, "the search")

    def run(self, answer: Callable | None, *arguments: Any) -> Waits[Any]:
        """The program's output. `answer` is a `ByBlackBox` for this run, or a `ByDevice`."""
        requests = self._program.run(self._task, *arguments)
        while True:
            try:
                name, operands, results = next(requests)
            except StopIteration as end:
                return end.value
            assert answer is not None
            arrays = yield from answer(REQUESTS[name](*operands))
            for result, array in zip(results, arrays, strict=True):
                result[...] = array


def state_shapes(search: Search, words: Any, x0: Any) -> programs.State:
    """Those of one run."""
    if search.is_generated:
        arguments = search.compiled_task, words, x0, np.uint32(0)
        return generated(programs.start, search.algorithm, *arguments).shapes
    return InXLA(search, programs.start).shapes(words, x0, np.uint32(0))
