"""The map between the user's tree of variables and the flat vector that algorithms search."""

import dataclasses
import functools
import itertools
import math
import numbers
from typing import Any

import jax
import numpy as np

from jcde.backend.tracing import PyTree, array_module, is_traced
from jcde.modelling.arrays import real_array, units_of
from jcde.modelling.labels import Labels, as_dict, in_order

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

    return jax.tree.map(
        lambda leaf: real_array(filled(leaf), f"`{argument}`"),
        tree,
        is_leaf=lambda node: node is None or _is_number_list(node) or units_of(node) is not None,
    )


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
    """Where each of the user's variables lies in the flat vector that algorithms search.

    Attributes:
        integer_places: The places of the integer variables, the indices of choices among them.
        choices: The places that hold the index of a Choice's option.
        categories: Those of the choices whose options have no order.
        labels: For each leaf, those of its bounds; or nothing, if no leaf has any.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    integer_places: tuple[int, ...] = ()
    choices: tuple[int, ...] = ()
    categories: tuple[int, ...] = ()
    labels: tuple[Labels, ...] = ()

    @classmethod
    def of(cls, bound: PyTree, integer: PyTree, labels: tuple[Labels, ...] = ()) -> "Layout":
        leaves, structure = jax.tree.flatten(bound)
        shapes = tuple(leaf.shape for leaf in leaves)
        layout = cls(structure, shapes, labels=labels if any(labels) else ())
        if not 0 < layout.dim <= MAX_VARIABLES:
            raise ValueError(
                f"the bounds must give 1 to {MAX_VARIABLES:,} variables, got {layout.dim:,}"
            )
        if integer is None:
            return layout
        if is_traced(integer):
            raise TypeError("`integer` must be known before tracing: use NumPy or Python booleans")
        if isinstance(bound, dict) and isinstance(integer := as_dict(integer), dict):
            integer = jax.tree.map(lambda _: False, bound) | integer
        elif isinstance(integer, dict) and layout.structure.num_nodes == 1 and layout.labels:
            integer = dict.fromkeys(labels[0][0], False) | integer
        if layout.labels and (nodes := layout.nodes(integer, "integer")) is not None:
            integer = layout.structure.unflatten(nodes)
        masks = jax.tree.leaves(
            match_structure(as_arrays(integer, "integer"), "integer", bound, "lower")
        )
        return layout.with_integers(masks)

    def with_integers(self, masks: list[Any]) -> "Layout":
        """The layout with a mask of integer variables, or one boolean, for each leaf."""
        for mask, shape in zip(masks, self.shapes, strict=True):
            if mask.shape not in ((), shape) or not np.isin(mask, (0, 1)).all():
                raise ValueError(f"`integer` must be a boolean mask of shape {shape}, got {mask}")
        flat = np.concatenate([np.ravel(m) for m in map(np.broadcast_to, masks, self.shapes)])
        return dataclasses.replace(self, integer_places=tuple(np.flatnonzero(flat).tolist()))

    def with_choices(self, ordered: dict[int, bool]) -> "Layout":
        """The layout in which these leaves are choices, with an order or without."""
        starts = [0, *itertools.accumulate(map(math.prod, self.shapes))]
        return dataclasses.replace(
            self,
            choices=tuple(starts[leaf] for leaf in ordered),
            categories=tuple(starts[leaf] for leaf in ordered if not ordered[leaf]),
        )

    @property
    def dim(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def integer(self) -> np.ndarray:
        return np.isin(np.arange(self.dim), self.integer_places)

    @property
    def choice(self) -> np.ndarray:
        return np.isin(np.arange(self.dim), self.choices)

    @property
    def unordered(self) -> np.ndarray:
        return np.isin(np.arange(self.dim), self.categories)

    def mask_of(self, leaves: tuple[int, ...]) -> np.ndarray:
        """The flat variables that belong to these leaves of the tree."""
        sizes = [math.prod(shape) for shape in self.shapes]
        return np.repeat(np.isin(range(len(sizes)), leaves), sizes)

    def leaf_names(self) -> list[str]:
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        return ["x" + jax.tree_util.keystr(path) for path, _ in paths]

    def names(self) -> list[str]:
        names: list[str] = []
        for name, shape, labels in itertools.zip_longest(
            self.leaf_names(), self.shapes, self.labels, fillvalue=()
        ):
            axes = [*map(range, shape[: len(shape) - len(labels)]), *labels]
            names += [f"{name}{list(index) or ''}" for index in itertools.product(*axes)]
        return names

    def nodes(self, tree: PyTree, argument: str) -> list[Any] | None:
        """What the tree has in place of each leaf, in the order of the labels; None if it is not
        shaped like the variables."""
        is_dict = isinstance(self.structure.unflatten(self.shapes), dict)
        try:
            nodes = self.structure.flatten_up_to(as_dict(tree) if is_dict else tree)
        except (TypeError, ValueError):
            return None
        pairs = itertools.zip_longest(nodes, self.labels, fillvalue=())
        return [in_order(node, labels, argument) for node, labels in pairs]

    def calling_convention(self, args: int) -> str:
        """A note for an error in the user's functions."""
        integers = " Integer variables are floats: index with .astype(int)." * bool(
            self.integer_places
        )
        return (
            f"jcde calls every function as fn(x, *args), with {args} value(s) in `args`. x is one "
            "point, which holds all the variables and is shaped like the bounds: "
            f"{self.structure.unflatten(self.shapes)}.{integers}"
            + " A Choice is replaced by its option."
            * bool(self.choices)
        )

    def flatten(self, tree: PyTree) -> Any:
        xp = array_module(tree)
        return xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(tree)])

    def flatten_rows(self, tree: PyTree) -> Any:
        """A tree with one leading axis, as the rows of a matrix."""
        leaves = jax.tree.leaves(tree)
        return array_module(tree).hstack([leaf.reshape(len(leaf), -1) for leaf in leaves])

    def unflatten(self, flat: Any) -> PyTree:
        """The user's tree; axes before the last one are kept."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return self.structure.unflatten(leaves)
