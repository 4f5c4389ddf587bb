"""Operations with indices that come from data. Each is clamped, as in XLA, so none can crash."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jcde.backend.native.arrays import (
    BOOL,
    INDEX,
    Array,
    Constant,
    Follows,
    Formula,
    Load,
    apply,
    converted,
)
from jcde.backend.native.graph import Node
from jcde.backend.native.lowering import Lowering
from jcde.backend.native.rules.table import rule

_MODES = lax.GatherScatterMode


def _clamped(index: Formula, most: int) -> Formula:
    if index.dtype == np.uint64:  # as an INDEX, a huge one would be negative
        index = apply("min", index, Constant(index.dtype, most))
    index = apply("min", converted(index, INDEX), Constant(INDEX, most))
    return apply("max", index, Constant(INDEX, 0))


def _shift(
    array: Array, sizes: Sequence[int], starts: Iterable[tuple[int, Formula]]
) -> Formula | None:
    """From the first element of a stored array to that of a window with these sizes and starts."""
    terms = [
        apply("mul", _clamped(start, room), Constant(INDEX, array.formula.strides[axis]))
        for axis, start in starts
        if (room := array.shape[axis] - sizes[axis])
    ]
    return functools.reduce(functools.partial(apply, "add"), terms) if terms else None


def _addressable(lowering: Lowering, array: Array) -> Array:
    is_stored = isinstance(array.formula, Load) and not array.is_computed
    return array if is_stored else lowering.stored(array)


def window_at(lowering: Lowering, array: Array, shape: Any, starts: Sequence[Array]) -> Array:
    """The window of a stored array, to be read or written."""
    shift = _shift(array, shape, enumerate(start.formula for start in starts))
    window = array.window(shape, [0] * len(shape))
    if shift is None:
        return window
    return window.shifted(lowering.broadcast(Array((), shift), shape, ()).formula)


@rule("dynamic_slice")
def _dynamic_slice(
    lowering: Lowering, node: Node, array: Array, *starts: Array, slice_sizes: Any
) -> Array:
    if array.shape == node.outputs[0].aval.shape:
        return array
    if all(isinstance(start.formula, Constant) for start in starts):
        room = np.subtract(array.shape, slice_sizes)
        return array.window(slice_sizes, np.clip([s.formula.value for s in starts], 0, room))
    return window_at(lowering, _addressable(lowering, array), slice_sizes, starts)


@rule("dynamic_update_slice")
def _dynamic_update_slice(
    lowering: Lowering, node: Node, array: Array, part: Array, *starts: Array
) -> Array:
    if array.shape == part.shape:
        return part
    # Read first, so that the old array is dead from the copy on.
    part = lowering.stored(part) if lowering.reads(part, array) else part
    starts = tuple(map(lowering.settled, starts))
    updated = lowering.copied(array)
    lowering.assign(window_at(lowering, updated, part.shape, starts), part, updates=True)
    return updated


def _is_plain_gather(equation: Any) -> bool:
    modes = _MODES.CLIP, _MODES.PROMISE_IN_BOUNDS, _MODES.FILL_OR_DROP
    fills_keys = equation.params["mode"] == modes[2] and not np.isscalar(
        equation.params["fill_value"]
    )
    return equation.params["mode"] in modes and equation.invars[0].aval.size and not fills_keys


@rule("gather", ignoring="unique_indices indices_are_sorted", when=_is_plain_gather)
def _gather(
    lowering: Lowering,
    node: Node,
    array: Array,
    indices: Array,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Any,
    mode: Any,
    fill_value: Any,
) -> Array:
    shape, numbers = node.outputs[0].aval.shape, dimension_numbers
    array, indices = _addressable(lowering, array), lowering.settled(indices)
    batch = [axis for axis in range(len(shape)) if axis not in numbers.offset_dims]
    places: dict[int, int | None] = dict.fromkeys(numbers.collapsed_slice_dims)
    pairs = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    places |= {axis: batch[source] for axis, source in pairs}
    offsets = iter(numbers.offset_dims)
    axes = [places[axis] if axis in places else next(offsets) for axis in range(len(array.shape))]
    starts = [
        (axis, indices.view(shape, [*map(Follows, batch), Follows(None, column)]).formula)
        for column, axis in enumerate(numbers.start_index_map)
    ]
    formula = array.along(shape, axes).shifted(_shift(array, slice_sizes, starts)).formula
    for axis, start in starts if mode == _MODES.FILL_OR_DROP else ():
        clamped = _clamped(start, array.shape[axis] - slice_sizes[axis])
        is_inside = apply("eq", clamped, converted(start, INDEX), dtype=BOOL)
        fill = Constant(array.dtype, np.array(fill_value).astype(array.dtype).item())
        formula = apply("select", is_inside, formula, fill)
    return Array(shape, formula)


def _is_plain_scatter(equation: Any) -> bool:
    """Single numbers go into a vector."""
    array, indices, updates = (atom.aval for atom in equation.invars)
    return (
        equation.params["mode"] in (_MODES.CLIP, _MODES.PROMISE_IN_BOUNDS)
        and equation.params["dimension_numbers"].inserted_window_dims == (0,)
        and array.ndim == updates.ndim == 1
        and indices.shape == (*updates.shape, 1)
    )


@rule(
    "scatter-add",
    "scatter-max",
    kinds="iuf",
    ignoring="dimension_numbers mode unique_indices indices_are_sorted update_jaxpr update_consts",
    when=_is_plain_scatter,
)
def _scatter(lowering: Lowering, node: Node, array: Array, indices: Array, updates: Array) -> Array:
    # Read first, so that the old array is dead from the copy on.
    indices, updates = (
        lowering.stored(part) if lowering.reads(part, array) else part
        for part in (lowering.settled(indices), updates)
    )
    updated = lowering.copied(array)
    places = indices.view(updates.shape, [Follows(0), Follows(None)]).formula
    target = updated.along(updates.shape, [None]).shifted(_shift(updated, [1], [(0, places)]))
    combine = node.equation.primitive.name.removeprefix("scatter-")
    combined = Array(updates.shape, apply(combine, target.formula, updates.formula))
    lowering.assign(target, combined, updates=True, in_order=True)
    return updated
