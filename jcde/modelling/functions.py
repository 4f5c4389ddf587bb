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
        outputs = [_isolated(function, *arguments) for function in self.functions]
        if any(output is None for output in outputs):
            raise ReturnedNone(
                f"a function in `{self.argument}` returned None: is `return` missing?"
            )
        if self.keys is not None:
            return dict(zip(self.keys, outputs, strict=True))
        return outputs[0] if len(outputs) == 1 else outputs

    def decoded(self) -> "_Group":
        functions = tuple(_decoded(function, "constraints") for function in self.functions)
        return dataclasses.replace(self, functions=functions)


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

    def decoded(self) -> "Joint":
        return Joint(_decoded(self.function, "all"))

    def __call__(self, *arguments: Any) -> tuple[Any, Any, Any]:
        f, g, h = three_outputs(self.function.value(*arguments))
        return 0.0 if f is None else f, g, h


def three_outputs(output: Any) -> tuple[Any, Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 3:
        raise TypeError(
            "`model` must return (f, g, h), with None for an absent g or h, "
            f"got {jax.tree.structure(output)}"
        )
    return output[0], output[1], output[2]
