"""The map between the user's tree of variables and the flat vector that algorithms search."""

import dataclasses
import functools
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.backend.tracing import PyTree, array_module, is_traced

MAX_VARIABLES = 100_000


def _is_number_list(node: Any) -> bool:
    return type(node) in (list, tuple, range) and all(
        isinstance(item, numbers.Number | None)
        or getattr(item, "shape", None) == ()
        or _is_number_list(item)
        for item in node
    )


def as_arrays(tree: PyTree, argument: str, absent: float | None = None) -> PyTree:
    """The tree with an array for each leaf, and `absent` for None. A list of numbers is a leaf."""

    def filled(node: Any) -> Any:
        if type(node) in (list, tuple):
            return [filled(item) for item in node]
        return absent if node is None else node

    def convert(leaf: Any) -> Any:
        try:
            array = array_module(leaf).asarray(filled(leaf))
            if array.dtype == object and all(isinstance(n, numbers.Real) for n in array.flat):
                array = array.astype(float)  # such as 10**30, which no integer type holds
        except (TypeError, ValueError) as error:
            raise ValueError(f"`{argument}` must hold arrays of numbers, got {leaf!r}") from error
        if not (array.dtype.kind in "biuf" or jnp.issubdtype(array.dtype, jnp.floating)):
            raise TypeError(f"`{argument}` must hold real numbers, got {leaf!r}")
        return array

    return jax.tree.map(convert, tree, is_leaf=lambda node: node is None or _is_number_list(node))


def is_scalar(tree: PyTree) -> bool:
    return getattr(tree, "shape", None) == ()


def match_structure(tree: PyTree, argument: str, model: PyTree, model_argument: str) -> PyTree:
    """The tree with the structure of the model; a scalar is repeated."""
    if is_scalar(tree):
        return jax.tree.map(lambda _: tree, model)
    given: Any = jax.tree.structure(tree)
    wanted = jax.tree.structure(model)
    if given != wanted:
        raise ValueError(
            f"`{argument}` must have the structure of `{model_argument}`, {wanted}, got {given}"
        )
    return tree


@functools.lru_cache(maxsize=4096)  # a black box's outputs are named at every call
def element_names(prefix: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    return tuple(prefix + (str(list(index)) if shape else "") for index in np.ndindex(shape))


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each of the user's variables lies in the flat vector that algorithms search."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    whole: tuple[int, ...] = ()  # places of the whole-number variables

    @classmethod
    def of(cls, bound: PyTree, integer: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(bound)
        layout = cls(structure, tuple(leaf.shape for leaf in leaves))
        if not 0 < layout.dim <= MAX_VARIABLES:
            raise ValueError(
                f"the bounds must give 1 to {MAX_VARIABLES:,} variables, got {layout.dim:,}"
            )
        if integer is None:
            return layout
        if is_traced(integer):
            raise TypeError("`integer` must be known before tracing: use NumPy or Python booleans")
        if isinstance(integer, dict) and isinstance(bound, dict):
            integer = jax.tree.map(lambda _: False, bound) | integer
        masks = jax.tree.leaves(
            match_structure(as_arrays(integer, "integer"), "integer", bound, "lower")
        )
        for mask, shape in zip(masks, layout.shapes, strict=True):
            if mask.shape not in ((), shape) or not np.isin(mask, (0, 1)).all():
                raise ValueError(f"`integer` must be a boolean mask of shape {shape}, got {mask}")
        flat = np.concatenate([np.ravel(m) for m in map(np.broadcast_to, masks, layout.shapes)])
        return dataclasses.replace(layout, whole=tuple(np.flatnonzero(flat).tolist()))

    @property
    def dim(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def integer(self) -> np.ndarray:
        return np.isin(np.arange(self.dim), self.whole)

    def names(self) -> list[str]:
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        return [
            name
            for (path, _), shape in zip(paths, self.shapes, strict=True)
            for name in element_names("x" + jax.tree_util.keystr(path), shape)
        ]

    def calling_convention(self, args: int) -> str:
        """A note for an error in the user's functions."""
        whole = " Whole variables are floats: index with .astype(int)." * bool(self.whole)
        return (
            f"jcde calls every function as fn(x, *args), with {args} value(s) in `args`. x is one "
            f"point, shaped like the bounds: {self.structure.unflatten(self.shapes)}.{whole}"
        )

    def flatten(self, tree: PyTree) -> Any:
        xp = array_module(tree)
        return xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(tree)])

    def unflatten(self, flat: Any) -> PyTree:
        """The user's tree; axes before the last one are kept."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return self.structure.unflatten(leaves)

    def read_points(self, points: PyTree, argument: str) -> Array:
        """One point, a list of points, or a tree with a leading axis, as the rows of a matrix."""
        tree = as_arrays(points, argument)
        leaves, structure = jax.tree.flatten(tree)
        xp = array_module(tree)
        if structure == self.structure:
            if tuple(leaf.shape for leaf in leaves) == self.shapes:
                return self.flatten(tree)[None]
            count = leaves[0].shape[:1]
            wanted = [count + shape for shape in self.shapes]
            if count > (0,) and [leaf.shape for leaf in leaves] == wanted:
                return xp.concatenate([leaf.reshape(*count, -1) for leaf in leaves], axis=1)
        elif type(points) in (list, tuple) and points and not _is_number_list(points):
            return xp.concatenate([self.read_points(point, argument) for point in points])
        raise ValueError(
            f"`{argument}` must be shaped like the bounds, "
            f"{self.structure.unflatten(self.shapes)}, got {jax.tree.map(np.shape, tree)}"
        )
