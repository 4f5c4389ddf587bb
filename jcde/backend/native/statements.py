"""A program as a list of writes to buffers, with branches, loops and requests among them."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jcde.backend.native.arrays import Array, Buffer, Constant, Formula, Load, Shape, leaves


class Kernel(NamedTuple):
    """`target = source` for each index of the shape.

    Attributes:
        updates: Whether the rest of the target's buffer keeps its meaning.
        combine: The operation that reduces the source along the `reduced` axes.
        in_order: Whether an element reads the one before, so that no vectors can be used.
    """

    shape: Shape
    target: Load
    source: Formula
    updates: bool = False
    combine: str | None = None
    reduced: Shape = ()
    in_order: bool = False


class Copy(NamedTuple):
    """It costs nothing if `memory` can give both the same place."""

    target: Buffer
    source: Buffer


class Ask(NamedTuple):
    """The function returns. It is called again once the results are written."""

    node: Any
    operands: list[Buffer]
    results: list[Buffer]


class Branch(NamedTuple):
    selector: Formula
    cases: list[list]


@dataclasses.dataclass(eq=False)
class Loop:
    """The `test` computes what the `condition` reads. Only what is `carried` outlives the loop."""

    test: list
    condition: Formula
    body: list
    carried: list[Buffer]


def walk(statements: list) -> Iterator[Any]:
    for statement in statements:
        yield statement
        if isinstance(statement, Branch):
            for case in statement.cases:
                yield from walk(case)
        elif isinstance(statement, Loop):
            yield from walk(statement.test + statement.body)


class Writer:
    """Collects the statements of a program."""

    def __init__(self) -> None:
        self.statements: list = []
        self.buffers: list[Buffer] = []

    def buffer(self, size: int, data: bytes | None = None) -> Buffer:
        self.buffers.append(Buffer(len(self.buffers), size, data))
        return self.buffers[-1]

    def new(self, shape: Shape, dtype: np.dtype) -> Array:
        return Array.of(self.buffer(math.prod(shape) * dtype.itemsize), shape, dtype)

    def constant(self, value: np.ndarray) -> Array:
        data, width = value.tobytes(), value.itemsize
        if value.dtype.kind != "V" and data == data[:width] * value.size:
            return Array(value.shape, Constant(value.dtype, value.item(0) if data else 0))
        return Array.of(self.buffer(len(data), data), value.shape, value.dtype)

    def block(self, write: Any, *arguments: Any) -> tuple[list, Any]:
        """The statements that `write` adds, kept apart, and what it returns."""
        outer, self.statements = self.statements, []
        returned = write(*arguments)
        inner, self.statements = self.statements, outer
        return inner, returned

    def assign(self, target: Array, source: Array, **options: Any) -> Array:
        if not source.size:
            return target
        if source.is_whole and target.is_whole and not options:
            if target.formula.buffer is not source.formula.buffer:
                self.statements.append(Copy(target.formula.buffer, source.formula.buffer))
        else:
            self.statements.append(Kernel(source.shape, target.formula, source.formula, **options))
        return target

    def copied(self, array: Array) -> Array:
        return self.assign(self.new(array.shape, array.dtype), array)

    def contiguous(self, array: Array) -> Array:
        return array if array.is_contiguous else self.copied(array)

    def whole(self, array: Array) -> Buffer:
        """A buffer in the program's memory that holds the array and nothing else."""
        is_own = array.is_whole and array.formula.buffer.data is None
        return (array if is_own else self.copied(array)).formula.buffer

    def stored(self, array: Array) -> Array:
        """The array, computed now. It keeps its operands' order in memory, for vectors' sake."""
        long = [axis for axis, size in enumerate(array.shape) if size > 1]
        full = (
            leaf.strides for leaf in leaves(array.formula) if all(leaf.strides[k] for k in long)
        )
        if len(long) < 2 or (strides := next(full, None)) is None:
            return self.copied(array)
        order = sorted(range(len(strides)), key=lambda axis: -abs(strides[axis]))
        target = self.new(tuple(array.shape[axis] for axis in order), array.dtype)
        return self.assign(target.along(array.shape, order), array)

    def settled(self, array: Array) -> Array:
        """The array in a form that is cheap to read many times."""
        return self.stored(array) if array.is_computed else array
