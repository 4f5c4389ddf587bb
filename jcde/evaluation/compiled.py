"""A traced model compiled by itself, as a desk for a search that was compiled without it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.executables import Executable, executable
from jcde.evaluation.remote import Flag, Request
from jcde.evaluation.traced import TracedModel
from jcde.points import row, with_row

_ROWS = 32  # points in one call: a sample, or two of evolution's batches


def _values(model: TracedModel, x: Array) -> Array:
    """A loop, so that one copy of the model serves any number of points. x[-1, 0] is how many."""

    def enter(i: Array, table: Array) -> Array:
        return with_row(table, i, jnp.concatenate(model.values(row(x, i))))

    table = jnp.zeros((_ROWS, model.signature.count), model.dtype)
    return lax.fori_loop(np.int32(0), x[-1, 0].astype(np.int32), enter, table)


def _slopes(model: TracedModel, x: Array) -> Array:
    return model.jacobian(x, objective=True)


class CompiledModel:
    """Its values and, if `exact`, its Jacobian. Both begin to compile at once."""

    def __init__(self, model: TracedModel, exact: bool) -> None:
        program, numbers = model.program.general
        operands: list[Any] = [*model.operands, *numbers]
        general = dataclasses.replace(model, program=program, operands=operands)
        if model.has_whole:  # the search has rounded what it wants rounded
            general = dataclasses.replace(general, fractional=model.integer)
        self._count = model.signature.count
        self._points = np.zeros((_ROWS + 1, model.dim), model.dtype)

        def compile(function: Callable, x: np.ndarray, purpose: str) -> Executable:
            identity = general.identity
            name = function.__name__
            identity = name + identity if isinstance(identity, str) else (name, identity)
            return executable(
                function, (general, x), purpose=purpose, identity=identity, effort="quick"
            )

        self._programs = (
            [compile(_slopes, self._points[0], "the model's derivatives")] if exact else []
        )
        self._programs.append(compile(_values, self._points, "the model"))
        self._leaves = jax.device_put(jax.tree.leaves(general), jax.local_devices(backend="cpu")[0])

    @functools.cached_property
    def _calls(self) -> list[Callable]:
        return [
            functools.partial(program.flat.result(), *self._leaves) for program in self._programs
        ]

    def wait(self) -> None:
        for program in self._programs:
            program.wait()

    def __call__(
        self, answer: np.ndarray, request: int, x: np.ndarray, wanted: np.ndarray, level: Any
    ) -> None:
        if request == Request.SLOPES:
            answer[:, : self._count] = np.asarray(self._calls[0](x[0].copy())[0]).T
            return
        places = wanted.nonzero()[0]
        for first in range(0, len(places), _ROWS):
            some, points = places[first : first + _ROWS], self._points.copy()
            points[: len(some)], points[-1, 0] = x[some], len(some)
            answer[some, : self._count] = np.asarray(self._calls[-1](points)[0])[: len(some)]
        answer[places, Flag.REACHED.value :] = 1
