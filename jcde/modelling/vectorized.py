"""Functions that take many points at once, on a leading axis."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jcde.backend.tracing import PyTree, Static, is_traced
from jcde.modelling.layout import Layout
from jcde.modelling.options import pick


@dataclasses.dataclass(frozen=True)
class Vectorized:
    """Such a function, callable on one point. `rows` gives the output of each of many.

    Attributes:
        objects: The leaves of x that are a black box's choices, whose options may be anything.
    """

    function: Static
    layout: Layout
    objects: tuple[int, ...]

    def __call__(self, x: PyTree, *args: Any) -> Any:
        nodes = [
            pick((node,), np.zeros(1))
            if leaf in self.objects
            else jax.tree.map(lambda part: part[None], node)
            for leaf, node in enumerate(self.layout.structure.flatten_up_to(x))
        ]
        return self.rows(1, self.layout.structure.unflatten(nodes), *args)[0]

    def rows(self, count: int, x: PyTree, *args: Any) -> list[Any]:
        x = jax.tree.map(lambda leaf: leaf.copy() if type(leaf) is np.ndarray else leaf, x)
        return rows_of(self.function.value(x, *args), count, "a vectorized function's output")


def rows_of(output: Any, count: int, what: str) -> list[Any]:
    """The output for each of so many points. A lone None or NaN stands for all of them."""
    if isinstance(output, Mapping):
        columns = {key: rows_of(child, count, what) for key, child in output.items()}
        return [{key: rows[i] for key, rows in columns.items()} for i in range(count)]
    if isinstance(output, list) and len(output) == count and all(map(_is_entry, output)):
        is_absent = all(entry is None for entry in output)
        return [np.nan if entry is None and not is_absent else entry for entry in output]
    if isinstance(output, list | tuple):
        children = [rows_of(child, count, what) for child in output]
        make = getattr(output, "_make", tuple)
        return [make(rows[i] for rows in children) for i in range(count)]
    if output is None or (isinstance(output, float) and output != output):
        return [output] * count
    if np.shape(output)[:1] != (count,):
        raise ValueError(
            f"{what} must have the {count} point(s) on the leading axis of each array, "
            f"got the shape {np.shape(output)}"
        )
    if isinstance(output, jax.Array) and not is_traced(output):
        output = np.asarray(output)
    rows = output if is_traced(output) else output.copy()  # the function may reuse its array
    return [getattr(rows, "iloc", rows)[i] for i in range(count)]


def _is_entry(item: Any) -> bool:
    return not isinstance(item, Mapping | list | tuple) and not np.shape(item)
