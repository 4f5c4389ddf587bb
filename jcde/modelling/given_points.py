"""Points that the user gives, such as `x0`: one or several, in the shape of the variables."""

from typing import Any

import jax
import numpy as np

from jcde.backend.tracing import PyTree, array_module
from jcde.modelling.layout import Layout, as_arrays
from jcde.modelling.options import Options


def read_points(layout: Layout, options: tuple[Options, ...], points: PyTree, argument: str) -> Any:
    """One point, a list of points, or a tree with a leading axis, as the rows of a matrix.

    The rows are in the user's units, with the index of each Choice's option.
    """
    unknown: list[str] = []

    def as_rows(tree: PyTree, one_point: bool) -> Any:
        leaves = _leaves(layout, options, tree, argument, unknown)
        if leaves is None:
            return None
        count = () if one_point else leaves[0].shape[:1]
        if count == (0,) or [leaf.shape for leaf in leaves] != [count + s for s in layout.shapes]:
            return None
        flat = [leaf.reshape(*count or (1,), -1).astype(float) for leaf in leaves]
        return array_module(flat).concatenate(flat, axis=1)

    rows = as_rows(points, one_point=True)
    # Where the variables are a list, a list of lists could be read both ways. It is points.
    if rows is None and type(points) in (list, tuple) and points:
        each = [as_rows(point, one_point=True) for point in points]
        is_tree = layout.structure.num_nodes > 1 and all(hasattr(p, "shape") for p in points)
        if not (is_tree and as_rows(points, False) is not None):
            each = [
                as_rows(p, False) if r is None else r for p, r in zip(points, each, strict=True)
            ]
            if all(part is not None for part in each):
                rows = array_module(each).concatenate(each)
    if rows is None:
        rows = as_rows(points, one_point=False)
    if rows is not None:
        return rows
    if unknown:
        raise ValueError(unknown[0])
    wanted, given = layout.structure.unflatten(layout.shapes), _shapes(points, argument)
    raise ValueError(f"`{argument}` must be shaped like the bounds, {wanted}, got {given}")


def onto_rounded_bounds(points: np.ndarray, lower: Any, upper: Any) -> np.ndarray:
    """A point that was held in float32 may lie on a bound and yet beyond it in float64."""
    with np.errstate(over="ignore"):
        is_on = [points == np.float32(bound) for bound in (lower, upper)]
    return np.where(np.logical_or(*is_on), np.clip(points, lower, upper), points)


def _leaves(
    layout: Layout, options: tuple[Options, ...], tree: PyTree, argument: str, unknown: list[str]
) -> list[Any] | None:
    """An array for each variable, or None. A value that is no option is noted in `unknown`."""
    nodes = layout.nodes(tree, argument)
    if nodes is None:
        return None
    for choice in options:
        given = nodes[choice.leaf]
        nodes[choice.leaf] = choice.index_of(given)
        if nodes[choice.leaf] is None:
            unknown.append(
                f"in `{argument}`, {layout.leaf_names()[choice.leaf]} must be one of "
                f"{choice.describe()}, got {given!r}"
            )
            return None
    leaves = [as_arrays(node, argument) for node in nodes]
    return leaves if all(hasattr(leaf, "shape") for leaf in leaves) else None


def _shapes(points: PyTree, argument: str) -> Any:
    try:
        return jax.tree.map(np.shape, as_arrays(points, argument))
    except (TypeError, ValueError):
        return repr(points)
