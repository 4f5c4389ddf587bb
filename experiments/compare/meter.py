"""The one count of evaluations that every peer is held to."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jcde.modelling.problem import Problem


class Finished(Exception):
    """Ends a peer's run from inside its objective."""


@functools.lru_cache(maxsize=1)
def flat_values(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    """f, and then all that must be at most 0: each g, and each h against both ends of its band."""
    xp = np if problem.black_box else jnp

    def values(x: np.ndarray) -> np.ndarray:
        f, g, h = problem.evaluate(problem.layout.unflatten(x))
        return xp.concatenate([f[None], g, h - problem.equality_tol, -h - problem.equality_tol])

    return values if problem.black_box else jax.jit(values)


class Meter:
    """A problem as a flat NumPy function that counts, and ends the run at its target or budget.

    One evaluation is one point with all its functions, so asking for a point again is free.
    """

    def __init__(self, problem: Problem, budget: int, target: float) -> None:
        layout = problem.layout
        lower, upper = (
            np.asarray(layout.flatten(b), float) for b in (problem.lower, problem.upper)
        )
        self.integer = layout.integer
        self.lower = np.where(self.integer, np.ceil(lower), lower)
        self.upper = np.where(self.integer, np.floor(upper), upper)
        self.budget, self.target, self.succeeded = budget, target, False
        self._values, self._seen = flat_values(problem), dict[bytes, np.ndarray]()
        self.constraints = len(self._values(self.lower)) - 1

    @property
    def nfev(self) -> int:
        return len(self._seen)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        key = x.tobytes()
        if key not in self._seen:
            x = np.fmin(np.fmax(np.where(self.integer, x.round(), x), self.lower), self.upper)
            values = np.asarray(self._values(x))
            # Some peers cannot rank NaN, and others overflow on infinity.
            self._seen[key] = values = np.where(np.isfinite(values), values, 1e30)
            self.succeeded = bool(values[0] <= self.target and (values[1:] <= 0).all())
            if self.succeeded or self.nfev >= self.budget:
                raise Finished
        return self._seen[key]
