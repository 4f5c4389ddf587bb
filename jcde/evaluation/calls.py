"""One call of a black box: its values, or why it failed."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jcde.backend.settings import Settings
from jcde.evaluation.model import Signature
from jcde.evaluation.threads import Overdue, within
from jcde.modelling.arrays import real_array
from jcde.modelling.coding import stated_point
from jcde.modelling.functions import Joint, Separate, three_outputs
from jcde.modelling.layout import Layout
from jcde.modelling.outputs import (
    ReturnedNone,
    flat_constraints,
    flat_objective,
    flat_outputs,
    flat_residuals,
    named_leaves,
)


class Values(NamedTuple):
    """What one call gave. Whatever was not called, or gave nothing, is None.

    Attributes:
        holes: The outputs that were None. Some always are, as the h of a model with no equalities.
        error: Why the call failed. Then `signature` may be wrong, as one NaN stands for many.
        residuals: Those of a fit, flat. `funs` then holds the sum of their squares.
    """

    funs: np.ndarray | None
    constraints: np.ndarray | None
    signature: Signature | None
    holes: frozenset[str] = frozenset()
    error: str | None = None
    residuals: np.ndarray | None = None


def failure(error: str) -> Values:
    return Values(None, None, None, error=error)


def _is_void(value: Any) -> bool:
    if value is None or isinstance(value, float):
        return value is None or value != value
    return getattr(value, "shape", None) == () and np.isnan(real_array(value, "the output"))


def read_outputs(f: Any, g: Any, h: Any, dtype: np.dtype) -> Values:
    """The values of a model that gives f, g and h at once."""
    leaves = [
        pair
        for symbol, output in zip("fgh", (f, g, h), strict=True)
        for pair in named_leaves(output, symbol, with_none=True)
    ]
    holes = frozenset(name for name, leaf in leaves if leaf is None)
    if len(holes) == len(leaves):
        return failure("it returned None")
    try:
        funs, g, h = flat_outputs((0.0 if f is None else f, g, h), dtype, np)
    except ReturnedNone:
        return failure("it returned None for f")
    signature = Signature.of(funs.size, g, h, f)
    return _noting_nan(
        Values(np.ravel(funs), np.concatenate([g.values, h.values]), signature, holes)
    )


def _noting_nan(values: Values) -> Values:
    has_nan = any(part is not None and np.isnan(part).any() for part in values[:2])
    return values._replace(error="it returned NaN") if has_nan else values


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
    catch: tuple[type[Exception], ...]
    timeout: float | None
    level: float | None = np.inf
    settings: Settings = dataclasses.field(default_factory=Settings)

    def __reduce__(self) -> tuple[Callable, tuple]:
        fields = (getattr(self, field.name) for field in dataclasses.fields(self))
        return self.settings.reduced(PointCall, *fields)

    def __call__(self, x: np.ndarray) -> Values:
        try:
            return (
                self._values(x) if self.timeout is None else within(self.timeout, self._values, x)
            )
        except Overdue:
            return failure(f"it took longer than the timeout of {self.timeout:g} s")
        except Exception as error:
            error.add_note(f"This was raised while evaluating x = {self.point(x)}")
            raise

    def point(self, x: np.ndarray) -> str:
        """In the user's terms, with all its digits."""
        with np.printoptions(precision=17, floatmode="unique"):
            return repr(stated_point(self.layout, self.args, x))

    def _values(self, x: np.ndarray) -> Values:
        def call(function: Callable) -> Any:
            try:
                with self.settings.applied():
                    # A copy, since NumPy code may write into its argument.
                    return function(self.layout.unflatten(x.copy()), *self.args)
            except self.catch as error:
                raise _Caught(f"{type(error).__name__}: {error}") from None

        try:
            if isinstance(self.functions, Separate):
                return _noting_nan(self._apart(self.functions, call, x.dtype))
            output = call(self.functions.function.value)
        except (_Caught, ReturnedNone) as error:
            return failure(str(error))
        if _is_void(output):
            return failure(f"it returned {'None' if output is None else 'NaN'}")
        return read_outputs(*three_outputs(output), x.dtype)

    def _apart(self, functions: Separate, call: Callable, dtype: np.dtype) -> Values:
        def objective() -> tuple[Any, np.ndarray, np.ndarray | None]:
            output = call(functions.objective)
            funs = np.ravel(flat_objective(output, dtype, np))
            return output, funs, flat_residuals(output, dtype, np)

        if self.level is None:
            _, funs, residuals = objective()
            return Values(funs, None, None, residuals=residuals)
        outputs = {"g": call(functions.inequalities), "h": call(functions.equalities)}
        g, h = (flat_constraints(output, symbol, dtype, np) for symbol, output in outputs.items())
        skipped = self.level < np.inf and not self._violation(g.values, h.values) <= self.level
        returned, f, residuals = (None, None, None) if skipped else objective()
        holes = frozenset(
            name
            for symbol, output in outputs.items()
            for name, leaf in named_leaves(output, symbol, with_none=True)
            if leaf is None
        )
        signature = Signature.of(1 if f is None else f.size, g, h, returned, residuals)
        return Values(f, np.concatenate([g.values, h.values]), signature, holes, None, residuals)

    def _violation(self, g: np.ndarray, h: np.ndarray) -> float:
        if self.equality_tol.shape not in ((), h.shape):
            return 0.0  # the caller reports the change of shape
        with np.errstate(all="ignore"):
            return np.maximum(g, 0).sum() + np.maximum(np.abs(h) - self.equality_tol, 0).sum()

    def at_level(self, level: float | None) -> "PointCall":
        return self if level == self.level else dataclasses.replace(self, level=level)


class _Caught(Exception):
    """One of the exceptions that the user asked to count as a failure."""
