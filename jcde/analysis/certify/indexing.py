"""The primitives that move data, with indices that are known or depend on the variables.

The common ones are done by NumPy. For the rest, JAX's own primitive moves the entries' numbers,
so that padding, clamping and dropping are exactly JAX's.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jcde.analysis.certify import extended, graph
from jcde.analysis.certify.arrays import elementwise, is_symbolic, symbolic
from jcde.analysis.certify.extended import Number, number
from jcde.analysis.certify.graph import Node, Untranslatable

MAX_TABLE = 10_000


def _broadcast(a: np.ndarray, *, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.broadcast_to(a.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(a: np.ndarray, *, start_indices: tuple, limit_indices: tuple, strides: Any) -> Any:
    part: Any = (*map(slice, start_indices, limit_indices, strides or [1] * a.ndim), ...)
    return a[part]


def _reshape(a: np.ndarray, *, new_sizes: tuple, dimensions: Any, **_: Any) -> Any:
    return (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)


# Each takes arrays that are all known or all symbolic, and the primitive's parameters.
REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "reshape": _reshape,
    "rev": lambda a, *, dimensions: np.flip(a, dimensions),
    "slice": _slice,
    "split": lambda a, *, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, *, dimensions: a.squeeze(tuple(dimensions)),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "tile": lambda a, *, reps: np.tile(a, reps),
    "transpose": lambda a, *, permutation: a.transpose(permutation),
    "unstack": lambda a, *, axis: [np.moveaxis(a, axis, 0)[i, ...] for i in range(a.shape[axis])],
}


def _numbered(*arrays: Any) -> tuple[np.ndarray, list[np.ndarray]]:
    """All entries in one vector, and for each array the places of its entries in that."""
    ends = np.cumsum([0, *map(np.size, arrays)])
    places = [
        np.arange(start, end, dtype=np.int32).reshape(np.shape(array))
        for array, start, end in zip(arrays, ends, ends[1:], strict=False)
    ]
    return np.concatenate([symbolic(array).ravel() for array in arrays]), places


def _cases(indices: Sequence[Number], sizes: Sequence[int]) -> tuple[Node, np.ndarray]:
    """Every value that these indices into axes of these sizes can have, and which one they have."""
    # All indices that are out of range on one side do the same.
    nodes = [
        extended.minimum(extended.maximum(index, number(-1)), number(size)).value
        for index, size in zip(indices, sizes, strict=True)
    ]
    ranges = [range(int(node.lower), int(node.upper) + 1) for node in nodes]
    if (count := math.prod(map(len, ranges))) > MAX_TABLE:
        raise Untranslatable(f"its index has {count:,} values, and the limit is {MAX_TABLE:,}")
    case = graph.FALSE
    for node, values in zip(nodes, ranges, strict=True):
        case = case * len(values) + node
    # Indices that depend on each other, as in a[i, -i], may not reach the first or last cases.
    first = sum(r.start * math.prod(map(len, ranges[k + 1 :])) for k, r in enumerate(ranges))
    every = np.array(list(itertools.product(*ranges)), np.int32)
    return case, every[int(case.lower) - first : int(case.upper) - first + 1]


def _picked(case: Node, entries: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`places` has a leading axis, with the places of the result's entries in each case."""
    result = np.empty(places.shape[1:], object)
    for cell in np.ndindex(result.shape):
        column = places[(slice(None), *cell)]
        is_fixed = (column == column[0]).all()
        result[cell] = entries[column[0]] if is_fixed else extended.pick(case, [*entries[column]])
    return result


def pad(equation: Any, a: Any, filling: Any) -> np.ndarray:
    entries, places = _numbered(a, filling)
    return entries[np.asarray(equation.primitive.bind(*places, **equation.params))]


def window(equation: Any, *inputs: Any) -> np.ndarray:
    """dynamic_slice and dynamic_update_slice, whose last inputs are the corner of the window."""
    shape = np.shape(inputs[0])
    count = len(inputs) - len(shape)
    entries, places = _numbered(*inputs[:count])
    case, corners = _cases([symbolic(index).item() for index in inputs[count:]], shape)
    sizes = equation.params["slice_sizes"] if count == 1 else places[1].shape

    def moved(corner: np.ndarray) -> np.ndarray:
        start = np.clip(corner, 0, np.subtract(shape, sizes))
        part: Any = (*map(slice, start, start + sizes), ...)
        if count == 1:
            return places[0][part]
        updated = places[0].copy()
        updated[part] = places[1]
        return updated

    return _picked(case, entries, np.stack([moved(corner) for corner in corners]))


