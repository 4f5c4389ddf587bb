"""Rows of a black box that were evaluated before the search."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jcde.backend.tracing import PyTree
from jcde.model.model import Signature
from jcde.modelling.coding import Coding
from jcde.modelling.given_points import onto_rounded_bounds, read_points
from jcde.modelling.outputs import Outputs, flat_constraints
from jcde.modelling.problem import Problem
from jcde.modelling.vectorized import rows_of


class CallHistory(NamedTuple):
    """A table of calls, one a row, in the user's terms. What was not called, or failed, is NaN."""

    x: PyTree
    fun: np.ndarray
    inequalities: np.ndarray | None
    equalities: np.ndarray | None


class Known(NamedTuple):
    """The argument `known`, read as far as it can be before the model's outputs are known.

    Attributes:
        x: The points in the search's terms, and `stated` in the user's units.
        parts: For f, g and h, each row's numbers.
    """

    x: np.ndarray
    stated: np.ndarray
    parts: list[list[Outputs] | None]
    coding: Coding | None

    @classmethod
    def of(cls, problem: Problem, known: Any) -> "Known":
        if not isinstance(known, tuple | list) or len(known) != 4:
            raise TypeError(
                f"`known` must be (x, f, g, h), with None for an absent part, got {known!r:.200}"
            )
        layout, coding = problem.layout, problem.coding()
        stated = read_points(layout, problem.options, known[0], "known").astype(problem.dtype)
        lower, upper = (np.asarray(layout.flatten(b)) for b in (problem.lower, problem.upper))
        stated = onto_rounded_bounds(stated, lower, upper)
        outside = ~((lower <= stated) & (stated <= upper) & np.isfinite(stated))
        for point, i in np.argwhere(outside | (layout.integer & (stated != stated.round()))):
            fault = f"outside [{lower[i]}, {upper[i]}]" if outside[point, i] else "no integer"
            raise ValueError(
                f"`known` must hold points of the problem, but in row {point}, "
                f"{layout.names()[i]} = {stated[point, i]} is {fault}"
            )
        if known[1] is None and problem.functions.function.value is not None:
            raise ValueError("`known` must have an f for each point, with NaN for a failure")
        parts = [
            _rows(part, symbol, len(stated)) for part, symbol in zip(known[1:], "fgh", strict=True)
        ]
        x = stated if coding is None else np.asarray(coding.encode(stated), problem.dtype)
        return cls(x, stated, parts, coding)

    def keys(self, key: Callable[[np.ndarray], bytes]) -> set[bytes]:
        """Also those of the stated points, which a logarithm may not give back exactly."""
        return set(map(key, self.x)) | {(x + 0.0).tobytes() for x in self.stated}

    def _values(self, signature: Signature) -> np.ndarray:
        """The minimised objectives, g and h of each row."""
        objectives = signature.objective_names or ("",) * signature.objectives
        names = objectives, signature.inequalities, signature.equalities
        columns = [
            _in_order(*part, len(self.x)) for part in zip(self.parts, "fgh", names, strict=True)
        ]
        if self.coding is not None:
            columns[0] = self.coding.for_objectives(signature.objective_names).signed(columns[0])
        return np.hstack(columns).astype(self.x.dtype)

    def best_first(
        self, signature: Signature, equality_tol: np.ndarray, barred_fun: float | None
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each x with its values: by violation, and then by f or by the rows that dominate it."""
        values = self._values(signature)
        funs, g, h = np.split(
            values, np.cumsum([signature.objectives, len(signature.inequalities)]), 1
        )
        if barred_fun is not None:
            funs[(g > 0).any(1)] = barred_fun
        violation = np.maximum(np.hstack([g, np.abs(h) - equality_tol]), 0).sum(1)
        violation = np.where(np.isfinite(funs).all(1) | (violation > 0), violation, np.nan)
        feasible, merits = funs[violation == 0], funs[:, 0]
        if signature.objectives > 1:
            merits = np.array([(feasible < own).all(1).sum() for own in funs])
        return [(self.x[i], values[i]) for i in np.lexsort((merits, violation))]


def _rows(part: Any, symbol: str, count: int) -> list[Outputs] | None:
    if part is None:
        return None
    what = f"the {symbol} of `known`"
    if isinstance(part, Mapping) or hasattr(part, "columns"):
        part = rows_of({name: np.asarray(part[name]) for name in part}, count, what)
    elif count == 1 and not (hasattr(part, "__len__") and np.ndim(part) and len(part) == 1):
        part = [part]
    if not hasattr(part, "__len__") or len(part) != count:
        raise ValueError(f"{what} must have one entry for each of the {count} points")
    return [flat_constraints(np.nan if row is None else row, symbol, float, np) for row in part]


def _in_order(
    rows: list[Outputs] | None, symbol: str, names: tuple[str, ...], count: int
) -> np.ndarray:
    """Named values are matched by their names, and one NaN stands for a whole row."""
    table = np.zeros((count, len(names)))
    if rows is None and names and symbol != "f":
        raise ValueError(f"the {symbol} of `known` is None, but the problem has {list(names)}")
    for place, (values, given) in enumerate(rows or ()):
        if len(given) != len(names) and not (len(given) == 1 and np.isnan(values[0])):
            raise ValueError(
                f"the {symbol} of `known` must have {len(names)} value(s) in each row, as the "
                f"problem has, got {len(given)} in row {place}"
            )
        is_shuffled = given != names and set(given) == set(names)
        table[place] = values[list(map(given.index, names))] if is_shuffled else values
    return table
