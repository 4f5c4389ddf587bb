"""Statements as the text of LLVM's functions.

`resume` has the branches, the loops and the scalars. No register of it outlives a statement, so it
can begin again after any request. Each loop nest is a small function, and equal ones are shared.
Loops within loops that work on single numbers are a function too, which keeps those in registers.
"""

import abc
import math
from collections.abc import Callable

import numpy as np

from jcde.backend.native.arrays import Buffer, Formula, Load, converted
from jcde.backend.native.instructions import Code
from jcde.backend.native.kernels import Emitter
from jcde.backend.native.memory import WIDEST_VECTOR
from jcde.backend.native.statements import Ask, Branch, Copy, Kernel, Loop, walk

COPY = "declare void @llvm.memmove.p0.p0.i64(ptr, ptr, i64, i1)"
_SCALAR_SIZES = 1, 2, 4, 8
_LONG = 2000  # elements, from which a loop nest is worth optimising even if it runs once


def data(name: str, content: bytes) -> str:
    text = "\\" + content.hex("\\")
    return f'@{name} = private constant [{len(content)} x i8] c"{text}", align 32'


class _Body(abc.ABC):
    """The branches, loops and copies of one function."""

    def __init__(self, offsets: dict[Buffer, int], declared: set[str]) -> None:
        self._offsets, self._declared, self._code = offsets, declared, Code(declared)
        self._inline = Emitter(self._code, self._pointer)

    @abc.abstractmethod
    def _address(self, buffer: Buffer, offset: int = 0) -> str: ...

    @abc.abstractmethod
    def _other(self, statement: Kernel | Ask) -> None: ...

    def _pointer(self, load: Load) -> str:
        return self._address(load.buffer, load.offset * load.dtype.itemsize)

    def _statements(self, statements: list) -> None:
        for statement in statements:
            if isinstance(statement, Copy):
                self._copy(*statement)
            elif isinstance(statement, Branch):
                self._branch(*statement)
            elif isinstance(statement, Loop):
                self._loop(statement)
            else:
                self._other(statement)

    def _copy(self, target: Buffer, source: Buffer) -> None:
        if self._offsets[target] == self._offsets.get(source):
            return
        to, of, size = self._address(target), self._address(source), target.size
        if size in _SCALAR_SIZES:
            bits = self._code.value(f"load i{8 * size}, ptr {of}")
            self._code.lines.append(f"store i{8 * size} {bits}, ptr {to}")
        else:
            move = f"call void @llvm.memmove.p0.p0.i64(ptr {to}, ptr {of}, i64 {size}, i1 0)"
            self._code.lines.append(move)

    def _branch(self, selector: Formula, cases: list[list]) -> None:
        code = self._code
        index = self._inline.formula(converted(selector, np.dtype(np.int32)), {})
        after = code.name()
        for number, case in enumerate(cases[:-1]):
            taken, other = code.name(), code.name()
            # The comparisons that follow a case do not follow its requests.
            is_taken = code.compare("eq", index, index.like(number))
            code.enter(taken, f"br {is_taken}, label %{taken}, label %{other}")
            self._statements(case)
            code.enter(other, f"br label %{after}")
        self._statements(cases[-1])
        code.enter(after)

    def _loop(self, loop: Loop) -> None:
        code = self._code
        head, body, after = code.name(), code.name(), code.name()
        code.enter(head)
        self._statements(loop.test)
        code.enter(
            body, f"br {self._inline.formula(loop.condition, {})}, label %{body}, label %{after}"
        )
        self._statements(loop.body)
        code.enter(after, f"br label %{head}")


def _is_scalar_nest(loop: Loop) -> bool:
    inner = list(walk(loop.test + loop.body))
    return any(isinstance(each, Loop) for each in inner) and not any(
        isinstance(each, Ask) or (isinstance(each, Kernel) and math.prod(each.shape) > 1)
        for each in inner
    )


