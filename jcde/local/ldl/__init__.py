"""A sparse LDLᵀ factorisation with a fixed pattern and no pivoting, column by column.

Generated code is quickest on single numbers, and XLA on whole columns, so each has its own loops.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jcde.backend.tracing import is_for_the_generator
from jcde.local.ldl import by_columns, by_entries
from jcde.local.ldl.numbers import Number, rounded, widened
from jcde.model.sparsity.structure import Elimination
from jcde.points import take


class Factors(NamedTuple):
    """The entries of L, and the diagonal of D."""

    lower: Number
    diagonal: Number

    @classmethod
    def blank(cls, plan: Elimination, dtype: Any) -> "Factors":
        return cls(*(widened(jnp.zeros(len(part), dtype)) for part in (plan.rows, plan.order)))

    @property
    def pivots(self) -> Array:
        """Their signs are those of the matrix's eigenvalues."""
        return rounded(self.diagonal)


def _loops() -> Any:
    return by_entries if is_for_the_generator() else by_columns


def factorised(plan: Elimination, diagonal: Array, entries: Array) -> Factors:
    """A pivot of 0 gives factors that are not finite."""
    lower = jnp.zeros(len(plan.rows), diagonal.dtype)
    lower = lower.at[plan.slots].add(entries, mode="promise_in_bounds")
    return Factors(*_loops().factorised(plan, widened(lower), widened(take(diagonal, plan.order))))


def solved(plan: Elimination, factors: Factors, vector: Array) -> Array:
    loops = _loops()
    halfway = loops.forward(plan, factors.lower, widened(take(vector, plan.order)))
    return take(rounded(loops.backward(plan, factors.lower, halfway / factors.diagonal)), plan.rank)
