"""A tree of many small arrays as a few, since a call costs microseconds for each that it passes."""

import math
from typing import Any

import jax
import numpy as np
from jax import lax

from jcde.backend.tracing import array_module, is_traced

_LARGE = 4096  # entries; copying a larger array in and out costs more than passing it by itself


class Packing:
    """For trees of the given shapes: one vector for each dtype, and then the large arrays."""

    def __init__(self, shapes: Any) -> None:
        self._structure: Any
        self._types, self._structure = jax.tree.flatten(shapes)
        groups: dict[Any, list[int]] = {}
        for place, leaf in enumerate(self._types):
            small = math.prod(leaf.shape) < _LARGE
            joins = small and isinstance(leaf.dtype, np.dtype)  # which that of a key is not
            groups.setdefault(leaf.dtype if joins else place, []).append(place)
        self._groups = list(groups.values())

    def pack(self, tree: Any) -> list[Any]:
        leaves, xp = jax.tree.leaves(tree), array_module(tree)
        return [
            xp.concatenate([xp.ravel(leaves[p]) for p in group]) if group[1:] else leaves[group[0]]
            for group in self._groups
        ]

    def unpack(self, packed: list[Any]) -> Any:
        leaves: list[Any] = [None] * len(self._types)
        for group, array in zip(self._groups, packed, strict=True):
            sizes = [math.prod(self._types[place].shape) for place in group]
            parts = _split(array, sizes) if group[1:] else [array]
            for place, part in zip(group, parts, strict=True):
                leaves[place] = part.reshape(self._types[place].shape)
        return self._structure.unflatten(leaves)

    def pack_rows(self, tree: Any) -> list[Any]:
        """`pack` for each row of known arrays."""
        leaves = jax.tree.leaves(tree)
        return [
            np.hstack([leaves[p].reshape(len(leaves[p]), self._types[p].size) for p in group])
            if group[1:]
            else leaves[group[0]]
            for group in self._groups
        ]

    def unpack_rows(self, tables: list[Any]) -> Any:
        """`unpack` for each row of known arrays."""
        leaves: list[Any] = [None] * len(self._types)
        for group, table in zip(self._groups, tables, strict=True):
            ends = np.cumsum([self._types[place].size for place in group[:-1]], dtype=int)
            for place, part in zip(
                group, np.split(table, ends, 1) if group[1:] else [table], strict=True
            ):
                leaves[place] = part.reshape(len(table), *self._types[place].shape)
        return self._structure.unflatten(leaves)


def _split(vector: Any, sizes: list[int]) -> list[Any]:
    firsts = np.cumsum([0, *sizes[:-1]], dtype=np.uint32)
    if not is_traced(vector):
        vector = np.asarray(vector)
        return [vector[first : first + size] for first, size in zip(firsts, sizes, strict=True)]
    # With offsets that XLA cannot see, it compiles one slice for each size, and not for each part.
    pairs = zip(lax.optimization_barrier(list(firsts)), sizes, strict=True)
    return [lax.dynamic_slice(vector, (first,), (size,)) for first, size in pairs]
