"""A kernel as a nest of loops on vectors.

The vectors and the order of each sum are fixed here, and not left to LLVM. So no optimiser is
needed, and no bit depends on how hard LLVM tries.

Every vector has a power of two as its length, since LLVM is slow on others and can abort on them.
So the last vector of a row may read past its end, for which `memory` leaves room.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jcde.backend.native.arrays import BOOL, INDEX, Apply, Constant, Formula, Iota, Load, leaves
from jcde.backend.native.instructions import Code, Register, literal, neutral, type_of
from jcde.backend.native.statements import Kernel

_LANES = 8
_COLUMN_LANES = (
    16  # sums down the columns are so many at once, or each would wait for its last term
)
_BYTE = np.dtype(np.uint8)
Index = dict[int, int | str]  # the position along each axis that has a loop
Step = Callable[[Index, int, Any], Any]  # from the index, the lanes and a total, to the next total


def _width(lanes: int) -> int:
    return 1 << (lanes - 1).bit_length()


def _loops(kernel: Kernel, read: Sequence[Load | Iota]) -> dict[int, int]:
    """The length of each loop by its axis. Axes that follow each other in memory share one."""
    long = [axis for axis, size in enumerate(kernel.shape) if size > 1]
    loops: dict[int, int] = {}
    for axis in sorted(long, key=lambda axis: -abs(kernel.target.strides[axis])):
        size = kernel.shape[axis]
        outer = next(reversed(loops), None)
        if outer is not None and all(a.strides[outer] == a.strides[axis] * size for a in read):
            size *= loops.pop(outer)
        loops[axis] = size
    return loops


class Emitter:
    """Writes formulas and kernels into a function. `pointer` gives the address of a `Load`."""

    def __init__(self, code: Code, pointer: Callable[[Load], str]) -> None:
        self.code, self._pointer = code, pointer
        self._vector_axis: int | None = None

    def kernel(self, kernel: Kernel) -> None:
        target, source, combine = kernel.target, kernel.source, kernel.combine
        read = [*leaves(target), *leaves(source)]
        loops = _loops(kernel, read)
        self._vector_axis = None if kernel.in_order else _vector_axis(loops, read)
        kept = [axis for axis in loops if axis not in kernel.reduced]
        reduced = [axis for axis in loops if axis in kernel.reduced]
        for axes in (kept, reduced):
            axes.sort(key=lambda axis: axis == self._vector_axis)
        widest = _COLUMN_LANES if reduced and self._vector_axis in kept else _LANES
        is_across, size = self._vector_axis in reduced, math.prod(loops[axis] for axis in kept)
        may_overshoot = len(kept) == 1 and size * target.dtype.itemsize == target.buffer.size

        def nest(axes: list[int], step: Step, index: Index, lanes: int, total: Any) -> Any:
            if not axes:
                return step(index, lanes, total)
            axis, inner = axes[0], functools.partial(nest, axes[1:], step)
            if axis != self._vector_axis:
                return self._loop(axis, loops[axis], 1, inner, index, lanes, total)
            full, rest = divmod(loops[axis], widest)
            if full:
                total = self._loop(axis, full, widest, inner, index, widest, total)
            return inner(index | {axis: full * widest}, rest, total) if rest else total

        def add(index: Index, lanes: int, total: Register) -> Register:
            assert combine is not None
            term = self.formula(source, index, _width(lanes))
            if is_across:
                term = self._first_lanes(term, lanes, total.like(neutral(combine, term.dtype)))
            return self.code.apply(combine, term.dtype, total, self.code.spread(term, total.lanes))

        def store(index: Index, lanes: int, _: None) -> None:
            if combine is None or not reduced:
                value = self.formula(source, index, _width(lanes))
            else:
                width = _width(min(loops[reduced[-1]], widest) if is_across else lanes)
                first = literal(neutral(combine, source.dtype), source.dtype, width)
                value = nest(reduced, add, index, lanes, first)
                value = self._across(value, combine) if is_across else value
            value = self.code.spread(value, _width(lanes))
            self._store(target, index, value, value.lanes if may_overshoot else lanes)

        nest(kept, store, {}, 1, None)
        self._vector_axis = None

    def _loop(
        self, axis: int, count: int, stride: int, step: Step, index: Index, lanes: int, total: Any
    ) -> Any:
        if count == 1:
            return step(index | {axis: 0}, lanes, total)
        code = self.code
        before, head, i, carried = code.block, code.name(), f"%{code.name()}", f"%{code.name()}"
        code.enter(head)
        place = len(code.lines)
        new = step(index | {axis: i}, lanes, total and total._replace(name=carried))
        following, after = code.value(f"add nuw nsw i64 {i}, {stride}"), code.name()
        phis = [f"{i} = phi i64 [0, %{before}], [{following}, %{code.block}]"]
        if total is not None:
            sources = f"[{total.name}, %{before}], [{new.name}, %{code.block}]"
            phis.append(f"{carried} = phi {type_of(total.dtype, total.lanes)} {sources}")
        code.lines[place:place] = phis
        more = code.value(f"icmp ne i64 {following}, {count * stride}")
        code.enter(after, f"br i1 {more}, label %{head}, label %{after}")
        return new

    def _first_lanes(self, term: Register, lanes: int, blank: Register) -> Register:
        """So many lanes of the term, followed by those of the blank."""
        if lanes == blank.lanes:
            return term
        if lanes == 1:
            return blank._replace(name=self.code.value(f"insertelement {blank}, {term}, i32 0"))
        term, places = self.code.spread(term, _width(lanes)), np.arange(blank.lanes)
        if term.lanes < blank.lanes:
            term = self.code.shuffle(term, term, places % term.lanes)
        return self.code.shuffle(term, blank, places + blank.lanes * (places >= lanes))

    def _across(self, vector: Register, combine: str) -> Register:
        """The lanes combined in pairs."""
        code = self.code
        if vector.dtype == BOOL:
            bits = code.value(f"bitcast {vector} to i{vector.lanes}")
            test = "ne {}, 0" if combine in ("or", "max") else "eq {}, -1"
            return Register(code.value("icmp " + test.format(f"i{vector.lanes} {bits}")), BOOL, 1)
        while vector.lanes > 2:
            halves = np.arange(vector.lanes).reshape(2, -1)
            low, high = (code.shuffle(vector, vector, half) for half in halves)
            vector = code.apply(combine, vector.dtype, low, high)
        ends = (code.value(f"extractelement {vector}, i32 {lane}") for lane in (0, 1))
        return code.apply(combine, vector.dtype, *(Register(e, vector.dtype, 1) for e in ends))

    def formula(self, formula: Formula, index: Index, lanes: int = 1) -> Register:
        """A vector of so many lanes, or one number if all lanes have the same."""
        code = self.code
        if isinstance(formula, Constant):
            return literal(formula.value, formula.dtype)
        if isinstance(formula, Apply):
            operands = [self.formula(operand, index, lanes) for operand in formula.operands]
            lanes = max(operand.lanes for operand in operands)
            operands = [code.spread(operand, lanes) for operand in operands]
            return code.apply(formula.operation, formula.dtype, *operands)
        stride = 0 if self._vector_axis is None else formula.strides[self._vector_axis]
        lanes = lanes if stride else 1
        if isinstance(formula, Iota):
            first = Register(self._position(formula, index, formula.offset), INDEX, 1)
            first = first if formula.dtype == INDEX else code.cast("trunc", first, formula.dtype)
            if lanes == 1:
                return first
            steps = ", ".join(str(first.like(lane * stride)) for lane in range(lanes))
            first = code.spread(first, lanes)
            return code.binary("add", first, first._replace(name=f"<{steps}>"))
        dtype = _BYTE if formula.dtype == BOOL else formula.dtype
        address = self._address(formula, index)
        name = code.value(f"load {type_of(dtype, lanes)}, ptr {address}, align 1")
        loaded = Register(name, dtype, lanes)
        return code.compare("ne", loaded, loaded.like(0)) if formula.dtype == BOOL else loaded

    def _store(self, target: Load, index: Index, value: Register, lanes: int) -> None:
        """The first lanes of the value."""
        code, first = self.code, 0
        value = code.cast("zext", value, _BYTE) if value.dtype == BOOL else value
        while first < lanes:
            part, count = value, 1 << (lanes - first).bit_length() - 1
            if count == 1 < value.lanes:
                part = Register(code.value(f"extractelement {value}, i32 {first}"), value.dtype, 1)
            elif count < value.lanes:
                part = code.shuffle(value, value, range(first, first + count))
            code.lines.append(f"store {part}, ptr {self._address(target, index, first)}, align 1")
            first += count

    def _position(self, leaf: Load | Iota, index: Index, known: int = 0) -> str:
        terms = []
        for axis, at in index.items():
            stride = leaf.strides[axis]
            if isinstance(at, int):
                known += at * stride
            elif stride:
                terms.append(at if stride == 1 else self.code.value(f"mul nsw i64 {at}, {stride}"))
        if isinstance(leaf, Load) and leaf.shift is not None:
            terms.append(self.formula(leaf.shift, index).name)
        terms += [str(known)] * bool(known or not terms)
        return functools.reduce(lambda a, b: self.code.value(f"add nsw i64 {a}, {b}"), terms)

    def _address(self, load: Load, index: Index, offset: int = 0) -> str:
        pointer, position = self._pointer(load), self._position(load, index, offset)
        if position == "0":
            return pointer
        element = f"i{8 * load.dtype.itemsize}"
        return self.code.value(f"getelementptr {element}, ptr {pointer}, i64 {position}")


def _vector_axis(loops: dict[int, int], read: Sequence[Load | Iota]) -> int | None:
    """An axis along which every load and store is either contiguous or of one element."""
    loads = [leaf for leaf in read if isinstance(leaf, Load)]
    shifts = [leaf for load in loads for leaf in leaves(load.shift)]
    usable = [
        axis
        for axis in loops
        if all(load.strides[axis] in (0, 1) for load in loads)
        and not any(leaf.strides[axis] for leaf in shifts)
    ]
    return max(usable, key=loops.__getitem__, default=None)
