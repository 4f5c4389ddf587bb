"""A traced model compiled by itself, to answer a search that was compiled without it."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.executables import Executable, executable
from jcde.evaluation.remote import Flag
from jcde.evaluation.request import Hessian
from jcde.evaluation.traced import TracedModel
from jcde.points import row, with_row

_ROWS = 32  # points in one call: a sample, or two of evolution's chunks
_CHEAP_SECONDS = 2e-4  # about one round trip to the search's kernel


def _values(model: TracedModel, x: Array) -> Array:
    """A loop, so that one copy of the model serves any number of points. x[-1, 0] is how many."""

    def enter(i: Array, table: Array) -> Array:
        return with_row(table, i, jnp.concatenate(model.values(row(x, i))))

    table = jnp.zeros((_ROWS, model.signature.count), model.dtype)
    return lax.fori_loop(np.int32(0), x[-1, 0].astype(np.int32), enter, table)


def _derivatives(hessian: Hessian, model: TracedModel, point: Array) -> Array:
    """The point is x, and then the weights for the Hessian."""
    return model.derivatives_at(point[: model.dim], point[model.dim :], hessian)


class CompiledModel:
    """Its values and, unless `hessian` is None, its derivatives. Both begin to compile at once.

    Attributes:
        is_cheap: Whether derivatives may be taken before they are asked for. This changes no bit.
    """

    def __init__(self, model: TracedModel, hessian: Hessian | None, device: Any) -> None:
        program, numbers = model.program.general
        operands: list[Any] = [*model.operands, *numbers]
        general = dataclasses.replace(model, program=program, operands=operands)
        if model.has_integers:  # the search has rounded what it wants rounded
            general = dataclasses.replace(general, fractional=model.integer)
        self.is_cheap, self._is_formula = False, program.is_formula
        self._count = model.signature.count
        self._points = np.zeros((_ROWS + 1, model.dim), model.dtype)

        def compile(function: Callable, x: np.ndarray, name: str, purpose: str) -> Executable:
            identity = general.identity
            identity = name + identity if isinstance(identity, str) else (name, identity)
            return executable(
                function, (general, x), device, purpose=purpose, identity=identity, effort="quick"
            )

        self._programs = []
        if hessian is not None:
            point = np.zeros(model.dim + self._count * (hessian == "exact"), model.dtype)
            derivatives = functools.partial(_derivatives, hessian)
            self._programs.append(compile(derivatives, point, hessian, "the model's derivatives"))
        self._programs.append(compile(_values, self._points, "values", "the model"))
        self._leaves = jax.device_put(jax.tree.leaves(general), device)

    @functools.cached_property
    def _calls(self) -> list[Callable]:
        return [functools.partial(p.wait().flat.result(), *self._leaves) for p in self._programs]

    def derivatives(self, x: np.ndarray) -> np.ndarray:
        call, began = self._calls[0], time.perf_counter()
        derivatives = np.asarray(call(x)[0])
        self.is_cheap |= self._is_formula and time.perf_counter() - began < _CHEAP_SECONDS
        return derivatives

    def __call__(
        self, table: np.ndarray, kind: int, x: np.ndarray, wanted: Any, level: Any
    ) -> None:
        """As a black box's `Host`."""
        places = wanted.nonzero()[0]
        for first in range(0, len(places), _ROWS):
            some, points = places[first : first + _ROWS], self._points.copy()
            points[: len(some)], points[-1, 0] = x[some], len(some)
            table[some, : self._count] = np.asarray(self._calls[-1](points)[0])[: len(some)]
        table[places, Flag.REACHED.value :] = 1
