"""The patterns of an equation's outputs, from those of its inputs.

The traces are products of a derivative with a vector, so only linear operations need a rule. A rule
that returns None leaves the outputs dense.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from jcde.model.sparsity.known import MOVES, applied
from jcde.model.sparsity.patterns import Pattern, Reader, Value, in_one_table

RULES: dict[str, Callable[..., Any]] = {}
_MODES = lax.GatherScatterMode
_EXACT_IN_FLOAT32 = 2**24


def _rule(names: str) -> Callable:
    def register(function: Callable) -> Callable:
        RULES.update(dict.fromkeys(names.split(), function))
        return function

    return register


def _shape(equation: Any) -> tuple[int, ...]:
    return equation.outvars[0].aval.shape


def _shapes(equation: Any) -> list[tuple[int, ...]]:
    return [atom.aval.shape for atom in equation.invars]


def _only_where(mask: Any, value: Value, shape: tuple[int, ...]) -> Value:
    if mask is None or not isinstance(value, Pattern):
        return value
    return value._replace(numbers=np.where(mask, value.spread(shape).numbers, 0))


@_rule("add add_any sub neg div convert_element_type copy real imag conj complex name pvary")
def _elementwise(reader: Reader, equation: Any, *inputs: Value) -> Value:
    return reader.union(_shape(equation), inputs)


@_rule("optimization_barrier device_put sharding_constraint stop_gradient")
def _unchanged(reader: Reader, equation: Any, *inputs: Value) -> list[Value]:
    return list(inputs)


@_rule("mul")
def _product(reader: Reader, equation: Any, a: Value, b: Value) -> Value:
    shape = _shape(equation)
    if len(shape) > 1:  # as in (matrix * x).sum(1)
        a, b = _only_where(reader.mask(b), a, shape), _only_where(reader.mask(a), b, shape)
    return reader.union(shape, [a, b])


@_rule("select_n")
def _select(reader: Reader, equation: Any, which: Value, *cases: Value) -> Value:
    shape, chosen = _shape(equation), reader.mask(which) if _shapes(equation)[0] else None
    if chosen is not None:
        cases = tuple(_only_where(chosen == k, case, shape) for k, case in enumerate(cases))
    return reader.union(shape, [which, *cases])


@_rule(" ".join(MOVES))
def _move(reader: Reader, equation: Any, *inputs: Value) -> list[Value]:
    table, numbers = in_one_table(inputs, _shapes(equation))
    return [Pattern(table, np.asarray(moved)) for moved in applied(equation, *numbers)]


@_rule("reduce_sum")
def _sum(reader: Reader, equation: Any, terms: Pattern) -> Pattern:
    table, numbers = reader.mixed(terms, equation.params["axes"])
    return Pattern(table, numbers.reshape(_shape(equation)))


@_rule("cumsum")
def _running_sum(reader: Reader, equation: Any, terms: Pattern) -> Pattern:
    shape, axis = _shape(equation), equation.params["axis"]
    reader.allow(math.prod(shape) * shape[axis] // 2)
    totals, parts = np.tril_indices(shape[axis])[:: -1 if equation.params["reverse"] else 1]
    targets = np.arange(math.prod(shape)).reshape(shape).take(totals, axis)
    return reader.collected(shape, targets, terms._replace(numbers=terms.numbers.take(parts, axis)))


@_rule("triangular_solve fft")
def _in_last_axes(reader: Reader, equation: Any, *inputs: Value) -> Value:
    """The leading axes are a batch."""
    count = len(equation.params["fft_lengths"]) if equation.primitive.name == "fft" else 2
    axes = range(len(_shape(equation)) - count, len(_shape(equation)))
    mixed = [reader.mixed(value, axes) for value in inputs if isinstance(value, Pattern)]
    return reader.union(_shape(equation), mixed)


@_rule("dot_general")
def _matrix_product(reader: Reader, equation: Any, *factors: Value) -> Value:
    (summed, batch), shapes = equation.params["dimension_numbers"], _shapes(equation)

    def arranged(side: int, array: np.ndarray) -> np.ndarray:
        """With one axis for the batch, one that is free, and one that is summed."""
        free = [k for k in range(array.ndim) if k not in (*summed[side], *batch[side])]
        groups = batch[side], free, summed[side]
        sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return array.transpose([axis for group in groups for axis in group]).reshape(sizes)

    def through(side: int, own: Pattern) -> Pattern:
        own, other = own._replace(numbers=arranged(side, own.numbers)), 1 - side
        batches, rows, _ = own.numbers.shape
        shape = batches, rows, math.prod(_shape(equation)) // (batches * rows)
        mask = reader.mask(factors[other]) if len(shapes[other]) > 1 else None
        if mask is None or mask.all():
            table, numbers = reader.mixed(own, [2]).spread(shape)
        else:
            member, column, term = np.nonzero(arranged(other, mask))
            reader.allow(len(term) * rows)
            targets = np.arange(math.prod(shape)).reshape(shape)[member, :, column]
            sources = own._replace(numbers=own.numbers[member, :, term])
            table, numbers = reader.collected(shape, targets, sources)
        return Pattern(table, (numbers.mT if side else numbers).reshape(_shape(equation)))

    parts = [through(k, each) for k, each in enumerate(factors) if isinstance(each, Pattern)]
    return reader.union(_shape(equation), parts)


@_rule("conv_general_dilated")
def _convolution(reader: Reader, equation: Any, signal: Value, kernel: Value) -> Value:
    """A kernel with a single 1 moves the signal's elements."""
    shape, kernel_shape = _shape(equation), _shapes(equation)[1]
    if isinstance(kernel, Pattern) or not isinstance(signal, Pattern):
        return None
    taps = math.prod(kernel_shape)
    if signal.table.shape[0] > _EXACT_IN_FLOAT32:
        return None
    reader.allow(taps * max(taps, math.prod(shape)))
    params = equation.params | {"precision": (lax.Precision.HIGHEST,) * 2}
    params["preferred_element_type"] = None
    numbers, ones = signal.numbers.astype(np.float32), np.eye(taps, dtype=np.float32)
    moved = jax.vmap(lambda one: equation.primitive.bind(numbers, one, **params))(
        ones.reshape(taps, *kernel_shape)
    )
    sources = signal._replace(numbers=np.rint(moved).astype(np.int32))
    return reader.collected(shape, np.tile(np.arange(math.prod(shape)), taps), sources)


