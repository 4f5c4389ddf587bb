"""The order of a sparse LDLᵀ factorisation, and the pattern of its factor."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from jcde.model.sparsity.structure import Elimination, TooDense

_DENSE_DEGREE = 10  # times the root of the size; minimum degree takes quadratic time on such rows


def _minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    """SciPy gives SuperLU's order only with a factorisation, so this one drops all that it can."""
    degrees = np.diff(graph.indptr)
    is_dense = degrees > _DENSE_DEGREE * len(degrees) ** 0.5
    kept, last = np.flatnonzero(~is_dense), np.flatnonzero(is_dense)
    if not len(kept):
        return last
    matrix = sparse.diags_array(2.0 * degrees[kept] + 1) - graph[kept][:, kept]
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    factor = spilu(matrix.tocsc(), drop_tol=1, fill_factor=1, diag_pivot_thresh=0, **options)
    return np.concatenate([kept[np.argsort(factor.perm_c)], last])


def _filled(lower: sparse.csc_array, most_work: float) -> list[np.ndarray]:
    """The rows of each column of L: its own, and those of its children in the elimination tree."""
    columns, work = np.split(lower.indices, lower.indptr[1:-1]), 0
    inherited: list[list[np.ndarray]] = [[] for _ in columns]
    for column, parts in enumerate(inherited):
        rows = np.unique(np.concatenate([columns[column], *parts])) if parts else columns[column]
        columns[column], work = rows, work + len(rows) ** 2 // 2
        if work > most_work:
            raise TooDense(f"one factorisation would take over {most_work:.0e} multiplications")
        if len(rows) > 1:
            inherited[rows[0]].append(rows[1:])
    return columns


def planned(size: int, rows: np.ndarray, columns: np.ndarray, most_work: float) -> Elimination:
    """For a symmetric matrix with these entries on one side of its diagonal."""

    def pattern(rows: np.ndarray, columns: np.ndarray) -> sparse.csc_array:
        places = rows.astype(np.int32), columns.astype(np.int32)
        return sparse.coo_array((np.ones(len(rows)), places), (size, size)).tocsc()

    half = pattern(rows, columns)
    order = _minimum_degree((half + half.T).tocsr())
    rank = np.argsort(order)
    earlier, later = np.sort([rank[rows], rank[columns]], axis=0)
    filled = _filled(pattern(later, earlier), most_work)
    counts, all_rows = np.array(list(map(len, filled))), np.concatenate(filled)
    all_columns = np.repeat(np.arange(size), counts)
    by_rows = np.argsort(all_rows, kind="stable")
    lanes = 1 << int(counts.max()).bit_length()
    arrays = Elimination(
        order=order,
        rank=rank,
        starts=np.pad(counts.cumsum(), (1, 0)),
        rows=np.pad(all_rows, (0, lanes)),
        row_starts=np.searchsorted(all_rows[by_rows], np.arange(size + 1)),
        row_places=np.pad(by_rows, (0, 1)),
        row_columns=np.pad(all_columns[by_rows], (0, 1)),
        slots=np.searchsorted(all_columns * size + all_rows, earlier * size + later),
        lanes=np.arange(lanes),
    )
    return Elimination(*(array.astype(np.uint32) for array in arrays))
