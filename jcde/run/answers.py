"""The answers to a generated search's requests. The search is padded, and its model is not."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jcde.algorithms.auto import Auto
from jcde.algorithms.auto.surrogate.adviser import Adviser, surrogate_for
from jcde.algorithms.with_local_solves import WithLocalSolves
from jcde.backend.compiling import waiting
from jcde.backend.meshes import beside, is_bound_to_a_mesh, on_each_device
from jcde.backend.precision import full_precision
from jcde.backend.promotion import standard_promotion
from jcde.blackbox.calls import Waits
from jcde.model import requests
from jcde.model.padding import Padding
from jcde.model.traced import TracedModel
from jcde.run.search import Search


@dataclasses.dataclass(frozen=True)
class ByTracedModel:
    padding: Padding
    hessian: requests.Hessian

    def __call__(self, model: TracedModel, request: Any) -> Any:
        return self.padding.pad(model.answer(self.padding.cut(request), self.hessian))


@functools.partial(jax.jit, static_argnums=0)
@standard_promotion()
def _on_device(answer: ByTracedModel, model: TracedModel, request: Any) -> Any:
    with full_precision():
        return on_each_device(answer, is_bound_to_a_mesh(model.program.jaxpr))(model, request)


class ByDevice:
    """For a search on the host whose traced model is on an accelerator."""

    def __init__(self, search: Search) -> None:
        model, algorithm = search.task.model, search.algorithm
        assert isinstance(model, TracedModel) and isinstance(algorithm, WithLocalSolves)
        self._answer = ByTracedModel(search.padding, algorithm.options(model).hessian)
        with beside(model):
            self._model = jax.device_put(model.general)
        self._compiled: set[type] = set()

    def __call__(self, request: Any, **run: Any) -> Waits[Any]:
        yield from ()  # only a black box keeps its search waiting
        if type(request) not in self._compiled:
            with waiting("the model"), beside(self._model):
                _on_device.lower(self._answer, self._model, request).compile()
            self._compiled.add(type(request))
        with beside(self._model):
            return jax.device_get(_on_device(self._answer, self._model, request))


def _suggested(points: list[np.ndarray], dim: int, room: int, dtype: Any) -> requests.Suggested:
    x = np.zeros((room, dim), dtype)
    x[: len(points)] = np.reshape(points[:room], (-1, dim))
    return requests.Suggested(x, np.arange(room) < len(points))


class ByBlackBox:
    """For the runs of a search that is driven from Python."""

    def __init__(self, search: Search) -> None:
        assert search.box is not None
        self._search, self._box, self._advisers = search, search.box, dict[bytes, Adviser]()
        self._batch = 0  # of the points that were just suggested, which are evaluated next

    def __call__(self, request: Any, run: int, seed: np.ndarray | None) -> Waits[Any]:
        padding = self._search.padding
        request, batch, self._batch = padding.cut(request), self._batch, 0
        if isinstance(request, requests.Calls):
            return padding.pad((yield from self._box.answer(request, run, batch)))
        if isinstance(request, requests.Jacobian):
            return padding.pad(requests.Differentiated(self._box.derivatives(request.x.copy())))
        if isinstance(request, requests.FitDerivatives):
            return padding.pad(requests.Differentiated(self._box.gauss_newton(request, run)))
        assert seed is not None
        points, model = self._advice(request, run, np.asarray(seed)), self._search.model
        return padding.pad(_suggested(points, model.dim, len(request.room), model.dtype))

    def _advice(self, request: requests.Suggestion, run: int, seed: np.ndarray) -> list[np.ndarray]:
        table, search, spent = self._box.table, self._search, int(request.spent)
        assert isinstance(search.algorithm, Auto)
        surrogate = surrogate_for(
            search.algorithm, search.task, request.equality_tol.copy(), table.is_noisy
        )
        if surrogate is None:
            return []
        if len(calls := table.of_run(run)) != spent:
            if table.is_noisy:
                raise ValueError(
                    "a noisy search can go on only from its latest state, or a saved one"
                )
            return []
        # It is taken out, since an interruption must not leave it half fed.
        adviser = self._advisers.pop(bytes(seed), None)
        if adviser is None or not adviser.has_followed(calls):
            adviser = Adviser(surrogate(np.random.default_rng(seed.tolist())), table)
        batch, points = adviser.next_points(calls)
        self._advisers[bytes(seed)], self._batch = adviser, batch if points else 0
        return points
