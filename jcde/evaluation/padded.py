"""Problems padded to a few sizes, so that one compiled search serves many.

The padding is variables that are fixed at 0, and constraints whose value is always 0.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from jcde.backend.callbacks import Desk
from jcde.evaluation.model import Model, Signature
from jcde.evaluation.remote import Flag, RemoteModel, Request
from jcde.modelling.layout import Layout


class Sizes(NamedTuple):
    variables: int
    inequalities: int
    equalities: int


# The number of constraints, with or without f, is like no other size of its class, so that an axis
# of that length is known to have padding in its middle. A larger problem keeps its own sizes: its
# arithmetic outweighs its compiling.
CLASSES = Sizes(8, 9, 4), Sizes(16, 17, 8), Sizes(32, 41, 16)


class _Whole(NamedTuple):
    """The properties of `Model` that are about whole variables."""

    integer: Any
    unordered: Any
    relaxable: Any
    may_jump: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class PaddedModel(RemoteModel):
    """All that differs between the problems of a class is in its arrays."""

    own_size: Array
    whole: _Whole | None

    _skips_empty: ClassVar[bool] = False  # Auto makes few empty requests, and the test must compile

    @property
    def size(self) -> Array:
        return self.own_size

    @property
    def has_whole(self) -> bool:
        return self.whole is not None

    @property
    def integer(self) -> Any:
        return np.zeros(self.dim, bool) if self.whole is None else self.whole.integer

    @property
    def unordered(self) -> Any:
        return super().unordered if self.whole is None else self.whole.unordered

    @property
    def relaxable(self) -> Any:
        return super().relaxable if self.whole is None else self.whole.relaxable

    @property
    def may_jump(self) -> Any:
        return self.whole is None or self.whole.may_jump


class Padding:
    """The way from one problem's sizes to those of its class, and back."""

    def __init__(self, model: Model) -> None:
        self.own = own = Sizes(model.dim, model.n_inequalities, model.n_equalities)
        self.sizes = next((sizes for sizes in CLASSES if all(np.less_equal(own, sizes))), own)
        self._constraints = np.r_[
            : own.inequalities, self.sizes.inequalities + np.arange(own.equalities)
        ]
        self._values = np.r_[0, 1 + self._constraints]

    def model(self, model: Model, exact: bool) -> PaddedModel:
        variables, inequalities, equalities = self.sizes
        return PaddedModel(
            lower=self.pad(model.lower, (variables,)),
            upper=self.pad(model.upper, (variables,)),
            equality_tol=self.pad(model.equality_tol, (equalities,)),
            layout=Layout(jax.tree.structure(0), ((variables,),)),
            signature=Signature(1, ("",) * inequalities, ("",) * equalities),
            ticket=np.int32(0),
            direct=None,
            black_box=model.black_box,
            exact=exact,
            own_size=np.int32(model.dim),  # type: ignore[arg-type]
            whole=self._whole(model) if model.has_whole else None,
        )

    def _whole(self, model: Model) -> _Whole:
        masks = np.array([model.integer, model.unordered, model.relaxable])
        integer, unordered, relaxable = (self.pad(mask, self.sizes[:1]) for mask in masks)
        return _Whole(integer, unordered, relaxable, np.bool(model.may_jump))

    def desk(self, desk: Desk) -> Desk:
        """A desk for the padded problem, from one for the problem itself."""
        if self.sizes == self.own:
            return desk
        dim, columns = self.own.variables, np.r_[self._values, -len(Flag) : 0]

        def padded(answer: np.ndarray, request: int, x: np.ndarray, *rest: Any) -> None:
            rows = dim if request == Request.SLOPES else len(x)
            own = np.zeros((rows, len(columns)), answer.dtype)
            try:
                desk(own, request, x[:, :dim], *rest)
            finally:  # an interruption keeps the rows that were reached
                answer[:rows, columns] = own

        return padded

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
