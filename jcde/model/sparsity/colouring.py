"""Colours for the columns of a matrix, such that one product with each colour gives every entry."""

from typing import Any

import numpy as np
from scipy import sparse

from jcde.model.sparsity.structure import Entries, Seeds

_REVERSE_COST = 2  # in forward passes


def _greedy(pattern: Any) -> np.ndarray:
    """No two columns of one colour share a row. An empty column gets −1, and so no colour."""
    by_columns, taken = pattern.tocsc(), [0] * pattern.shape[0]
    colours, is_used = np.full(pattern.shape[1], -1), np.diff(by_columns.indptr) > 0
    if np.diff(pattern.tocsr().indptr).max(initial=0) == is_used.sum():
        return np.where(is_used, is_used.cumsum() - 1, colours)
    starts = by_columns.indptr.tolist()
    for column in np.flatnonzero(is_used).tolist():
        rows, barred = by_columns.indices[starts[column] : starts[column + 1]].tolist(), 0
        for row in rows:
            barred |= taken[row]
        least = ~barred & (barred + 1)
        for row in rows:
            taken[row] |= least
        colours[column] = least.bit_length() - 1
    return colours


def _masks(colours: np.ndarray) -> np.ndarray:
    return np.arange(colours.max(initial=-1) + 1)[:, None] == colours


def _fullest(pattern: Any, cost: int) -> np.ndarray:
    """The rows that are cheaper with a product each. Any other needs a colour an entry."""
    counts = np.diff(pattern.indptr)
    order = np.argsort(-counts, kind="stable")
    totals = cost * np.arange(len(counts) + 1) + np.pad(counts[order], (0, 1))
    return np.isin(np.arange(len(counts)), order[: totals.argmin()])


def _only(rows: np.ndarray, pattern: Any) -> Any:
    return sparse.diags_array(rows, dtype=bool, format="csr") @ pattern


def compression(
    jacobian: Any, hessian: Any, forward: bool, reverse: bool
) -> tuple[Seeds, Entries, Entries, int]:
    """The seeds, the entries of the Jacobian and of the Hessian's lower half, and the place of a 0.

    Args:
        jacobian: The pattern of f and the constraints, by rows.
        hessian: Likewise. It is symmetric.
        forward: Whether the model has derivatives in that mode, and likewise `reverse`.
    """
    count, dim = jacobian.shape
    by_reverse = (
        _fullest(jacobian, _REVERSE_COST) if forward and reverse else np.full(count, reverse)
    )
    of_columns, of_rows = (
        _greedy(_only(~by_reverse, jacobian)),
        _greedy(_only(by_reverse, jacobian).T),
    )
    # By symmetry, a full row of the Hessian is read from its column, which has a colour to itself.
    is_full = _fullest(hessian, 1)
    second = _greedy(_only(~is_full, _only(~is_full, hessian).T))
    second[is_full] = second.max(initial=-1) + 1 + np.arange(is_full.sum())
    seeds = Seeds(*map(_masks, (of_columns, of_rows, second)))
    ends = np.cumsum([len(seeds.forward) * count, len(seeds.reverse) * dim, seeds.second.size])

    i, j = jacobian.nonzero()
    sources = np.where(by_reverse[i], ends[0] + of_rows[i] * dim + j, of_columns[j] * count + i)
    of_jacobian = Entries(i, j, sources)
    i, j = sparse.tril(hessian).nonzero()
    sources = ends[1] + np.where(is_full[i], second[i] * dim + j, second[j] * dim + i)
    return seeds, of_jacobian, Entries(i, j, sources), ends[2]
