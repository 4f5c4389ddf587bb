"""Arrays as formulas for their elements. Nothing is computed until a kernel stores one.

Offsets and strides count elements, with one stride for each axis of the array. So a slice, a
transpose or a broadcast only changes those numbers, and elementwise operations fuse by themselves.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)
Shape = tuple[int, ...]


@dataclasses.dataclass(eq=False, slots=True)
class Buffer:
    """So many bytes, which `memory` gives a place. A constant has `data`, and is never written."""

    number: int
    size: int
    data: bytes | None = None


class Load(NamedTuple):
    """Elements of a buffer. `shift` is a further offset, which is known only at run time."""

    dtype: np.dtype
    offset: int
    strides: Shape
    buffer: Buffer
    shift: "Formula | None" = None


class Iota(NamedTuple):
    dtype: np.dtype
    offset: int
    strides: Shape


class Constant(NamedTuple):
    dtype: np.dtype
    value: Any


class Apply(NamedTuple):
    """One of the `instructions`."""

    dtype: np.dtype
    operation: str
    operands: "tuple[Formula, ...]"


Formula = Load | Iota | Constant | Apply


class Follows(NamedTuple):
    """An old index as `start + step * i`, where i runs along a new axis, or is 0 without one."""

    axis: int | None
    start: int = 0
    step: int = 1


def row_major(shape: Sequence[int]) -> Shape:
    return tuple(math.prod(shape[axis + 1 :]) * (size > 1) for axis, size in enumerate(shape))


def leaves(formula: Formula | None) -> Iterator[Load | Iota]:
    if isinstance(formula, Apply):
        for operand in formula.operands:
            yield from leaves(operand)
    elif isinstance(formula, Load | Iota):
        yield formula
        yield from leaves(getattr(formula, "shift", None))


def _reindexed(formula: Any, follows: Sequence[Follows], shape: Shape) -> Any:
    if isinstance(formula, Apply):
        operands = tuple(_reindexed(operand, follows, shape) for operand in formula.operands)
        return Apply(formula.dtype, formula.operation, operands)
    if formula is None or isinstance(formula, Constant):
        return formula
    offset, strides = formula.offset, [0] * len(shape)
    for stride, (axis, start, step) in zip(formula.strides, follows, strict=True):
        offset += stride * start
        if axis is not None and shape[axis] > 1:
            strides[axis] += stride * step
    if isinstance(formula, Iota):
        return Iota(formula.dtype, offset, tuple(strides))
    shift = _reindexed(formula.shift, follows, shape)
    return Load(formula.dtype, offset, tuple(strides), formula.buffer, shift)


class Array(NamedTuple):
    shape: Shape
    formula: Any

    @classmethod
    def of(cls, buffer: Buffer, shape: Shape, dtype: np.dtype) -> "Array":
        return cls(shape, Load(dtype, 0, row_major(shape), buffer))

    @property
    def dtype(self) -> np.dtype:
        return self.formula.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_computed(self) -> bool:
        """Whether reading it twice would cost more than storing it."""
        return isinstance(self.formula, Apply) or getattr(self.formula, "shift", None) is not None

    @property
    def is_contiguous(self) -> bool:
        is_stored = isinstance(self.formula, Load) and self.formula.shift is None
        return is_stored and self.formula.strides == row_major(self.shape)

    @property
    def is_whole(self) -> bool:
        """Whether it is all of a buffer, in row-major order."""
        return self.is_contiguous and self.formula.buffer.size == self.size * self.dtype.itemsize

    def view(self, shape: Sequence[int], follows: Sequence[Follows]) -> "Array":
        """`follows` has an entry for each of this array's axes."""
        shape = tuple(map(int, shape))
        return Array(shape, _reindexed(self.formula, follows, shape))

    def along(self, shape: Sequence[int], axes: Sequence[int | None]) -> "Array":
        """Broadcast or transposed, with the new place of each of its axes."""
        return self.view(shape, list(map(Follows, axes)))

    def window(self, shape: Sequence[int], starts: Sequence[int], steps: Any = None) -> "Array":
        pairs = zip(starts, steps or [1] * len(starts), strict=True)
        return self.view(shape, [Follows(k, int(a), int(b)) for k, (a, b) in enumerate(pairs)])

    def shifted(self, shift: Formula | None) -> "Array":
        return Array(self.shape, self.formula._replace(shift=shift))


def apply(operation: str, *operands: Formula, dtype: np.dtype | None = None) -> Apply:
    """Its dtype is by default that of the last operand."""
    return Apply(operands[-1].dtype if dtype is None else dtype, operation, operands)


def converted(formula: Formula, dtype: np.dtype) -> Formula:
    if formula.dtype == dtype:
        return formula
    # NumPy agrees with XLA on any conversion but that of a float to an integer.
    if isinstance(formula, Constant) and (dtype.kind == "f" or formula.dtype.kind != "f"):
        with np.errstate(over="ignore"):
            return Constant(dtype, np.array(formula.value, formula.dtype).astype(dtype).item())
    return Apply(dtype, "convert", (formula,))
