"""The same loops on whole columns, each padded to the length of the longest."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.local.ldl.numbers import Number, rounded, widened
from jcde.model.sparsity.structure import Elimination
from jcde.points import row, take, with_row, with_slice

_ZERO, _ONE = np.uint32(0), np.uint32(1)
_AT_ONCE = np.arange(16, dtype=np.uint32)  # earlier columns, as they update a new one


def _where(mask: Array, number: Number, otherwise: Number | None = None) -> Number:
    if otherwise is None:
        otherwise = jax.tree.map(jnp.zeros_like, number)
    return jax.tree.map(functools.partial(jnp.where, mask), number, otherwise)


def _at(number: Number, index: Any) -> Number:
    return jax.tree.map(lambda part: part[index], number)


def _taken(number: Number, places: Array) -> Number:
    return jax.tree.map(lambda part: take(part, places), number)


def _put(number: Number, places: Any, new: Number) -> Number:
    return jax.tree.map(lambda a, b: a.at[places].set(b, mode="drop"), number, new)


def _total(terms: Number) -> Number:
    """Along the first axis, whose length is a power of two."""
    while half := len(rounded(terms)) // 2:
        terms = _at(terms, slice(half)) + _at(terms, slice(half, None))
    return _at(terms, 0)


def _part(plan: Elimination, lower: Number, first: Array, end: Array) -> tuple[Array, Number]:
    """The rows and the entries between these places. The padding is zeros, in no row."""
    places = first[..., None] + plan.lanes.reshape((1,) * first.ndim + (-1,))
    counts = places < end[..., None]
    rows = jnp.where(counts, take(plan.rows, places), np.uint32(len(plan.order)))
    return rows, _where(counts, _taken(lower, places))


def _column(plan: Elimination, lower: Number, column: Array) -> tuple[Array, Number]:
    return _part(plan, lower, row(plan.starts, column), row(plan.starts, column + _ONE))


def factorised(plan: Elimination, lower: Number, diagonal: Number) -> tuple[Number, Number]:
    """The matrix's own entries come in the places of the factors'."""
    size, count = np.uint32(len(plan.order)), np.uint32(len(_AT_ONCE))
    blank = widened(jnp.zeros((count, 1 + len(plan.lanes)), rounded(diagonal).dtype))

    def eliminate(column: Array, loop: tuple[Number, Number, Array]) -> tuple[Number, ...]:
        lower, diagonal, lanes = loop
        rows, own = _column(plan, lower, column)
        own = jax.tree.map(jnp.append, row(diagonal, column), own)
        places = jnp.where(rows < size, rows, size + _ONE)
        lanes = _put(with_row(lanes, column, _ZERO), places, plan.lanes + _ONE)
        first, end = row(plan.row_starts, column), row(plan.row_starts, column + _ONE)

        def update(turn: Array, own: Number) -> Number:
            entries = jnp.minimum(first + count * turn + _AT_ONCE, end)
            places, earlier = take(plan.row_places, entries), take(plan.row_columns, entries)
            ends = jnp.where(entries < end, take(plan.starts, earlier + _ONE), places)
            rows, tails = _part(plan, lower, places, ends)
            times = _at(tails, np.s_[:, :1]) * _taken(diagonal, earlier[:, None])
            return own - _total(_put(blank, (_AT_ONCE[:, None], take(lanes, rows)), tails * times))

        own = lax.fori_loop(_ZERO, (end - first + count - _ONE) // count, update, own)
        start, entries = row(plan.starts, column), _at(own, np.s_[1:]) / _at(own, np.s_[:1])
        entries = _where(rows < size, entries, _taken(lower, start + plan.lanes))
        # Without the barrier XLA would read L while it writes it, and so copy it for each column.
        entries, pivot = lax.optimization_barrier((entries, _at(own, 0)))
        return with_slice(lower, start, entries), with_row(diagonal, column, pivot), lanes

    # For each row, its place in the column under way. The padding's is beyond the end.
    lanes = jnp.full(size + 1, 1 + len(plan.lanes), np.uint32)
    return lax.fori_loop(_ZERO, size, eliminate, (lower, diagonal, lanes))[:2]


def forward(plan: Elimination, lower: Number, vector: Number) -> Number:
    def substitute(column: Array, vector: Number) -> Number:
        rows, entries = _column(plan, lower, column)
        known = _taken(vector, jnp.minimum(rows, np.uint32(len(plan.order) - 1)))
        return _put(vector, rows, known - entries * row(vector, column))

    return lax.fori_loop(_ZERO, np.uint32(len(plan.order)), substitute, vector)


def backward(plan: Elimination, lower: Number, vector: Number) -> Number:
    last = np.uint32(len(plan.order) - 1)

    def substitute(turn: Array, vector: Number) -> Number:
        rows, entries = _column(plan, lower, last - turn)
        total = _total(entries * _taken(vector, jnp.minimum(rows, last)))
        return with_row(vector, last - turn, row(vector, last - turn) - total)

    return lax.fori_loop(_ZERO, last + _ONE, substitute, vector)
