"""What a suite's file states about each of its problems."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from jax import Array

Constraints = Array | list[Array] | dict[str, Any] | None
Values = tuple[Array, Constraints, Constraints]  # f, g, h
Model = TypeVar("Model", bound=Callable[..., Values])


@dataclass(frozen=True)
class Shift:
    """A shift vector: the file of the official one, and the range of its entries."""

    file: str
    low: float
    high: float


@dataclass(frozen=True)
class Matrix:
    """A matrix: where the official one is, and its condition number.

    `{dim}` in the file or the variable stands for the dimension.
    """

    file: str
    variable: str
    condition: float


@dataclass(frozen=True)
class Table:
    """Measured numbers in a text file, which no seed can stand in for."""

    file: str


@dataclass(frozen=True)
class Definition:
    """One problem, before its dimension and data are chosen.

    Attributes:
        model: `model(x, *data) -> (f, g, h)`.
        lower, upper: One bound a variable, or one for all if the problem is scalable.
        best_known: The least feasible f known.
        data: The arrays that the model takes after `x`.
        attained: Whether generated arrays allow `best_known`. None if they always do.
        integer: Which variables are whole numbers.
    """

    model: Callable[..., Values]
    lower: float | Sequence[float]
    upper: float | Sequence[float]
    best_known: float | None = None
    data: tuple[Shift | Matrix | Table, ...] = ()
    attained: Callable[..., bool] | None = None
    integer: Sequence[bool] | None = None


class Definitions(dict[str, Definition]):
    """The problems of one suite, by name, in the suite's order."""

    def add(self, *fields: Any, **named: Any) -> Callable[[Model], Model]:
        """Decorate a model with the other fields of its `Definition`; it lends its name."""

        def register(model: Model) -> Model:
            self[model.__name__] = Definition(model, *fields, **named)
            return model

        return register
