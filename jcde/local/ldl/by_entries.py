"""The loops of a left-looking factorisation and its solves, on one number at a time."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.local.ldl.numbers import Number, rounded, widened
from jcde.model.sparsity.structure import Elimination
from jcde.points import row, with_row

_ZERO, _ONE = np.uint32(0), np.uint32(1)


def _span(starts: Array, index: Array) -> tuple[Array, Array]:
    return row(starts, index), row(starts, index + _ONE)


def _subtracted(
    plan: Elimination, lower: Number, span: tuple[Array, Array], times: Number, vector: Number
) -> Number:
    """The vector less a multiple of part of a column."""

    def subtract(place: Array, vector: Number) -> Number:
        i = row(plan.rows, place)
        return with_row(vector, i, row(vector, i) - row(lower, place) * times)

    return lax.fori_loop(*span, subtract, vector)


def factorised(plan: Elimination, lower: Number, diagonal: Number) -> tuple[Number, Number]:
    """The matrix's own entries come in the places of the factors'."""
    zeros = jnp.zeros_like(rounded(diagonal))
    zero, one = (widened(jnp.full((), number, zeros.dtype)) for number in (0, 1))

    def eliminate(column: Array, loop: tuple[Number, Number, Number]) -> tuple[Number, ...]:
        lower, diagonal, work = loop

        def update(entry: Array, work: Number) -> Number:
            place, earlier = row(plan.row_places, entry), row(plan.row_columns, entry)
            times = row(lower, place) * row(diagonal, earlier)
            return _subtracted(plan, lower, (place, row(plan.starts, earlier + _ONE)), times, work)

        work = lax.fori_loop(*_span(plan.row_starts, column), update, work)
        pivot = row(diagonal, column) + row(work, column)
        inverse = one / pivot

        def move(place: Array, both: tuple[Number, Number]) -> tuple[Number, Number]:
            (lower, work), i = both, row(plan.rows, place)
            entry = (row(lower, place) + row(work, i)) * inverse
            return with_row(lower, place, entry), with_row(work, i, zero)

        lower, work = lax.fori_loop(*_span(plan.starts, column), move, (lower, work))
        return lower, with_row(diagonal, column, pivot), work

    start = lower, diagonal, widened(zeros)
    return lax.fori_loop(_ZERO, np.uint32(len(zeros)), eliminate, start)[:2]


def forward(plan: Elimination, lower: Number, vector: Number) -> Number:
    def substitute(column: Array, vector: Number) -> Number:
        return _subtracted(plan, lower, _span(plan.starts, column), row(vector, column), vector)

    return lax.fori_loop(_ZERO, np.uint32(len(plan.order)), substitute, vector)


def backward(plan: Elimination, lower: Number, vector: Number) -> Number:
    def substitute(turn: Array, vector: Number) -> Number:
        def subtract(place: Array, total: Number) -> Number:
            return total - row(lower, place) * row(vector, row(plan.rows, place))

        column = np.uint32(len(plan.order) - 1) - turn
        entry = lax.fori_loop(*_span(plan.starts, column), subtract, row(vector, column))
        return with_row(vector, column, entry)

    return lax.fori_loop(_ZERO, np.uint32(len(plan.order)), substitute, vector)