def _starts(reader: Reader, starts: tuple[Value, ...]) -> tuple[list[Any], list[int]]:
    """With 0 for those that are not known, and the axes of those."""
    arrays = list(map(reader.array, starts))
    unknown = [axis for axis, array in enumerate(arrays) if array is None]
    return [0 if array is None else array for array in arrays], unknown


def _anywhere(reader: Reader, pattern: Pattern, axes: Any) -> Pattern:
    """For an index that may be anywhere along these axes."""
    return reader.mixed(pattern, axes).spread(pattern.numbers.shape) if axes else pattern


def _are_indices(*values: Value) -> bool:
    return not any(isinstance(value, Pattern) for value in values)


@_rule("dynamic_slice")
def _window(reader: Reader, equation: Any, array: Pattern, *starts: Value) -> Value:
    if not _are_indices(*starts):
        return None
    firsts, unknown = _starts(reader, starts)
    table, numbers = _anywhere(reader, array, unknown)
    return Pattern(table, applied(equation, numbers, *firsts)[0])


@_rule("dynamic_update_slice")
def _update(reader: Reader, equation: Any, array: Value, part: Value, *starts: Value) -> Value:
    if not _are_indices(*starts):
        return None
    firsts, unknown = _starts(reader, starts)
    table, (old, new) = in_one_table([array, part], _shapes(equation)[:2])
    placed = Pattern(table, applied(equation, 0 * old if unknown else old, new, *firsts)[0])
    return reader.union(old.shape, [array if unknown else None, _anywhere(reader, placed, unknown)])


def _indices(reader: Reader, equation: Any, indices: Value, axes: Any) -> tuple[np.ndarray, Any]:
    """Or zeros if they are not known, and then the axes along which they may point anywhere."""
    known = reader.array(indices)
    return (np.zeros(_shapes(equation)[1], np.int32), axes) if known is None else (known, ())


@_rule("gather")
def _gather(reader: Reader, equation: Any, array: Pattern, indices: Value) -> Value:
    if not _are_indices(indices):
        return None
    params, numbering = equation.params, equation.params["dimension_numbers"]
    places, unknown = _indices(reader, equation, indices, numbering.start_index_map)
    table, numbers = _anywhere(reader, array, unknown)
    options = {"mode": params["mode"], "fill_value": 0}
    taken = lax.gather(numbers, places, numbering, params["slice_sizes"], **options)
    return Pattern(table, np.asarray(taken))


@_rule("scatter scatter-add scatter-sub")
def _scatter(reader: Reader, equation: Any, array: Value, indices: Value, updates: Value) -> Value:
    if not _are_indices(indices):
        return None
    shape, own = _shape(equation), equation.params["dimension_numbers"]
    places, unknown = _indices(reader, equation, indices, own.scatter_dims_to_operand_dims)
    # The gather with the same numbering reads each element that this writes.
    numbering = lax.GatherDimensionNumbers(*own)
    single = *own.inserted_window_dims, *own.operand_batching_dims
    windows = (_shapes(equation)[2][axis] for axis in own.update_window_dims)
    sizes = [1 if axis in single else next(windows) for axis in range(len(shape))]
    mode = _MODES.CLIP if equation.params["mode"] == _MODES.CLIP else _MODES.FILL_OR_DROP
    elements = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    targets = np.asarray(lax.gather(elements, places, numbering, sizes, mode=mode, fill_value=-1))
    if equation.primitive.name == "scatter" and not unknown:
        array = _only_where(~np.isin(elements, targets), array, shape)
    if isinstance(updates, Pattern):
        updates = _anywhere(reader, reader.collected(shape, targets, updates), unknown)
    return reader.union(shape, [array, updates])