class _ScalarNest(_Body):
    """A function with a parameter for each place that the loop uses, and a copy of each scalar."""

    def __init__(self, loop: Loop, offsets: dict[Buffer, int], declared: set[str]) -> None:
        super().__init__(offsets, declared)
        self._places: dict[int | Buffer, tuple[int, Buffer]] = {}
        self._loop(loop)
        carried = {offsets.get(buffer) for buffer in loop.carried}
        before, after = [], []
        for place, (k, buffer) in self._places.items():
            if buffer.size in _SCALAR_SIZES:
                bits = f"i{8 * buffer.size}"
                before += [f"%s{k} = alloca {bits}", f"%old{k} = load {bits}, ptr %p{k}"]
                before.append(f"store {bits} %old{k}, ptr %s{k}")
                if place in carried:
                    after += [
                        f"%new{k} = load {bits}, ptr %s{k}",
                        f"store {bits} %new{k}, ptr %p{k}",
                    ]
        parameters = ", ".join(f"ptr noalias %p{k}" for k, _ in self._places.values())
        body = "\n".join([*before, *self._code.lines, *after])
        self.text = f"({parameters}) nounwind {{\nentry:\n{body}\nret void\n}}"

    def arguments(self, address: Callable[[Buffer], str]) -> str:
        return ", ".join(f"ptr {address(buffer)}" for _, buffer in self._places.values())

    def _address(self, buffer: Buffer, offset: int = 0) -> str:
        place = self._offsets.get(buffer, buffer)
        k, first = self._places.setdefault(place, (len(self._places), buffer))
        name = f"%s{k}" if first.size in _SCALAR_SIZES else f"%p{k}"
        return self._code.value(f"getelementptr i8, ptr {name}, i64 {offset}")

    def _other(self, statement: Kernel | Ask) -> None:
        assert isinstance(statement, Kernel)
        self._inline.kernel(statement)


class Functions(_Body):
    """`asks` are the requests, in the order of their sites from 1."""

    def __init__(self, statements: list, offsets: dict[Buffer, int]) -> None:
        super().__init__(offsets, {COPY})
        self.asks: list[Ask] = []
        self._constants, self._nests = dict[Buffer, str](), dict[str, str]()
        self._kernels, self._hot, self._depth = dict[str, str](), set[str](), 0
        self._statements(statements)

    def modules(self) -> tuple[str, str, str]:
        """What gains little from optimising, the nests that run often, and any scalar nests."""
        plain, hot = [*sorted(self._declared), *self._constants.values()], sorted(self._declared)
        for text, name in self._kernels.items():
            (hot if name in self._hot else plain).append(f"define hidden void @{name}{text}")
            if name in self._hot:
                plain.append(f"declare hidden void @{name}{text.partition(' {')[0]}")
        scalar = sorted(self._declared) if self._nests else []
        for text, name in self._nests.items():
            scalar.append(f"define hidden void @{name}{text}")
            plain.append(f"declare hidden void @{name}{text.partition(' {')[0]}")
        sites = " ".join(f"i32 {k}, label %site{k}" for k in range(1, len(self.asks) + 1))
        plain += [
            "define i32 @resume(ptr %memory) nounwind {\n%site = load i32, ptr %memory",
            f"switch i32 %site, label %entry [{sites}]\nentry:",
            *self._code.lines,
            "ret i32 0\n}",
        ]
        return "\n".join(plain), "\n".join(hot), "\n".join(scalar)

    def _address(self, buffer: Buffer, offset: int = 0) -> str:
        if buffer.data is None:
            return self._code.value(
                f"getelementptr i8, ptr %memory, i64 {self._offsets[buffer] + offset}"
            )
        self._constants[buffer] = data(
            f"constant{buffer.number}", buffer.data + bytes(WIDEST_VECTOR)
        )
        return self._code.value(f"getelementptr i8, ptr @constant{buffer.number}, i64 {offset}")

    def _other(self, statement: Kernel | Ask) -> None:
        if isinstance(statement, Kernel):
            self._kernel(statement)
            return
        self.asks.append(statement)
        site = len(self.asks)
        self._code.enter(f"site{site}", f"store i32 {site}, ptr %memory\nret i32 {site}")

    def _kernel(self, kernel: Kernel) -> None:
        if math.prod(kernel.shape) == 1:
            self._inline.kernel(kernel)
            return
        code, pointers = Code(self._declared), dict[tuple[Buffer, int], str]()

        def pointer(load: Load) -> str:
            place = load.buffer, load.offset * load.dtype.itemsize
            return pointers.setdefault(place, f"%p{len(pointers)}")

        Emitter(code, pointer).kernel(kernel)
        parameters, body = ", ".join(f"ptr {p}" for p in pointers.values()), "\n".join(code.lines)
        text = f"({parameters}) nounwind {{\nentry:\n{body}\nret void\n}}"
        name = self._kernels.setdefault(text, f"kernel{len(self._kernels)}")
        if code.block != "entry" and (self._depth or math.prod(kernel.shape) >= _LONG):
            self._hot.add(name)
        arguments = ", ".join(f"ptr {self._address(*place)}" for place in pointers)
        self._code.lines.append(f"call void @{name}({arguments})")

    def _loop(self, loop: Loop) -> None:
        if _is_scalar_nest(loop):
            nest = _ScalarNest(loop, self._offsets, self._declared)
            name = self._nests.setdefault(nest.text, f"nest{len(self._nests)}")
            self._code.lines.append(f"call void @{name}({nest.arguments(self._address)})")
            return
        self._depth += 1
        super()._loop(loop)
        self._depth -= 1
