"""Points as the columns of a table."""

import math
from typing import Any

import jax
import numpy as np

from jcde.backend.tracing import PyTree
from jcde.modelling.layout import Layout
from jcde.modelling.options import pick


def variable_columns(
    layout: Layout, x: PyTree, choices: dict[int, tuple], coordinates: Any
) -> dict[str, np.ndarray]:
    """One for each scalar variable of points with a leading axis.

    Args:
        choices: For each leaf that is a Choice, the names of its options, if they have any.
        coordinates: The flat points as they were searched, which hold the options' indices.
    """
    columns: list[np.ndarray] = []
    for leaf, node in enumerate(layout.structure.flatten_up_to(x)):
        if leaf in choices:
            indices = np.asarray(coordinates)[:, len(columns)]
            columns.append(pick(choices[leaf], indices) if choices[leaf] else _options(node))
        else:
            columns += list(np.asarray(node).reshape(len(node), math.prod(layout.shapes[leaf])).T)
    return dict(zip(layout.names(), columns, strict=True))


def _options(node: Any) -> np.ndarray:
    """One entry a row, for options that may be pytrees of arrays."""
    if getattr(node, "ndim", 0) == 1:
        return np.asarray(node)
    count = len(jax.tree.leaves(node)[0])
    options = (jax.tree.map(lambda leaf, i=i: np.asarray(leaf)[i], node) for i in range(count))
    return np.fromiter(options, object, count)
