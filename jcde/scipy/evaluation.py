"""Calling the user's functions as SciPy does: point by point, on workers, or on all at once."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from jcde.backend.settings import Settings
from jcde.modelling.arrays import real_array, sendable
from jcde.modelling.checks import check_number
from jcde.scipy.arguments import Box
from jcde.scipy.constraints import Constraints

Map = Callable[[Callable, Iterable], Iterable]


class Sample(NamedTuple):
    """Evaluated points. `fun` is infinite where the objective is undefined or was not called."""

    x: np.ndarray
    fun: np.ndarray
    values: np.ndarray  # of the constraints
    violation: np.ndarray

    def best_first(self, level: float = 0) -> "Sample":
        """Violations up to `level` count as none."""
        order = np.lexsort((self.fun, np.maximum(self.violation, level)))
        return Sample(*(field[order] for field in self))

    def improved_by(self, other: "Sample") -> "Sample":
        """The best of both, as many as there are here."""
        both = Sample(*map(np.concatenate, zip(self, other, strict=True))).best_first()
        return Sample(*(field[: len(self.x)] for field in both))


@dataclasses.dataclass(frozen=True)
class Objective:
    """`func` with its `args`, in a form that can be sent to a worker."""

    func: Callable
    args: tuple
    settings: Settings = dataclasses.field(default_factory=Settings)

    def __call__(self, x: np.ndarray, *more: Any) -> Any:
        with self.settings.applied():
            return sendable(self.func(x, *self.args, *more))

    def __reduce__(self) -> tuple[Callable, tuple]:
        packed = cloudpickle.dumps((self.func, self.args, self.settings))
        return self.settings.reduced(_unpack, packed)

    def if_defined(self, x: np.ndarray) -> Any:
        """SciPy's evolution calls `func` only at feasible points, so elsewhere it may fail."""
        try:
            with np.errstate(all="ignore"):
                value = self(x)
        except Exception:
            value = None
        return np.full(x.shape[1:], np.inf) if value is None or np.iscomplexobj(value) else value


def _unpack(packed: bytes) -> Objective:
    return Objective(*cloudpickle.loads(packed))


@dataclasses.dataclass
class Evaluator:
    objective: Objective
    constraints: Constraints
    box: Box
    spread: Map
    calls: int = 0

    def __call__(self, x: np.ndarray, *, infeasible_too: bool = True) -> Sample:
        points, constraints = self.box.rounded(x), self.constraints
        values = constraints.values(points)
        excess = constraints.excess(values)
        violation, fun = excess.sum(axis=1), np.full(len(x), np.inf)
        feasible = violation == 0
        outside = ~feasible & ~excess[:, constraints.guarded].any(axis=1) & infeasible_too
        if constraints.vectorized and outside.any():
            # One call serves both kinds, unless the infeasible points make it fail.
            fun[feasible | outside] = self._funs(
                self.objective.if_defined, points[feasible | outside]
            )
            if (fun == np.inf).all():
                fun[feasible] = self._funs(self.objective, points[feasible])
        else:
            fun[feasible] = self._funs(self.objective, points[feasible])
            fun[outside] = self._funs(self.objective.if_defined, points[outside])
        return Sample(x, np.where(np.isfinite(fun), fun, np.inf), values, violation)

    def _funs(self, function: Callable, points: np.ndarray) -> np.ndarray:
        if not len(points):
            return np.zeros(0)
        vectorized = self.constraints.vectorized
        outputs = [function(points.T)] if vectorized else list(self.spread(function, points))
        self.calls += len(outputs)
        try:
            funs = np.concatenate([real_array(output, "f").ravel() for output in outputs])
        except (TypeError, ValueError) as error:
            raise RuntimeError(f"func(x, *args) must return a scalar value: {error}") from error
        if len(funs) != len(points):
            raise RuntimeError(
                f"The vectorized function must return S = {len(points)} numbers, got {outputs[0]!r}"
                if vectorized
                else f"func(x, *args) must return a scalar value, got {outputs[0]!r}"
            )
        return funs


@contextlib.contextmanager
def open_workers(workers: Any) -> Iterator[Map]:
    """A number stands for processes, as in SciPy; but not forked ones, which JAX cannot survive."""
    if callable(workers) or workers == 1:
        yield workers if callable(workers) else map
        return
    import loky

    count = loky.cpu_count() if workers == -1 else workers
    check_number("workers", count, 1, 10_000, whole=True)
    pool = loky.ProcessPoolExecutor(count)

    def spread(function: Callable, points: Any) -> Iterable:
        return pool.map(function, points, chunksize=math.ceil(len(points) / (2 * count)))

    try:
        yield spread
    finally:
        pool.shutdown(kill_workers=True)
