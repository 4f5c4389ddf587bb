"""Calling the user's untraced functions, one point after another or on workers."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from jcde.evaluation.model import Signature
from jcde.modelling.checks import check_number
from jcde.modelling.coding import stated_point
from jcde.modelling.functions import Joint, Separate
from jcde.modelling.layout import Layout
from jcde.modelling.outputs import flat_constraints, flat_objective, flat_outputs

Map = Callable[[Callable, list], Iterable]


class Values(NamedTuple):
    """What one call gave. Whatever was not called is None."""

    funs: np.ndarray | None
    constraints: np.ndarray | None
    signature: Signature | None


@dataclasses.dataclass(frozen=True)
class PointCall:
    """One job for a worker: call the user's functions at a flat point.

    Attributes:
        level: The objective is called only if the violation is at most this. None calls the
            objective alone.
    """

    functions: Separate | Joint
    layout: Layout
    args: tuple
    equality_tol: np.ndarray
    level: float | None = np.inf

    def __call__(self, x: np.ndarray) -> Values:
        try:
            return self._values(x)
        except Exception as error:
            with np.printoptions(precision=17, floatmode="unique"):
                point = stated_point(self.layout, self.args, x)
                error.add_note(f"This was raised while evaluating x = {point!r}")
            raise

    def _values(self, x: np.ndarray) -> Values:
        def call(function: Callable) -> Any:
            # A copy, since NumPy code may write into its argument.
            return function(self.layout.unflatten(x.copy()), *self.args)

        if isinstance(self.functions, Joint):
            f, g, h = flat_outputs(call(self.functions), x.dtype, np)
        elif self.level is None:
            return Values(
                np.ravel(flat_objective(call(self.functions.objective), x.dtype, np)), None, None
            )
        else:
            g = flat_constraints(call(self.functions.inequalities), "g", x.dtype, np)
            h = flat_constraints(call(self.functions.equalities), "h", x.dtype, np)
            skipped = self.level < np.inf and not self._violation(g.values, h.values) <= self.level
            f = None if skipped else flat_objective(call(self.functions.objective), x.dtype, np)
        return Values(
            None if f is None else np.ravel(f),
            np.concatenate([g.values, h.values]),
            Signature(np.size(f), g.names, h.names),
        )

    def _violation(self, g: np.ndarray, h: np.ndarray) -> float:
        if self.equality_tol.shape not in ((), h.shape):
            return 0.0  # the caller reports the change of shape
        with np.errstate(all="ignore"):
            return np.maximum(g, 0).sum() + np.maximum(np.abs(h) - self.equality_tol, 0).sum()

    def at_level(self, level: float | None) -> "PointCall":
        return dataclasses.replace(self, level=level)


def read_workers(workers: Any) -> Map:
    """`workers` as a function like `map`."""
    if hasattr(workers, "map") or callable(workers):
        spread = getattr(workers, "map", workers)
        # Dask's map returns futures where the standard library's returns values.
        return lambda call, points: (
            item if isinstance(item, Values) else item.result() for item in spread(call, points)
        )
    count = 1 if workers is None else (os.cpu_count() or 1) if workers == -1 else workers
    check_number("workers", count, 1, 10_000, whole=True)

    def on_threads(call: Callable, points: list) -> Iterator:
        if min(count, len(points)) <= 1:
            yield from map(call, points)
            return
        pool = ThreadPoolExecutor(count)
        try:
            yield from pool.map(call, points)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    return on_threads
