"""A model that is not part of the compiled search. Its values come from the host."""

import dataclasses
import enum
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.callbacks import call_out
from jcde.backend.tracing import static_field
from jcde.evaluation.model import Model, Signature
from jcde.evaluation.request import Hessian, Request
from jcde.evaluation.tape import Tape
from jcde.modelling.problem import Problem
from jcde.points import Points, choose


class Kind(enum.IntEnum):
    """What the host is asked, as `host(table, kind, x, wanted, level)`; x has a point a row.

    A row of the table has the objectives, g and h, and then the `Flag`s.
    """

    VALUES = 0  # with the objectives only where the violation is at most `level`
    OBJECTIVES = 1


class Flag(enum.IntEnum):
    """The last columns of an answer."""

    EXHAUSTED = -4  # every point that there is has been evaluated
    REPEATED = -3  # the point was known, so nothing was called
    REACHED = -2  # before any interruption
    HAS_FUN = -1


class Reply(NamedTuple):
    """Evaluated points, with their `Flag`s."""

    points: Points
    reached: Array
    repeated: Array
    exhausted: Array


def answer_width(signature: Signature) -> int:
    return signature.count + len(Flag)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class RemoteModel(Model):
    """It gets its values in one of three ways.

    An algorithm that asks has the `answer` to its request. Any other reads from a `Tape`. Only
    inside the user's own `jit` or `vmap` does it call out, to the `callback`.

    Attributes:
        answer: A table of values, and a stack of exact derivatives.
        exact: Whether the host has derivatives.
    """

    answer: tuple[Array, Array] | None = None
    callback: Callable | None = static_field()
    black_box: bool = static_field()  # type: ignore[misc]
    exact: bool = static_field()
    is_smooth: bool = dataclasses.field(default=False, metadata={"static": True})

    is_remote: ClassVar[bool] = True

    @classmethod
    def of(
        cls, problem: Problem, signature: Signature, host: Callable, exact: bool = False
    ) -> "RemoteModel":
        """A black box."""
        return cls._of(problem, signature, callback=host, black_box=True, exact=exact)

    @property
    def identity(self) -> Hashable:
        traits = self.black_box, self.exact, self.is_smooth, self.is_least_squares
        return f"{self.outline} {type(self).__name__} {traits}"

    @property
    def differentiable(self) -> bool:
        return self.exact

    def derivatives(self, request: Request, hessian: Hessian) -> Array:
        assert self.answer is not None
        return self.answer[1][: len(request.at)]

    def call(self, tape: Any, x: Array, wanted: Array, level: Any) -> tuple[Any, Reply]:
        """The wanted rows of x. The objective is needed only up to a violation of `level`."""
        tape, table = self._ask(tape, Kind.VALUES, x, wanted, level)
        exhausted, *flags = (table[:, -len(Flag) :] > 0).T
        repeated, reached, has_fun = (flag & wanted for flag in flags)
        points = self.points(x, *self._values(table), has_fun)
        return tape, Reply(points, reached, repeated, exhausted[0])

    def complete(self, tape: Any, points: Points, wanted: Array) -> tuple[Any, Points]:
        """The points, with the objective called in the wanted rows."""
        tape, table = self._ask(tape, Kind.OBJECTIVES, points.x, wanted, 0)
        funs, has_fun = self._values(table)[0], table[:, Flag.HAS_FUN] > 0
        completed = self.points(points.x, funs, points.g, points.h, has_fun)
        return tape, choose(has_fun, completed, points)

    def _values(self, table: Array) -> tuple[Array, Array, Array]:
        counts = self.signature.objectives, self.n_inequalities, self.n_equalities
        funs, g, h, _ = jnp.split(table, np.cumsum(counts), axis=1)
        return funs, g, h

    def _ask(
        self, tape: Tape | None, kind: Kind, x: Array, wanted: Any, level: Any
    ) -> tuple[Tape | None, Array]:
        if self.answer is not None:
            return tape, self.answer[0][: len(x)]
        question = self.rounded(x), jnp.broadcast_to(wanted, len(x)), jnp.asarray(level, self.dtype)
        if tape is not None:
            return tape.read(kind, *question)
        table = jax.ShapeDtypeStruct((len(x), answer_width(self.signature)), self.dtype)
        if (
            callback := self.callback
        ) is None:  # only the shapes are wanted, or a run that has stopped
            return None, jnp.zeros(table.shape, table.dtype)
        return None, lax.cond(
            question[1].any(),
            lambda: call_out(callback, table, np.int32(kind), *question),
            lambda: jnp.zeros(table.shape, table.dtype),
        )
