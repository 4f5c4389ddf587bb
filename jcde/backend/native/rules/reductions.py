"""Sums and their like: reductions, products of matrices, and running totals."""

import math
from collections.abc import Sequence
from typing import Any

from jcde.backend.native.arrays import BOOL, Array, Constant, Iota, apply
from jcde.backend.native.graph import Node
from jcde.backend.native.instructions import neutral
from jcde.backend.native.lowering import Lowering
from jcde.backend.native.rules.table import rule

_OPERATIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
# From so many terms on, XLA's blocked product of two matrices is worth a request.
_LARGE_PRODUCT, _LEAST_SIDE = 200_000, 8


def _reduced(lowering: Lowering, combine: str, array: Array, axes: Sequence[int]) -> Array:
    kept = [axis for axis in range(len(array.shape)) if axis not in axes]
    shape = tuple(array.shape[axis] for axis in kept)
    if not array.size:
        return Array(shape, Constant(array.dtype, neutral(combine, array.dtype)))
    if array.size == math.prod(shape):
        return array.along(
            shape, [kept.index(k) if k in kept else None for k in range(len(array.shape))]
        )
    totals = lowering.new(shape, array.dtype)
    lowering.assign(totals.along(array.shape, kept), array, combine=combine, reduced=tuple(axes))
    return totals


@rule("reduce_sum", "reduce_prod", kinds="iuf")
@rule("reduce_max", "reduce_min", "reduce_and", "reduce_or")
def _reduce(lowering: Lowering, node: Node, array: Array, *, axes: Any) -> Array:
    combine = _OPERATIONS[node.equation.primitive.name.removeprefix("reduce_")]
    return _reduced(lowering, combine, array, axes)


@rule("argmax", "argmin", ignoring="index_dtype")
def _place_of_extreme(lowering: Lowering, node: Node, array: Array, *, axes: Any) -> Array:
    """The first place of the extreme value, or of a NaN. Two passes can both use vectors."""
    array, dtype, rank = lowering.settled(array), node.outputs[0].dtype, len(array.shape)
    extreme = _reduced(lowering, node.equation.primitive.name.removeprefix("arg"), array, axes)
    extreme = extreme.along(array.shape, [axis for axis in range(rank) if axis not in axes])
    is_nan = apply("ne", array.formula, array.formula, dtype=BOOL)
    is_found = apply("or", apply("eq", array.formula, extreme.formula, dtype=BOOL), is_nan)
    places = Iota(dtype, 0, tuple(int(axis in axes) for axis in range(rank)))
    found = apply("select", is_found, places, Constant(dtype, array.shape[axes[0]] - 1))
    return _reduced(lowering, "min", Array(array.shape, found), axes)


def _is_small_product(equation: Any) -> bool:
    (summed, _), (batch, _) = equation.params["dimension_numbers"]
    left, right, product = (atom.aval for atom in (*equation.invars, *equation.outvars))
    shared = math.prod(left.shape[axis] for axis in (*summed, *batch))
    terms = product.size * math.prod(left.shape[axis] for axis in summed)
    is_large = terms >= _LARGE_PRODUCT and min(left.size, right.size) >= _LEAST_SIDE * shared
    return left.dtype == right.dtype == product.dtype and not is_large


@rule(
    "dot_general", kinds="iuf", ignoring="precision preferred_element_type", when=_is_small_product
)
def _product(lowering: Lowering, node: Node, *factors: Array, dimension_numbers: Any) -> Array:
    (summed, batch), kept = dimension_numbers, node.outputs[0].aval.shape
    shape = (*kept, *(factors[0].shape[axis] for axis in summed[0]))
    free, terms = iter(range(len(batch[0]), len(kept))), []
    for factor, own_summed, own_batch in zip(factors, summed, batch, strict=True):
        places = {axis: len(kept) + place for place, axis in enumerate(own_summed)}
        places |= {axis: place for place, axis in enumerate(own_batch)}
        axes = [places[k] if k in places else next(free) for k in range(len(factor.shape))]
        terms.append(lowering.broadcast(factor, shape, axes).formula)
    products = Array(shape, apply("mul", *terms))
    return _reduced(lowering, "add", products, range(len(kept), len(shape)))


@rule("cumsum", "cumprod", "cummax", "cummin", kinds="iuf")
def _running(lowering: Lowering, node: Node, array: Array, *, axis: int, reverse: bool) -> Array:
    combine = _OPERATIONS[node.equation.primitive.name.removeprefix("cum")]
    totals, length = lowering.copied(array), array.shape[axis]
    shape = [size - (k == axis) for k, size in enumerate(array.shape)]
    steps = [-1 if reverse and k == axis else 1 for k in range(len(shape))]
    before, after = (
        totals.window(shape, [first * (k == axis) for k in range(len(shape))], steps)
        for first in ((length - 1, length - 2) if reverse else (0, 1))
    )
    sums = Array(after.shape, apply(combine, before.formula, after.formula))
    lowering.assign(after, sums, updates=True, in_order=True)
    return totals