def gather(equation: Any, table: Any, indices: Any) -> np.ndarray:
    filling, axes = equation.params["fill_value"], equation.params["dimension_numbers"]
    filling = np.nan if filling is None else np.asarray(filling, equation.outvars[0].aval.dtype)
    entries, (places, outside) = _numbered(table, filling)
    settings = equation.params | {"fill_value": int(outside)}

    def moved(at: Any) -> Any:
        return equation.primitive.bind(places, at, **settings)

    if not is_symbolic(indices):
        return entries[np.asarray(moved(indices))]
    # Each row of indices fills its own part of the result, so all try their k-th case at once.
    sizes = [places.shape[axis] for axis in axes.start_index_map]
    rows = [_cases(row, sizes) for row in indices.reshape(-1, len(sizes))]
    count = max(len(values) for _, values in rows)
    tries = np.stack([np.resize(values, (count, len(sizes))) for _, values in rows], axis=1)
    found = np.asarray(jax.vmap(moved)(tries.reshape(count, *indices.shape)))
    result = np.empty(found.shape[1:], object)
    batch = [axis for axis in range(result.ndim) if axis not in axes.offset_dims]
    for at, (case, values) in zip(np.ndindex(indices.shape[:-1]), rows, strict=True):
        chosen = dict(zip(batch, at, strict=True))
        part = (*(chosen.get(axis, slice(None)) for axis in range(result.ndim)), ...)
        result[part] = _picked(case, entries, found[(slice(len(values)), *part)])
    return result


def scatter(combine: Callable[[Number, Number], Number]) -> Callable[..., np.ndarray]:
    """The rule of a scatter that combines an old entry and an update in this way."""

    def rule(equation: Any, a: Any, indices: Any, updates: Any) -> np.ndarray:
        axes, result = equation.params["dimension_numbers"], symbolic(a).copy()
        settings = {"dimension_numbers": axes, "mode": equation.params["mode"]}
        updates, indices = symbolic(updates), symbolic(indices)
        sizes = [result.shape[axis] for axis in axes.scatter_dims_to_operand_dims]
        rows = [_cases(row, sizes) for row in indices.reshape(-1, len(sizes))]
        count = max(len(values) for _, values in rows)
        tries = np.stack([np.resize(values, (count, len(sizes))) for _, values in rows], axis=1)

        def targets(at: Any) -> Any:
            """For each update, one more than the place that it goes to; 0 if it is dropped."""
            places = np.arange(1, result.size + 1, dtype=np.float32).reshape(result.shape)
            added = jax.vjp(
                lambda new: jax.lax.scatter_add(0 * places, at, new, **settings),
                np.zeros(updates.shape, np.float32),
            )
            return added[1](places)[0]

        found = np.asarray(jax.jit(jax.vmap(targets))(tries.reshape(count, *indices.shape)), int)
        batch = [axis for axis in range(updates.ndim) if axis not in axes.update_window_dims]
        row_at = np.arange(len(rows)).reshape(indices.shape[:-1])
        for cell in np.ndindex(updates.shape):
            case, values = rows[row_at[tuple(cell[axis] for axis in batch)]]
            places = found[(slice(len(values)), *cell)] - 1
            for place in np.unique(places[places >= 0]):
                old, is_here = result.flat[place], graph.lookup(case, places == place)
                result.flat[place] = extended.where(is_here, combine(old, updates[cell]), old)
        return result

    return rule


@dataclasses.dataclass
class Reference:
    """A mutable array, in which a scan keeps its state under `jax_scan3`."""

    array: Any


def _access(equation: Any, reference: Reference, *operands: Any) -> Any:
    """`get` and `swap`: the entries at some indices, over which `swap` writes its first operand."""
    old, count = reference.array, int(equation.primitive.name == "swap")
    if isinstance(old, ValueError):
        return old
    if any(map(is_symbolic, operands[count:])):
        raise Untranslatable("its index into a mutable array depends on the variables")
    if len(operands) == count and equation.outvars[0].aval.shape == old.shape:
        reference.array = operands[0] if count else old
        return old
    entries, (places, *written) = _numbered(old, *operands[:count])
    moved = jax.new_ref(jax.numpy.asarray(places))
    read = equation.primitive.bind(moved, *written, *operands[count:], **equation.params)
    reference.array = np.asarray(entries[np.asarray(moved[...])], object)
    return entries[np.asarray(read)]


REFERENCES: dict[str, Callable[..., Any]] = {
    "get": _access,
    "new_ref": lambda _, array: Reference(array),
    "swap": _access,
}


def select_n(_: Any, which: Any, *cases: Any) -> np.ndarray:
    def chosen(index: Number, *entries: Number) -> Number:
        result = entries[0]
        for k, entry in enumerate(entries[1:], 1):
            reached = index.value if len(entries) == 2 else extended.at_least(index, number(k))
            result = extended.where(reached, entry, result)
        return result

    return elementwise(chosen, symbolic(which), *map(symbolic, cases))
