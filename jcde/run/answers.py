"""The answers to a generated search's requests. The search is padded, and its model is not."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jcde.algorithms.auto import Auto
from jcde.algorithms.auto.surrogate.adviser import Adviser, surrogate_for
from jcde.backend.callbacks import call_out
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


@dataclasses.dataclass(frozen=True)
class ByCallback:
    """For a black box inside the user's own `jit`. Runs take turns there, so none is followed."""

    search: Search

    def __call__(self, _: None, request: Any) -> Any:
        search, dtype = self.search, self.search.model.dtype
        if isinstance(request, requests.Suggestion):
            return _suggested([], search.compiled_task.model.dim, request.room.shape[0], dtype)
        request = search.padding.cut(request)
        mask, flag = (jax.ShapeDtypeStruct(shape, bool) for shape in (request.wanted.shape, ()))
        values = jax.ShapeDtypeStruct((len(request.x), search.model.signature.count), dtype)
        like = requests.Called(values, mask, mask, mask, flag)
        return search.padding.pad(call_out(self._called, like, *request))

    def _called(self, *arrays: np.ndarray) -> requests.Called:
        box = self.search.box
        assert box is not None
        called = self.search.workers.finish(box.answer(requests.Calls(*arrays)))
        box.table.restore([], box.table.uncharged)
        return called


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
        assert seed is not None
        points, model = self._advice(int(request.spent), run, np.asarray(seed)), self._search.model
        return padding.pad(_suggested(points, model.dim, len(request.room), model.dtype))

    @functools.cached_property
    def _surrogate(self) -> Any:
        search = self._search
        assert isinstance(search.algorithm, Auto)
        return surrogate_for(search.algorithm, search.task, self._box.table.is_noisy)

    def _advice(self, spent: int, run: int, seed: np.ndarray) -> list[np.ndarray]:
        table = self._box.table
        if self._surrogate is None:
            return []
        if len(calls := table.of_run(run)) != spent:
            if table.is_noisy:
                raise ValueError(
                    "a noisy search can go on only from its latest state, or a saved one"
                )
            return []
        adviser = self._advisers.pop(
            bytes(seed), None
        )  # an interruption must not leave it half fed
        if adviser is None or not adviser.has_followed(calls):
            adviser = Adviser(self._surrogate(np.random.default_rng(seed.tolist())), table)
        batch, points = adviser.next_points(calls)
        self._advisers[bytes(seed)], self._batch = adviser, batch if points else 0
        return points
