"""Arrays of a trace that do not depend on the point, such as indices. Few are ever computed."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def _broadcast(array: Any, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    new_axes = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(array, new_axes), shape)


def _sliced(array: Any, *, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> Any:
    return array[tuple(map(slice, start_indices, limit_indices, strides or [1] * array.ndim))]


def _padded(array: Any, fill: Any, *, padding_config: Any, **_: Any) -> Any:
    for axis, (low, high, interior) in enumerate(padding_config):
        spread = np.arange(array.shape[axis]) * (interior + 1)
        length = low + spread.max(initial=-1) + 1 + high
        is_kept, old = (spread + low >= 0) & (spread + low < length), np.moveaxis(array, axis, 0)
        new = np.full((length, *old.shape[1:]), fill, array.dtype)
        new[spread[is_kept] + low] = old[is_kept]
        array = np.moveaxis(new, 0, axis)
    return array


def _reshaped(array: Any, *, new_sizes: Any, dimensions: Any, **_: Any) -> Any:
    return (array if dimensions is None else array.transpose(dimensions)).reshape(new_sizes)


def _window(whole: Any, sizes: Sequence[int], starts: Sequence[Any]) -> tuple[slice, ...]:
    firsts = np.clip(np.array(starts, np.int64), 0, np.subtract(whole.shape, sizes))
    return tuple(map(slice, firsts, firsts + sizes))


def _updated(array: Any, part: Any, *starts: Any, **_: Any) -> Any:
    array = array.copy()
    array[_window(array, part.shape, starts)] = part
    return array


# XLA would take 20 ms to compile each use of these. The first ones only move elements.
MOVES: dict[str, Callable] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "pad": _padded,
    "reshape": _reshaped,
    "rev": lambda array, *, dimensions, **_: np.flip(array, dimensions),
    "slice": _sliced,
    "split": lambda array, *, sizes, axis, **_: np.split(array, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda array, *, dimensions, **_: np.squeeze(array, tuple(dimensions)),
    "stack": lambda *parts, axis, **_: np.stack(parts, axis),
    "tile": lambda array, *, reps, **_: np.tile(array, reps),
    "transpose": lambda array, *, permutation, **_: array.transpose(permutation),
    "unstack": lambda array, *, axis, **_: list(np.moveaxis(array, axis, 0)),
}
_IN_NUMPY: dict[str, Callable] = MOVES | {
    "add": lambda a, b, **_: a + b,
    "convert_element_type": lambda array, **_: array,
    "dynamic_slice": lambda a, *starts, slice_sizes, **_: a[_window(a, slice_sizes, starts)],
    "dynamic_update_slice": _updated,
    "iota": lambda *, shape, dimension, **_: _broadcast(
        np.arange(shape[dimension]), shape=shape, broadcast_dimensions=[dimension]
    ),
    "lt": lambda a, b, **_: a < b,
    "select_n": lambda which, *cases, **_: np.choose(which.astype(int), cases),
    "sub": lambda a, b, **_: a - b,
}


def applied(equation: Any, *arrays: Any, in_numpy: bool = True) -> list[Any]:
    """The equation's outputs. What only moves elements may be given any dtype."""
    primitive = equation.primitive
    if in_numpy and primitive.name in _IN_NUMPY:
        outputs = _IN_NUMPY[primitive.name](*arrays, **equation.params)
    else:
        outputs = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def evaluated(equation: Any, *arrays: Any) -> list[Any]:
    """As `applied`, with the dtypes of the trace."""
    dtypes = [atom.aval.dtype for atom in (*equation.invars, *equation.outvars)]
    if not all(isinstance(dtype, np.dtype) for dtype in dtypes):  # NumPy has no keys
        return applied(equation, *arrays, in_numpy=False)
    # JAX has its own way to make an integer of a float.
    rounds = equation.primitive.name == "convert_element_type" and dtypes[0].kind == "f"
    outputs = applied(equation, *map(np.asarray, arrays, dtypes), in_numpy=not rounds)
    return list(map(np.asarray, outputs, dtypes[len(arrays) :]))


@dataclasses.dataclass(eq=False)
class _Computation:
    function: Callable[..., list[Any]]
    inputs: Sequence["Known"]
    outputs: list[Any] | None = None

    def run(self) -> list[Any]:
        """Without recursion, since an unrolled loop makes a long chain."""
        pending = [self]
        while self.outputs is None:
            last = pending[-1]
            waiting = [known.origin for known in last.inputs if known.origin.outputs is None]
            if waiting:
                pending += waiting
            elif pending.pop().outputs is None:
                last.outputs = last.function(*(known.computed() for known in last.inputs))
        return self.outputs


@dataclasses.dataclass(frozen=True, eq=False)
class Known:
    """An output of a computation. `operands` has a bit for each of the model's that this reads."""

    origin: _Computation
    place: int
    operands: int

    @classmethod
    def of(cls, array: Any, operands: int = 0) -> "Known":
        return cls(_Computation(lambda: [array], ()), 0, operands)

    @classmethod
    def outputs_of(
        cls, function: Callable[..., list[Any]], inputs: Sequence["Known"], count: int
    ) -> list["Known"]:
        origin = _Computation(function, inputs)
        operands = functools.reduce(int.__or__, (known.operands for known in inputs), 0)
        return [cls(origin, place, operands) for place in range(count)]

    def computed(self) -> Any:
        return self.origin.run()[self.place]
