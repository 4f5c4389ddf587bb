"""The solution y of A y = b, where the entries of A and b are expressions."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from jcde.analysis.certify import graph, rounding
from jcde.analysis.certify.extended import Number, any_of, dot, number, refuse_infinite
from jcde.analysis.certify.graph import FALSE, Node, Untranslatable

MAX_UNKNOWNS = 30
_LARGEST_BY_DETERMINANTS = 4
_SMALLEST_EIGENVALUE = 1e-10  # of the matrix's norm, below which rounding may have decided its sign


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Both are arrays of `Number`. Unknowns that do not depend on each other are solved apart."""
    coupled = np.array([[entry.known != 0 for entry in row] for row in matrix])
    count, blocks = connected_components(coupled, directed=False)
    solution = np.empty(len(right), object)
    for block in (np.flatnonzero(blocks == k) for k in range(count)):
        solution[block] = _solve_block(matrix[np.ix_(block, block)], right[block])
    return solution


def _solve_block(matrix: np.ndarray, right: np.ndarray) -> list[Number]:
    size, entries = len(right), [*matrix.flat, *right]
    if all(entry.value.is_constant and entry.nonfinite is FALSE for entry in matrix.flat):
        known = np.reshape([entry.value.lower for entry in matrix.flat], matrix.shape)
        try:
            inverse = np.linalg.inv(known)
        except np.linalg.LinAlgError:
            raise Untranslatable("its matrix is singular") from None
        solution = [dot([*map(number, row)], [*right]) for row in inverse]
        return _rounded(solution, entries, np.linalg.cond(known))
    if size > MAX_UNKNOWNS:
        raise Untranslatable(f"it couples {size} unknowns, and the limit is {MAX_UNKNOWNS}")
    refuse_infinite(*entries)
    nodes = [entry.value for entry in entries]
    reach, condition = _reach(nodes[:-size], nodes[-size:]) or (None, math.inf)
    if reach is None and size <= _LARGEST_BY_DETERMINANTS:
        return _rounded(_by_determinants(matrix, right), entries, condition)
    system = graph.added(Node("system", tuple(nodes), (size, reach), -math.inf, math.inf, False))
    nonfinite = any_of([singular(system), *(entry.nonfinite for entry in entries)])
    return _rounded([Number(y, nonfinite) for y in unknowns(system)], entries, condition)


def _rounded(solution: list[Number], entries: list[Number], condition: float) -> list[Number]:
    """With the error of a factorisation, for a matrix of at most this condition number."""
    size = max(y.value.magnitude for y in solution)
    errors = [rounding.of_solution(y.value, entries, condition, size) for y in solution]
    return [
        y.with_rounding(error._replace(absolute=error.absolute + y.rounding.absolute))
        for y, error in zip(solution, errors, strict=True)
    ]


def unknowns(system: Node) -> list[Node]:
    size, reach = system.data
    return [
        graph.make("unknown", (system,), i, -far, far)
        for i, far in enumerate(reach or [math.inf] * size)
    ]


def singular(system: Node) -> Node:
    return FALSE if system.data[1] else graph.make("singular", (system,), None, 0, 1, True)


def residuals(system: Node) -> list[Node]:
    """The entries of A y − b."""
    size, y = system.data[0], unknowns(system)
    return [
        graph.linear((1.0, system.args[i * size + j] * y[j]) for j in range(size)) - right
        for i, right in enumerate(system.args[-size:])
    ]


def _by_determinants(matrix: np.ndarray, right: np.ndarray) -> list[Number]:
    """Cramer's rule. Unlike A y = b, it gives SCIP bounds on y once the box is small enough."""
    columns, size = np.column_stack([matrix, right]), len(right)

    @functools.cache
    def minor(chosen: tuple[int, ...]) -> Number:
        if not chosen:
            return number(1)
        row = [columns[size - len(chosen), j] * (-1) ** k for k, j in enumerate(chosen)]
        return dot(row, [minor(chosen[:k] + chosen[k + 1 :]) for k in range(len(chosen))])

    every = tuple(range(size))
    return [minor((*every[:i], size, *every[i + 1 :])) / minor(every) for i in every]


def _reach(entries: Sequence[Node], right: Sequence[Node]) -> tuple[tuple, float] | None:
    """Bounds on |y| that hold in the whole box, and one on the condition of A; or None.

    SCIP cannot relax A y without bounds on y.

    Write C A as a sum of terms t Aₜ, and let Sₜ be the symmetric part of Aₜ. Then t Sₜ is at least
    mid(t) Sₜ − rad(t) |Sₜ|. If the sum L of those is positive definite, yᵀ L y <= yᵀ C b confines y
    to an ellipsoid. C = ±I suits stiffness and conductance matrices, and C = mid(A)⁻¹ narrow boxes.
    """
    size = len(right)
    middle, parts = np.zeros((size, size)), dict[Node, np.ndarray]()
    for place, entry in zip(np.ndindex(size, size), entries, strict=True):
        terms, middle[place] = graph.terms_of(entry)
        for weight, term in terms:
            parts.setdefault(term, np.zeros((size, size)))[place] = weight
    if not all(math.isfinite(node.magnitude) for node in (*parts, *right)):
        return None
    middle += sum((term.lower + term.upper) / 2 * part for term, part in parts.items())
    for factor in (np.eye(size), -np.eye(size), np.linalg.pinv(middle)):
        least = _symmetric(factor @ middle)
        for term, part in parts.items():
            values, vectors = np.linalg.eigh(_symmetric(factor @ part))
            least -= (term.upper - term.lower) / 2 * (vectors * np.abs(values)) @ vectors.T
        values = np.linalg.eigvalsh(least)
        if values[0] > _SMALLEST_EIGENVALUE * np.linalg.norm(factor @ middle, 2):
            inverse, load = np.linalg.inv(least), np.array([entry.magnitude for entry in right])
            energy = load @ np.abs(factor.T @ inverse @ factor) @ load
            largest = np.reshape([entry.magnitude for entry in entries], middle.shape)
            condition = np.linalg.norm(largest, 2) * np.linalg.norm(factor, 2) / values[0]
            return tuple((1.001 * np.sqrt(np.diag(inverse) * energy)).tolist()), float(condition)
    return None


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


def _solutions(data: tuple, *entries: Any) -> np.ndarray:
    """y at each point, as columns; NaN where A is singular."""
    size, table = data[0], np.stack(np.broadcast_arrays(*entries), axis=-1)
    matrices, right = table[:, :-size].reshape(-1, size, size), table[:, -size:, None]
    regular = np.isfinite(np.linalg.slogdet(matrices)[1])[:, None, None]
    solved = np.linalg.solve(np.where(regular, matrices, np.eye(size)), right)
    return np.where(regular, solved, np.nan)[..., 0].T


graph.OPERATIONS.update(
    system=_solutions,
    unknown=lambda i, solutions: np.nan_to_num(solutions[i]),
    singular=lambda _, solutions: 1.0 * np.isnan(solutions[0]),
)
