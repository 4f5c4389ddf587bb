"""The user's functions, apart or as one model, called on one point."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jcde.backend.tracing import Static
from jcde.modelling.arrays import snapshot
from jcde.modelling.coding import Decoded
from jcde.modelling.outputs import Residuals, ReturnedNone


def _isolated(function: Static, x: Any, *args: Any) -> Any:
    """NumPy code may write into x, or into what another of the functions has returned."""
    x = jax.tree.map(lambda leaf: leaf.copy() if type(leaf) is np.ndarray else leaf, x)
    return snapshot(function.value(x, *args))


@dataclasses.dataclass(frozen=True)
class _Group:
    """Several constraint functions, called as one."""

    functions: tuple[Static, ...]
    keys: tuple[Any, ...] | None
    argument: str

    def __call__(self, *arguments: Any) -> Any:
        return self._joined([_isolated(function, *arguments) for function in self.functions])

    def rows(self, count: int, *arguments: Any) -> list[Any]:
        columns = [function.value.rows(count, *arguments) for function in self.functions]
        return [self._joined([column[i] for column in columns]) for i in range(count)]

    def _joined(self, outputs: list[Any]) -> Any:
        if any(output is None for output in outputs):
            raise ReturnedNone(
                f"a function in `{self.argument}` returned None: is `return` missing?"
            )
        if self.keys is not None:
            return dict(zip(self.keys, outputs, strict=True))
        return outputs[0] if len(outputs) == 1 else outputs

    def wrapped(self, wrap: Callable[[Static], Static]) -> "_Group":
        return dataclasses.replace(self, functions=tuple(map(wrap, self.functions)))

    def decoded(self) -> "_Group":
        return self.wrapped(lambda function: _decoded(function, "constraints"))


def _decoded(function: Static, returns: str) -> Static:
    return function if function.value is None else Static(Decoded(function, returns))


def _group(functions: Any, argument: str) -> _Group:
    keys = tuple(functions) if isinstance(functions, Mapping) else None
    if isinstance(functions, Mapping):
        members = list(functions.values())
    elif isinstance(functions, list | tuple):
        members = list(functions)
    else:
        members = [] if functions is None else [functions]
    if not all(map(callable, members)):
        raise TypeError(
            f"`{argument}` must be a function, or a list or dict of functions, got {functions!r}. "
            "For SciPy's constraint objects, there is jcde.scipy.differential_evolution"
        )
    return _Group(tuple(map(Static, members)), keys, argument)


@dataclasses.dataclass(frozen=True)
class SumOfSquares:
    """The objective of a fit."""

    residuals: Static

    def __call__(self, *arguments: Any) -> Residuals:
        return Residuals(snapshot(self.residuals.value(*arguments)))

    def rows(self, count: int, *arguments: Any) -> list[Residuals]:
        return list(map(Residuals, self.residuals.value.rows(count, *arguments)))


@dataclasses.dataclass(frozen=True)
class Separate:
    """An objective and constraints that can be called apart."""

    function: Static
    inequalities: _Group
    equalities: _Group

    @classmethod
    def of(cls, objective: Callable | None, inequalities: Any, equalities: Any) -> "Separate":
        if objective is not None and not callable(objective):
            raise TypeError(f"`objective` must be a function or None, got {objective!r}")
        return cls(
            Static(objective),
            _group(inequalities, "inequalities"),
            _group(equalities, "equalities"),
        )

    def wrapped(self, wrap: Callable[[Static], Static]) -> "Separate":
        """With each of the user's own functions wrapped."""
        function = self.function
        if isinstance(function.value, SumOfSquares):
            function = Static(SumOfSquares(wrap(function.value.residuals)))
        elif function.value is not None:
            function = wrap(function)
        return Separate(function, self.inequalities.wrapped(wrap), self.equalities.wrapped(wrap))

    def decoded(self) -> "Separate":
        """The same functions in the search's terms: see `Decoded`."""
        constraints = self.inequalities.decoded(), self.equalities.decoded()
        return Separate(_decoded(self.function, "objective"), *constraints)

    def objective(self, *arguments: Any) -> Any:
        return 0.0 if self.function.value is None else _isolated(self.function, *arguments)

    def constraints(self, *arguments: Any) -> tuple[Any, Any]:
        return self.inequalities(*arguments), self.equalities(*arguments)

    def __call__(self, *arguments: Any) -> tuple[Any, Any, Any]:
        return self.objective(*arguments), *self.constraints(*arguments)


@dataclasses.dataclass(frozen=True)
class Joint:
    """One model that returns the objective and the constraints together."""

    function: Static
    has_aux: bool = False

    def decoded(self) -> "Joint":
        return Joint(_decoded(self.function, "with aux" if self.has_aux else "all"), self.has_aux)

    def split(self, output: Any) -> tuple[Any, Any]:
        """The model's output as its (f, g, h) and its aux."""
        if not self.has_aux:
            return output, None
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError(
                f"with has_aux=True, `model` must return ((f, g, h), aux), got {_outline(output)}"
            )
        return output[0], output[1]

    def __call__(self, *arguments: Any) -> tuple[Any, Any, Any]:
        f, g, h = three_outputs(self.split(self.function.value(*arguments))[0])
        return 0.0 if f is None else f, g, h


def _outline(output: Any) -> str:
    if isinstance(output, tuple | list):
        return f"a {type(output).__name__} of length {len(output)}"
    return "None" if output is None else "a dict" if isinstance(output, Mapping) else "one value"


def three_outputs(output: Any) -> tuple[Any, Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 3:
        raise TypeError(
            f"`model` must return (f, g, h), with None for an absent g or h, got {_outline(output)}"
        )
    return output[0], output[1], output[2]
