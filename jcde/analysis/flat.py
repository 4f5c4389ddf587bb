"""A problem's variables as one vector in the user's units, with the index of each Choice."""

import copy
import dataclasses

import jax
import numpy as np

from jcde.backend.tracing import PyTree, in_transformation
from jcde.modelling.bounds import is_unbounded
from jcde.modelling.coding import with_options
from jcde.modelling.given_points import read_points
from jcde.modelling.problem import Problem, check_problem


@dataclasses.dataclass(frozen=True)
class FlatProblem:
    """The bounds are float64 in any case, and those of an integer variable are integers.

    Attributes:
        log: The mask of the variables with log=True.
    """

    problem: Problem
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    log: np.ndarray

    @classmethod
    def of(cls, problem: Problem, caller: str) -> "FlatProblem":
        check_problem(problem)
        if in_transformation(problem):
            raise TypeError(f"{caller} cannot be used inside jit, vmap, scan or grad")
        layout = problem.layout
        lower, upper = (
            np.asarray(layout.flatten(jax.device_get(bound)), float)
            for bound in (problem.lower, problem.upper)
        )
        if lower.shape != (layout.dim,) or upper.shape != (layout.dim,):
            raise ValueError(f"{caller} takes one problem, but these bounds have a batch axis")
        integer = layout.integer
        log = [np.full(shape, leaf in problem.logs) for leaf, shape in enumerate(layout.shapes)]
        return cls(
            problem,
            np.where(integer, np.ceil(lower), lower),
            np.where(integer, np.floor(upper), upper),
            integer,
            layout.flatten(log),
        )

    def minimised(self) -> Problem:
        """The problem whose functions take this vector's numbers, with f to be minimised."""
        linear = copy.copy(self.problem)
        linear.logs = ()
        return linear.searched()

    def read(self, x: PyTree, argument: str) -> np.ndarray:
        """One point of the user's, as a vector."""
        rows = read_points(self.problem.layout, self.problem.options, x, argument)
        return np.asarray(rows[0], float)

    def stated(self, point: np.ndarray) -> PyTree:
        """A vector as the user's functions get it."""
        layout = self.problem.layout
        tree = layout.unflatten(np.asarray(point, self.problem.dtype))
        return with_options(layout, self.problem.options, tree)

    def with_logs(self, points: np.ndarray) -> np.ndarray:
        """Points with the logarithm in place of each variable that has log=True."""
        return np.where(self.log, np.log(np.where(self.log, points, 1)), points)

    def without_logs(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.where(self.log, np.exp(np.where(self.log, points, 0)), points)

    def inside(self, points: np.ndarray) -> np.ndarray:
        """The nearest points that the user's functions may be called on."""
        points = np.clip(np.where(self.integer, np.round(points), points), self.lower, self.upper)
        return points.astype(self.problem.dtype).astype(float) + 0.0  # never -0

    def sample(self, count: int) -> np.ndarray:
        """A fixed Latin hypercube. Of a huge or infinite range it covers the part nearest to 0."""
        lower, upper = self.with_logs(self.lower), self.with_logs(self.upper)
        nearest = np.clip(0, lower, upper)
        size = np.maximum(np.abs(nearest), 1)
        is_huge = is_unbounded(lower, upper)
        reach = np.where(is_huge, np.where(self.log, 10, 10 * size), np.inf)
        lower = np.maximum(lower, nearest - reach) - self.integer / 2
        upper = np.minimum(upper, nearest + reach) + self.integer / 2
        random = np.random.default_rng(0)
        strata = random.permuted(np.tile(np.arange(count)[:, None], len(lower)), axis=0)
        shares = (strata + random.random(strata.shape)) / count
        return self.inside(self.without_logs(lower + shares * (upper - lower)))
