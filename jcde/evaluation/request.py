"""What a search that asks for its values is waiting for."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

# Where a local solve gets its Hessian. With the first, the model gives only a Jacobian.
Hessian = Literal["bfgs", "exact", "gauss_newton"]


class Request(NamedTuple):
    """Points to evaluate, and points at which exact derivatives are needed.

    Attributes:
        x: The points to evaluate, one a row. Only the `wanted` rows count.
        at: The points for derivatives, one a row. Only those that `differentiate` marks count.
        weights: For each row of `at`, those of f and the constraints in the Hessian, if one is due.
        fractional: The integer variables that are not rounded, if the problem can relax any.
    """

    x: Array
    wanted: Array
    at: Array
    differentiate: Array
    weights: Array
    fractional: Array | None

    @classmethod
    def one_of(cls, requests: Sequence["Request"], index: Array) -> "Request":
        """The request at this index, with as many rows as the largest."""

        def select(*parts: Array | None) -> Array | None:
            given = [part for part in parts if part is not None]
            if not given:
                return None
            blank = jnp.zeros_like(max(given, key=len))
            origin = (0,) * blank.ndim
            filled = (
                blank if p is None else lax.dynamic_update_slice(blank, p, origin) for p in parts
            )
            return lax.select_n(index, *filled)

        return jax.tree.map(select, *requests, is_leaf=lambda part: part is None)
