"""A model that is no part of the compiled search, which asks for its values."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from jcde.backend.native.requests import ask
from jcde.backend.tracing import static_field
from jcde.model import requests
from jcde.model.model import Model, Signature
from jcde.model.requests import Called, Hessian, Suggested
from jcde.model.sparsity.products import compressed_size
from jcde.modelling.problem import Problem
from jcde.points import Points, choose, for_each, row, with_row

Answer = TypeVar("Answer")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class RemoteModel(Model):
    """A black box, or the stand-in for a traced model.

    Attributes:
        exact: Whether derivatives may be asked for.
        ask: From a request and the shapes of its answer, to that answer.
    """

    black_box: bool = static_field()  # type: ignore[misc]
    exact: bool = static_field()
    ask: Callable = dataclasses.field(default=ask, metadata={"static": True})

    @classmethod
    def of(cls, problem: Problem, signature: Signature, exact: bool) -> "RemoteModel":
        """A black box."""
        return cls._of(problem, signature, black_box=True, exact=exact)

    @property
    def identity(self) -> Hashable:
        return f"{self.outline} {self.black_box, self.exact, self.is_least_squares}"

    @property
    def differentiable(self) -> bool:
        return self.exact

    def _floats(self, *shape: int) -> ShapeDtypeStruct:
        return ShapeDtypeStruct(shape, self.dtype)

    def _asked_if(self, when: Array, request: NamedTuple, like: Answer) -> Answer:
        nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)
        return lax.cond(when, lambda: self.ask(request, like), lambda: nothing)

    def _points(self, x: Array, values: Array, has_fun: Array) -> Points:
        ends = np.cumsum([self.signature.objectives, self.n_inequalities])
        funs, g, h = jnp.split(values, ends, axis=1)
        return self.points(x, funs, g, h, has_fun)

    def derivatives_at(self, x: Array, weights: Array, hessian: Hessian) -> Array:
        like = requests.Differentiated(self._floats(self.derivative_rows(hessian), self.dim))
        x = self.rounded(x)
        request = (
            requests.Jacobian(x) if hessian == "bfgs" else requests.SecondDerivatives(x, weights)
        )
        return self.ask(request, like).derivatives

    def products_at(self, x: Array, weights: Array) -> Array:
        assert self.sparsity is not None
        like = requests.Differentiated(self._floats(compressed_size(self.sparsity.seeds)))
        return self.ask(requests.SparseDerivatives(self.rounded(x), weights), like).derivatives

    def fit_derivatives(self, x: Array, probes: Array, opposites: Array, when: Array) -> Array:
        like = requests.Differentiated(self._floats(self.derivative_rows("gauss_newton"), self.dim))
        request = requests.FitDerivatives(*map(self.rounded, (x, probes, opposites)))
        return self._asked_if(when, request, like).derivatives

    def evaluate(self, x: Array, wanted: Array, level: Any) -> Points:
        """As a `TracedModel`. One point at a time, so that one copy of the model serves all."""
        rounded, like = self.rounded(x), requests.Computed(self._floats(self.signature.count))

        def enter(i: Array, table: Array) -> Array:
            return with_row(table, i, self.ask(requests.PointValues(row(rounded, i)), like).values)

        if len(x) == 1:
            values = self._asked_if(wanted[0], requests.PointValues(rounded[0]), like).values[None]
        else:
            values = for_each(wanted, enter, jnp.zeros((len(x), self.signature.count), self.dtype))
        points = self._points(x, values, wanted)
        return points._replace(has_fun=wanted & (points.violation <= level))

    def _called(
        self,
        x: Array,
        wanted: Any,
        level: Any,
        objective_alone: bool,
        best: Array,
        tests: Any,
        has_room: Any,
    ) -> Called:
        wanted, mask = jnp.broadcast_to(wanted, len(x)), ShapeDtypeStruct((len(x),), bool)
        level, alone = jnp.asarray(level, self.dtype), jnp.bool(objective_alone)
        values, flag = self._floats(len(x), self.signature.count), ShapeDtypeStruct((), bool)
        request = requests.Calls(
            self.rounded(x),
            wanted,
            level,
            alone,
            self.rounded(best),
            jnp.int32(tests),
            jnp.bool(has_room),
        )
        return self._asked_if(
            wanted.any(),
            request,
            Called(values, mask, mask, mask, flag, ShapeDtypeStruct((), np.int32), flag),
        )

    def call(
        self, x: Array, wanted: Array, level: Any, best: Array, tests: Array, has_room: Array
    ) -> tuple[Points, Called]:
        """A black box's wanted rows. The objective is needed only up to a violation of `level`."""
        called = self._called(x, wanted, level, False, best, tests, has_room)
        return self._points(x, called.values, called.has_fun), called

    def complete(self, points: Points, wanted: Array) -> Points:
        """The points, with a black box's objective called in the wanted rows."""
        called = self._called(points.x, wanted, 0, True, points.x[0], 0, False)
        funs = called.values[:, : self.signature.objectives]
        completed = self.points(points.x, funs, points.g, points.h, called.has_fun)
        return choose(called.has_fun, completed, points)

    def suggested(self, spent: Array, room: int) -> Suggested:
        like = Suggested(self._floats(room, self.dim), ShapeDtypeStruct((room,), bool))
        return self.ask(requests.Suggestion(spent, jnp.zeros(room, bool), self.allowed_miss), like)
