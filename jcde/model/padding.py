"""Small problems padded to a few sizes, so that one compiled search serves many.

The padding is variables that are fixed at 0, and constraints whose value is always 0.
"""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jcde.backend.tracing import array_module
from jcde.model.model import Model, Signature
from jcde.model.remote import RemoteModel
from jcde.model.requests import Hessian
from jcde.modelling.layout import Layout

Tree = TypeVar("Tree")


class Sizes(NamedTuple):
    variables: int
    inequalities: int
    equalities: int

    @classmethod
    def of(cls, model: Model) -> "Sizes":
        return cls(model.dim, model.n_inequalities, model.n_equalities)

    @property
    def padded(self) -> "Sizes":
        return next((sizes for sizes in CLASSES if all(np.less_equal(self, sizes))), self)

    def along(self, axis: str) -> list[int]:
        """The lengths of an axis's parts, from their letters."""
        return [{"f": 1, "x": self[0], "g": self[1], "h": self[2]}[part] for part in axis]


# A larger problem keeps its own sizes: its arithmetic outweighs its compiling.
CLASSES = Sizes(4, 4, 2), Sizes(8, 8, 4), Sizes(16, 16, 8)
# What the last axis of an array holds, by the array's name.
_AXES = {
    **dict.fromkeys(
        "x lower upper unit width archive starts trial periodic probes opposites best".split(), "x"
    ),
    **dict.fromkeys(("g", "inequalities", "inequality_tol"), "g"),
    **dict.fromkeys(("h", "equalities", "equality_tol", "guess"), "h"),
    **dict.fromkeys(("multipliers", "penalties"), "gh"),
    **dict.fromkeys(("values", "weights", "units", "varies"), "fgh"),
}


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
    own_operations: Array
    integers: _Integers | None
    equalities_dominate: bool = dataclasses.field(default=False, metadata={"static": True})
    is_smooth: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def identity(self) -> str:
        traits = self.has_integers, self.equalities_dominate, self.is_smooth
        return f"{super().identity} {traits}"

    @property
    def size(self) -> Array:
        return self.own_size

    @property
    def operations(self) -> Array:
        return self.own_operations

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


def _resized(array: Any, old: list[int], new: list[int]) -> Any:
    """Each part of the last axis, cut or filled with zeros."""
    if old == new:
        return array
    xp, parts, first = array_module(array), [], 0
    array = xp.asarray(array)
    for had, has in zip(old, new, strict=True):
        parts.append(array[..., first : first + min(had, has)])
        if has > had:
            parts.append(xp.zeros((*array.shape[:-1], has - had), array.dtype))
        first += had
    return xp.concatenate(parts, axis=-1)


@dataclasses.dataclass(frozen=True)
class Padding:
    """The way from a problem's own sizes to those that it is searched in, and back."""

    own: Sizes
    padded: Sizes

    def pad(self, tree: Tree) -> Tree:
        """The arrays of records and dicts are known by their names."""
        return self._changed(tree, self.own, self.padded)

    def cut(self, tree: Tree) -> Tree:
        return self._changed(tree, self.padded, self.own)

    def _changed(self, tree: Any, old: Sizes, new: Sizes) -> Any:
        def change(path: tuple, array: Any) -> Any:
            name = getattr(path[-1], "name", None) or str(getattr(path[-1], "key", ""))
            if name == "derivatives":
                rows = "fghx" if len(array) > sum(old.along("fgh")) else "fgh"
                array, name = _resized(array.T, old.along(rows), new.along(rows)).T, "x"
            axis = _AXES.get(name.rpartition(".")[2], "")
            return _resized(array, old.along(axis), new.along(axis))

        return tree if old == new else jax.tree.map_with_path(change, tree)

    def model(self, model: Model, exact: bool, hessian: Hessian, restores: bool) -> PaddedModel:
        """The stand-in for a model, which tells only what these options need to know."""
        variables, inequalities, equalities = self.padded
        box: Any = {"lower": model.lower, "upper": model.upper, "equality_tol": model.equality_tol}
        integers = None
        if model.has_integers:
            masks = (model.integer, model.unordered, model.relaxable)
            padded = (_resized(mask, [model.dim], [variables]) for mask in masks)
            integers = _Integers._make([*padded, np.bool(model.may_jump)])
        residuals = int(hessian == "gauss_newton")
        return PaddedModel(
            **self.pad(box),
            layout=Layout(jax.tree.structure(0), ((variables,),)),
            signature=Signature(1, ("",) * inequalities, ("",) * equalities, residuals=residuals),
            aims_at_zero=np.bool(model.aims_at_zero is not None),
            may_pair=model.may_pair,
            black_box=model.black_box,
            exact=exact,
            equalities_dominate=restores,
            is_smooth=hessian == "exact",
            own_size=np.int32(model.dim),  # type: ignore[arg-type]
            own_operations=model.operations,
            integers=integers,
            sparsity=model.sparsity,
        )
