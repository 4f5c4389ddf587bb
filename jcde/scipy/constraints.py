"""SciPy's constraint objects, as one vector of rows with bounds."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from jcde.modelling.arrays import real_array


def _function(constraint: Any) -> Callable:
    if isinstance(constraint, NonlinearConstraint):
        return constraint.fun
    if isinstance(constraint, LinearConstraint):
        return constraint.A.dot
    if isinstance(constraint, Bounds):
        return np.asarray
    raise ValueError(
        "`constraints` must be NonlinearConstraint, LinearConstraint or Bounds objects, "
        f"got {constraint!r}"
    )


def _read(output: Any) -> np.ndarray:
    """None is a failed call, as it is NaN to SciPy."""
    return real_array(np.nan if output is None else output, "a constraint").astype(float)


class Constraints:
    """lower <= values(x) <= upper. One call at the point `probe` shows how many rows there are."""

    def __init__(
        self, constraints: Any, probe: np.ndarray, vectorized: bool, equality_tol: float
    ) -> None:
        several = hasattr(constraints, "__len__") and not isinstance(constraints, dict)
        objects = list(constraints) if several else [constraints]
        self.functions = [_function(constraint) for constraint in objects]
        self.vectorized, self.equality_tol = vectorized, equality_tol
        self.sizes = [
            np.size(function(probe[:, None].copy() if vectorized else probe.copy()))
            for function in self.functions
        ]

        def each_row(name: str) -> np.ndarray:
            parts = [np.zeros(0)]
            for constraint, size in zip(objects, self.sizes, strict=True):
                part = real_array(getattr(constraint, name), f"`{name}`").astype(float).ravel()
                if len(part) not in (1, size):
                    raise ValueError(f"a constraint has {size} row(s), but {len(part)} in `{name}`")
                parts.append(np.broadcast_to(part, size))
            return np.concatenate(parts)

        self.lower, self.upper = each_row("lb"), each_row("ub")
        self.guarded = each_row("keep_feasible") > 0
        self.equal = self.lower == self.upper
        if not np.all((self.lower < self.upper) | (self.equal & np.isfinite(self.lower))):
            raise ValueError(
                f"constraints must have lb <= ub, and not both the same infinity, got {self.lower} "
                f"and {self.upper}"
            )

    def values(self, x: np.ndarray) -> np.ndarray:
        """The rows' values at each row of x."""
        blocks = [np.zeros((len(x), 0))]
        for function, size in zip(self.functions, self.sizes, strict=True):
            if self.vectorized:
                block = np.atleast_2d(_read(function(x.T.copy())))
                block = block.reshape(1, -1) if len(x) == 1 else block.T
            else:
                block = np.array([_read(function(point)).ravel() for point in x.copy()])
            if block.shape != (len(x), size):
                raise RuntimeError(
                    f"a constraint of {size} row(s) returned the shape {block.T.shape} for "
                    f"{len(x)} point(s): it must return (M,), or (M, S) if it is vectorized"
                )
            blocks.append(block)
        return np.concatenate(blocks, axis=1)

    def misses(self, values: np.ndarray) -> np.ndarray:
        """By how much each row is outside its bounds; infinite for NaN."""
        with np.errstate(invalid="ignore"):
            below, above = self.lower - values, values - self.upper
        outside = np.fmax(below, above)
        outside = np.fmax(outside, 0)
        return np.where(np.isnan(values), np.inf, outside)

    def excess(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(self.misses(values) - self.equality_tol * self.equal, 0)

    def standard_form(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g <= 0 and h = 0."""
        below, above = (np.isfinite(bound) & ~self.equal for bound in (self.lower, self.upper))
        g = np.hstack([self.lower[below] - values[:, below], values[:, above] - self.upper[above]])
        return g, values[:, self.equal] - self.lower[self.equal]
