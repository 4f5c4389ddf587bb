"""Operations that rearrange elements in a way that is known beforehand."""

import itertools
from typing import Any

import numpy as np

from jcde.backend.native.arrays import INDEX, Array, Follows, Iota, converted, leaves, row_major
from jcde.backend.native.graph import Node
from jcde.backend.native.lowering import Lowering
from jcde.backend.native.rules.table import rule


def reshaped(lowering: Lowering, array: Array, shape: tuple[int, ...]) -> Array:
    long = [axis for axis, size in enumerate(shape) if size != 1]
    if [size for size in array.shape if size != 1] == [shape[axis] for axis in long]:
        axes = iter(long)
        return array.along(shape, [None if size == 1 else next(axes) for size in array.shape])
    if not any(any(leaf.strides) for leaf in leaves(array.formula)):
        return array.along(shape, [None] * len(array.shape))
    return Array(shape, lowering.contiguous(array).formula._replace(strides=row_major(shape)))


@rule("reshape", ignoring="new_sizes")
@rule("squeeze", ignoring="dimensions")
def _reshape(lowering: Lowering, node: Node, array: Array) -> Array:
    return reshaped(lowering, array, node.outputs[0].aval.shape)


@rule("broadcast_in_dim")
def _broadcast(
    lowering: Lowering, node: Node, array: Array, *, shape: Any, broadcast_dimensions: Any
) -> Array:
    return lowering.broadcast(array, shape, broadcast_dimensions)


@rule("transpose")
def _transpose(lowering: Lowering, node: Node, array: Array, *, permutation: Any) -> Array:
    return array.along(node.outputs[0].aval.shape, np.argsort(permutation).tolist())


@rule("rev")
def _reverse(lowering: Lowering, node: Node, array: Array, *, dimensions: Any) -> Array:
    follows = [
        Follows(axis, size - 1, -1) if axis in dimensions else Follows(axis)
        for axis, size in enumerate(array.shape)
    ]
    return array.view(array.shape, follows)


@rule("slice", ignoring="limit_indices")
def _slice(
    lowering: Lowering, node: Node, array: Array, *, start_indices: Any, strides: Any
) -> Array:
    return array.window(node.outputs[0].aval.shape, start_indices, strides)


def _starts(rank: int, axis: int, sizes: Any) -> list[list[int]]:
    """Of parts that follow each other along an axis."""
    firsts = list(itertools.accumulate(sizes, initial=0))[:-1]
    return [[first * (k == axis) for k in range(rank)] for first in firsts]


@rule("split")
def _split(lowering: Lowering, node: Node, array: Array, *, axis: int, sizes: Any) -> list[Array]:
    pairs = zip(node.outputs, _starts(len(array.shape), axis, sizes), strict=True)
    return [array.window(part.aval.shape, starts) for part, starts in pairs]


@rule("unstack")
def _unstack(lowering: Lowering, node: Node, array: Array, *, axis: int) -> list[Array]:
    others = list(map(Follows, range(len(array.shape) - 1)))
    return [
        array.view(part.aval.shape, [*others[:axis], Follows(None, place), *others[axis:]])
        for place, part in enumerate(node.outputs)
    ]


@rule("iota", kinds="iuf", ignoring="dtype")
def _iota(lowering: Lowering, node: Node, *, shape: Any, dimension: int) -> Array:
    dtype = node.outputs[0].dtype
    strides = tuple(int(axis == dimension and size > 1) for axis, size in enumerate(shape))
    return Array(shape, converted(Iota(INDEX if dtype.kind == "f" else dtype, 0, strides), dtype))


@rule("concatenate")
def _concatenate(lowering: Lowering, node: Node, *parts: Array, dimension: int) -> Array:
    parts = tuple(part for part in parts if part.size)
    if len(parts) == 1:
        return parts[0]
    joined = lowering.new(node.outputs[0].aval.shape, parts[0].dtype)
    starts = _starts(len(joined.shape), dimension, (part.shape[dimension] for part in parts))
    for place, (part, start) in enumerate(zip(parts, starts, strict=True)):
        lowering.assign(joined.window(part.shape, start), part, updates=place > 0)
    return joined


@rule("stack")
def _stack(lowering: Lowering, node: Node, *parts: Array, axis: int) -> Array:
    shape = (*parts[0].shape[:axis], 1, *parts[0].shape[axis:])
    rows = (reshaped(lowering, part, shape) for part in parts)
    return _concatenate(lowering, node, *rows, dimension=axis)


@rule("pad", when=lambda equation: np.min(equation.params["padding_config"], initial=0) >= 0)
def _pad(
    lowering: Lowering, node: Node, array: Array, fill: Array, *, padding_config: Any
) -> Array:
    shape = node.outputs[0].aval.shape
    if shape == array.shape:
        return array
    padded = lowering.copied(lowering.broadcast(fill, shape, ()))
    starts, _, gaps = np.transpose(padding_config)
    lowering.assign(padded.window(array.shape, starts, (gaps + 1).tolist()), array, updates=True)
    return padded
