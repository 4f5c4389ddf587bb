"""Problems padded to a few sizes, so that one compiled search serves many.

The padding is variables that are fixed at 0, and constraints whose value is always 0.
"""

import dataclasses
from collections.abc import Generator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jcde.evaluation.model import Model, Signature
from jcde.evaluation.remote import Flag, RemoteModel
from jcde.evaluation.request import Hessian
from jcde.modelling.layout import Layout


class Sizes(NamedTuple):
    variables: int
    inequalities: int
    equalities: int


# The number of constraints, with or without f, is like no other size of its class, so that an axis
# of that length is known to have padding in its middle. A larger problem keeps its own sizes: its
# arithmetic outweighs its compiling.
CLASSES = Sizes(8, 9, 4), Sizes(16, 17, 8), Sizes(32, 41, 16)


class _Integers(NamedTuple):
    """The properties of `Model` that are about integer variables."""

    integer: Any
    unordered: Any
    relaxable: Any
    may_jump: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class PaddedModel(RemoteModel):
    """All that differs between the problems of a class is in its arrays."""

    own_size: Array
    integers: _Integers | None
    equalities_dominate: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def identity(self) -> str:
        return f"{super().identity} {self.equalities_dominate}"

    @property
    def size(self) -> Array:
        return self.own_size

    @property
    def has_integers(self) -> bool:
        return self.integers is not None

    @property
    def integer(self) -> Any:
        return np.zeros(self.dim, bool) if self.integers is None else self.integers.integer

    @property
    def unordered(self) -> Any:
        return super().unordered if self.integers is None else self.integers.unordered

    @property
    def relaxable(self) -> Any:
        return super().relaxable if self.integers is None else self.integers.relaxable

    @property
    def may_jump(self) -> Any:
        return self.integers is None or self.integers.may_jump


class Padding:
    """The way from one problem's sizes to those of its class, and back."""

    def __init__(self, model: Model) -> None:
        self.own = own = Sizes(model.dim, model.n_inequalities, model.n_equalities)
        self.sizes = next((sizes for sizes in CLASSES if all(np.less_equal(own, sizes))), own)
        self._constraints = np.r_[
            : own.inequalities, self.sizes.inequalities + np.arange(own.equalities)
        ]
        self._values = np.r_[0, 1 + self._constraints]
        self._derivatives = np.r_[self._values, 1 + sum(self.sizes[1:]) + np.arange(own.variables)]
        self._point = np.r_[: own.variables, self.sizes.variables + self._values]
        self._columns = np.r_[self._values, -len(Flag) : 0]

    def model(self, model: Model, exact: bool, hessian: Hessian, restores: bool) -> PaddedModel:
        variables, inequalities, equalities = self.sizes
        return PaddedModel(
            lower=self.pad(model.lower, (variables,)),
            upper=self.pad(model.upper, (variables,)),
            equality_tol=self.pad(model.equality_tol, (equalities,)),
            layout=Layout(jax.tree.structure(0), ((variables,),)),
            signature=Signature(
                1,
                ("",) * inequalities,
                ("",) * equalities,
                residuals=int(hessian == "gauss_newton"),
            ),
            callback=None,
            black_box=model.black_box,
            exact=exact,
            equalities_dominate=restores,
            is_smooth=hessian == "exact",
            own_size=np.int32(model.dim),  # type: ignore[arg-type]
            integers=self._integers(model) if model.has_integers else None,
        )

    def _integers(self, model: Model) -> _Integers:
        masks = np.array([model.integer, model.unordered, model.relaxable])
        integer, unordered, relaxable = (self.pad(mask, self.sizes[:1]) for mask in masks)
        return _Integers(integer, unordered, relaxable, np.bool(model.may_jump))

    def table(self, own: np.ndarray, count: int) -> np.ndarray:
        """An answer of `count` rows for the padded problem, from one for the problem itself."""
        padded = np.zeros((count, 1 + sum(self.sizes[1:]) + len(Flag)), own.dtype)
        padded[: len(own), self._columns] = own
        return padded

    def put_derivatives(self, padded: np.ndarray, own: np.ndarray) -> None:
        padded[self._derivatives[: len(own)], : self.own.variables] = own

    def point(self, padded: np.ndarray) -> np.ndarray:
        """The problem's own x, and any weights, from a padded request for derivatives."""
        return padded[
            self._point if len(padded) > self.sizes.variables else slice(self.own.variables)
        ]

    def unpadded(self, questions: Generator[tuple, None, Any]) -> Generator[tuple, None, Any]:
        """The padded problem's questions, as questions about the problem itself."""
        while True:
            try:
                table, kind, x, *rest = next(questions)
            except StopIteration as end:
                return end.value
            own = np.zeros((len(table), len(self._columns)), table.dtype)
            yield own, kind, x[:, : self.own.variables], *rest
            table[:, self._columns] = own

    def pad(self, array: Any, shape: tuple[int, ...]) -> Any:
        padded = np.zeros(shape, array.dtype)
        padded[self._places(np.shape(array), shape)] = array
        return padded

    def unpad(self, padded: Any, shape: tuple[int, ...]) -> Any:
        return np.asarray(np.asarray(padded)[self._places(shape, padded.shape)])

    def _places(self, own: tuple[int, ...], padded: tuple[int, ...]) -> tuple:
        """Where an array of the problem's own shape lies in the padded one."""
        if own == padded:
            return (...,)
        count = self.sizes.inequalities + self.sizes.equalities
        split = {count: self._constraints, 1 + count: self._values}
        axes = zip(own, padded, strict=True)
        return np.ix_(*(np.arange(a) if a == b else split.get(b, np.arange(a)) for a, b in axes))
