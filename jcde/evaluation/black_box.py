"""The compiled side of a black box: a Model whose values come from a host callback."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

from jcde.backend.tracing import static_field
from jcde.evaluation.host import Host, ask_host
from jcde.evaluation.model import Model
from jcde.modelling.problem import Problem
from jcde.points import Points, choose


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class BlackBoxModel(Model):
    """Requests go to the host that holds `ticket`, or straight to `direct` if there is one."""

    ticket: Any
    direct: Host | None = static_field()

    black_box: ClassVar[bool] = True

    @classmethod
    def of(cls, problem: Problem, host: Host) -> "BlackBoxModel":
        return cls._of(problem, host.signature, ticket=np.int32(0), direct=host)

    def through(self, ticket: int) -> "BlackBoxModel":
        return dataclasses.replace(self, ticket=np.int32(ticket), direct=None)

    @property
    def differentiable(self) -> bool:
        return False

    def evaluate(self, x: Array, wanted: Array, level: Any) -> tuple[Points, Array]:
        funs, g, h, reached, has_fun = self._ask(x, wanted, level)
        return self.points(x, funs, g, h, has_fun), reached

    def complete(self, points: Points, wanted: Array) -> Points:
        funs, *_, has_fun = self._ask(points.x, wanted, None)
        completed = self.points(points.x, funs, points.g, points.h, has_fun)
        return choose(has_fun, completed, points)

    def _ask(self, x: Array, wanted: Array, level: Any) -> tuple[Array, ...]:
        # Everything crosses as one array of bytes: each array costs the callback a transfer, and
        # floats would be cut to the precision of whichever thread runs it.
        dtype, dim, direct = self.dtype, self.dim, self.direct
        ends = np.cumsum([self.signature.objectives, self.n_inequalities, self.n_equalities])
        shape = (len(x), ends[-1] + 2, dtype.itemsize)
        extras = jnp.stack(jnp.broadcast_arrays(wanted, 0 if level is None else level), axis=1)
        request = jnp.concatenate([self.rounded(x), extras.astype(dtype)], axis=1)
        message = jnp.concatenate(
            [lax.bitcast_convert_type(part, np.uint8).ravel() for part in (request, self.ticket)]
        )
        objective_alone = level is None

        def callback(message: Any) -> np.ndarray:
            data = np.asarray(message)
            request = data[:-4].view(dtype).reshape(-1, dim + 2)
            ticket = int(data[-4:].view(np.int32)[0])
            ask = functools.partial(ask_host, ticket) if direct is None else direct.answer_directly
            table = ask(
                request[:, :dim], request[:, dim], None if objective_alone else request[0, -1]
            )
            return table.view(np.uint8).reshape(shape)

        answer = lax.cond(
            wanted.any(),
            lambda: _call_back(callback, jax.ShapeDtypeStruct(shape, np.uint8), message),
            lambda: jnp.zeros(shape, np.uint8),
        )
        funs, g, h, flags = jnp.split(lax.bitcast_convert_type(answer, dtype), ends, axis=1)
        return funs, g, h, flags[:, 0] > 0, flags[:, 1] > 0


def _call_back(function: Callable, answer: jax.ShapeDtypeStruct, message: Array) -> Array:
    if jax.default_backend() != "cpu":
        return jax.pure_callback(function, answer, message, vmap_method="sequential")

    # The host can use a CPU's buffers where they lie, at a twentieth of pure_callback's cost.
    def fill(_: Any, output: Any, message: Any) -> None:
        np.asarray(output)[...] = function(np.asarray(message).copy())

    return buffer_callback(fill, answer, vmap_method="sequential")(message)
