"""One call of a black box: its values, or why it failed."""

import dataclasses
import functools
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jcde.backend.scope import as_called, callers_settings
from jcde.backend.settings import Settings
from jcde.blackbox.threads import Overdue, within
from jcde.model.model import Signature
from jcde.modelling.arrays import real_array, sendable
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
    objective_names,
)

T = TypeVar("T")


class Values(NamedTuple):
    """What one call gave. Whatever was not called, or gave nothing, is None.

    Attributes:
        holes: The outputs that were None. Some always are, as the h of a model with no equalities.
        error: Why the call failed. Then `signature` may be wrong, as one NaN stands for many.
        residuals: Those of a fit, flat. `funs` then holds the sum of their squares.
        aux: The extra output of a model that has one.
        is_barred: Whether `keep_feasible` kept the objective from being called.
    """

    funs: np.ndarray | None
    constraints: np.ndarray | None
    signature: Signature | None
    holes: frozenset[str] = frozenset()
    error: str | None = None
    residuals: np.ndarray | None = None
    aux: Any = None
    is_barred: bool = False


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


def _of_model(model: Joint, output: Any, dtype: np.dtype) -> Values:
    output, aux = (output, None) if _is_void(output) else model.split(output)
    if _is_void(output):
        return failure(f"it returned {'None' if output is None else 'NaN'}")
    values = read_outputs(*three_outputs(output), dtype)
    return values._replace(aux=sendable(aux)) if model.has_aux else values


def _with_objective(values: Values, output: Any, dtype: np.dtype) -> Values:
    funs, residuals = np.ravel(flat_objective(output, dtype, np)), flat_residuals(output, dtype, np)
    if (signature := values.signature) is not None:
        names, size = objective_names(output), 0 if residuals is None else residuals.size
        signature = Signature(funs.size, signature.inequalities, signature.equalities, names, size)
    return values._replace(funs=funs, signature=signature, residuals=residuals)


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
    vectorized: bool = False
    keep_feasible: bool = False
    level: float | None = np.inf
    settings: Settings = dataclasses.field(default_factory=callers_settings)

    def __reduce__(self) -> tuple[Callable, tuple]:
        fields = (getattr(self, field.name) for field in dataclasses.fields(self))
        return self.settings.reduced(PointCall, *fields)

    def __call__(self, x: np.ndarray) -> Values:
        return self.many(x[None])[0]

    def many(self, x: np.ndarray) -> list[Values]:
        """One call for all the rows of x, which are several only for vectorized functions."""
        so_far: list[Values] = []
        found = self.guarded(functools.partial(self._values, so_far), x)
        if not isinstance(found, str):
            return found
        # Where only the objective has failed, the constraints still show the way.
        partial = [v._replace(funs=np.full(1, np.nan, x.dtype), error=found) for v in so_far]
        return partial or [failure(found)] * len(x)

    def guarded(self, work: Callable[[np.ndarray], T], x: np.ndarray) -> T | str:
        """What the work gives for these rows, or why it failed."""
        try:
            return work(x) if self.timeout is None else within(self.timeout, work, x)
        except Overdue:
            return f"it took longer than the timeout of {self.timeout:g} s"
        except (_Caught, ReturnedNone) as error:
            return str(error)
        except Exception as error:
            point = self.point(x if self.vectorized else x[0])
            error.add_note(f"This was raised while evaluating x = {point}")
            raise

    def point(self, x: np.ndarray) -> str:
        """In the user's terms, with all its digits."""
        with np.printoptions(precision=17, floatmode="unique"):
            return repr(stated_point(self.layout, self.args, x))

    def outputs(self, function: Any, x: np.ndarray) -> list[Any]:
        """What one of the functions returns for each row."""
        try:
            with as_called(self.settings):
                # A copy, since NumPy code may write into its argument.
                if self.vectorized:
                    return function.rows(len(x), self.layout.unflatten(x.copy()), *self.args)
                return [function(self.layout.unflatten(x[0].copy()), *self.args)]
        except self.catch as error:
            raise _Caught(f"{type(error).__name__}: {error}") from None

    def _values(self, so_far: list[Values], x: np.ndarray) -> list[Values]:
        functions = self.functions
        if isinstance(functions, Separate):
            return list(map(_noting_nan, self._apart(functions, so_far, x)))
        outputs = self.outputs(functions.function.value, x)
        return [_of_model(functions, output, x.dtype) for output in outputs]

    def _apart(self, functions: Separate, so_far: list[Values], x: np.ndarray) -> list[Values]:
        """`so_far` gets the values of the constraints, if there are any, before f is called."""
        found = [Values(None, None, None)] * len(x)
        if self.level is not None:
            groups = self.outputs(functions.inequalities, x), self.outputs(functions.equalities, x)
            found = [self._of_constraints(g, h, x.dtype) for g, h in zip(*groups, strict=True)]
            so_far += found if np.asarray(found[0].constraints).size else ()
        due = [place for place, values in enumerate(found) if self._needs_objective(values)]
        if functions.function.value is None or not due:
            outputs = [0.0] * len(due)
        else:
            objective = functions.function.value if self.vectorized else functions.objective
            outputs = self.outputs(objective, x if len(due) == len(x) else x[due])
        for place, output in zip(due, outputs, strict=True):
            found[place] = _with_objective(found[place], output, x.dtype)
        return found

    def _of_constraints(self, g_output: Any, h_output: Any, dtype: np.dtype) -> Values:
        outputs = {"g": g_output, "h": h_output}
        g, h = (flat_constraints(output, symbol, dtype, np) for symbol, output in outputs.items())
        holes = frozenset(
            name
            for symbol, output in outputs.items()
            for name, leaf in named_leaves(output, symbol, with_none=True)
            if leaf is None
        )
        is_barred = self.keep_feasible and not (g.values <= 0).all()
        constraints, signature = (
            np.concatenate([g.values, h.values]),
            Signature(1, g.names, h.names),
        )
        return Values(None, constraints, signature, holes, is_barred=is_barred)

    def _needs_objective(self, values: Values) -> bool:
        if self.level is None or self.level == np.inf:
            return not values.is_barred
        return not values.is_barred and self.violation(values) <= self.level

    def violation(self, values: Values) -> float:
        assert values.constraints is not None and values.signature is not None
        g, h = np.split(values.constraints, [len(values.signature.inequalities)])
        if self.equality_tol.shape not in ((), h.shape):
            return 0.0  # the caller reports the change of shape
        with np.errstate(all="ignore"):
            return np.maximum(g, 0).sum() + np.maximum(np.abs(h) - self.equality_tol, 0).sum()

    def at_level(self, level: float | None) -> "PointCall":
        return self if level == self.level else dataclasses.replace(self, level=level)


class Batch(NamedTuple):
    """Calls that a search waits for. `enter` takes each point's place and values as its call ends.

    Attributes:
        is_timed: Whether the time limit and Ctrl-C may cut it short, with `Overdue`.
    """

    call: PointCall
    points: list[np.ndarray]
    enter: Callable[[int, Values], None]
    is_timed: bool = True


# Work that yields whenever it needs a black box's calls. While it waits, it holds no thread.
Waits = Generator[Batch, None, T]


class _Caught(Exception):
    """One of the exceptions that the user asked to count as a failure."""
