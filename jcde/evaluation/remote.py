"""A model that is not part of the compiled search, which calls out for its values."""

import dataclasses
import enum
import functools
from collections.abc import Hashable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.callbacks import Desk, call_out
from jcde.backend.tracing import static_field
from jcde.evaluation.model import Model, Signature
from jcde.modelling.problem import Problem
from jcde.points import Points, choose


class Request(enum.IntEnum):
    """What a desk is asked, as `desk(answer, request, x, wanted, level)`; x has a point a row.

    A row of the answer has the objectives, g and h, and then the `Flag`s. For SLOPES there is one
    point, and the answer has a row for each variable.
    """

    VALUES = 0  # with the objectives only where the violation is at most `level`
    OBJECTIVES = 1
    SLOPES = 2


class Flag(enum.IntEnum):
    """The last columns of an answer."""

    EXHAUSTED = -4  # every point that there is has been evaluated
    REPEATED = -3  # the point was known, so nothing was called
    REACHED = -2  # before any interruption
    HAS_FUN = -1


def answer_width(signature: Signature) -> int:
    return signature.count + len(Flag)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class RemoteModel(Model):
    """Requests go to the desk behind `ticket`, or straight to `direct` if there is one.

    Attributes:
        exact: Whether the desk has derivatives.
    """

    ticket: Any
    direct: Desk | None = static_field()
    black_box: bool = static_field()  # type: ignore[misc]
    exact: bool = static_field()

    # The papers' algorithms ask for many objectives that are known already.
    _skips_empty: ClassVar[bool] = True

    @classmethod
    def of(cls, problem: Problem, signature: Signature, desk: Desk) -> "RemoteModel":
        """A black box."""
        fields = {"ticket": np.int32(0), "direct": desk, "black_box": True, "exact": False}
        return cls._of(problem, signature, **fields)

    def through(self, ticket: Any) -> "RemoteModel":
        return dataclasses.replace(self, ticket=ticket, direct=None)

    @property
    def identity(self) -> Hashable:
        return f"{self.outline} {type(self).__name__} {self.black_box} {self.exact}"

    @property
    def differentiable(self) -> bool:
        return self.exact

    def jacobian(self, x: Array, objective: bool) -> Array:
        answer = self._ask(Request.SLOPES, x[None], np.ones(1, bool), 0, self.dim)
        return answer[:, (not objective) * self.signature.objectives : -len(Flag)].T

    def evaluate(self, x: Array, wanted: Array, level: Any) -> tuple[Points, Array]:
        return self.call(x, wanted, level)[:2]

    def call(self, x: Array, wanted: Array, level: Any) -> tuple[Points, Array, Any, Any]:
        answer = self._ask(Request.VALUES, x, wanted, level, len(x))
        flags = answer[:, -len(Flag) :] > 0
        points = self.points(x, *self._values(answer), flags[:, Flag.HAS_FUN.value])
        reached, repeated = flags[:, Flag.REACHED.value], flags[:, Flag.REPEATED.value]
        return points, reached, repeated, flags[0, Flag.EXHAUSTED.value]

    def complete(self, points: Points, wanted: Array) -> Points:
        answer = self._ask(Request.OBJECTIVES, points.x, wanted, 0, len(wanted))
        funs, has_fun = self._values(answer)[0], answer[:, Flag.HAS_FUN] > 0
        return choose(has_fun, self.points(points.x, funs, points.g, points.h, has_fun), points)

    def _values(self, answer: Array) -> tuple[Array, Array, Array]:
        counts = self.signature.objectives, self.n_inequalities, self.n_equalities
        funs, g, h, _ = jnp.split(answer, np.cumsum(counts), axis=1)
        return funs, g, h

    def _ask(self, request: Request, x: Array, wanted: Any, level: Any, rows: int) -> Array:
        answer = jax.ShapeDtypeStruct((rows, answer_width(self.signature)), self.dtype)
        wanted = jnp.broadcast_to(wanted, len(x))
        parts = np.int32(request), self.rounded(x), wanted, jnp.asarray(level, self.dtype)
        ask = functools.partial(call_out, self.direct or self.ticket, answer, *parts)
        if not self._skips_empty:
            return ask()
        return lax.cond(wanted.any(), ask, lambda: jnp.zeros(answer.shape, self.dtype))
