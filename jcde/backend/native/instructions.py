"""Elementwise operations as LLVM's instructions, on numbers or on vectors, with XLA's meaning."""

import functools
import itertools
import struct
from typing import Any, NamedTuple

import numpy as np

from jcde.backend.native.arrays import BOOL

COMPARISONS = "eq", "ne", "lt", "le", "gt", "ge"
# LLVM's functions of floats. It takes the transcendental ones from the C library.
FUNCTIONS = "atan", "ceil", "cos", "exp", "floor", "log", "pow", "sin", "sqrt", "tan"
_SHIFTS = {"shift_left": "shl", "shift_right_logical": "lshr", "shift_right_arithmetic": "ashr"}


@functools.cache
def type_of(dtype: np.dtype, lanes: int = 1) -> str:
    floats = {4: "float", 8: "double"} if dtype.kind == "f" else {}
    element = "i1" if dtype == BOOL else floats.get(dtype.itemsize, f"i{8 * dtype.itemsize}")
    return element if lanes == 1 else f"<{lanes} x {element}>"


def neutral(operation: str, dtype: np.dtype) -> Any:
    """The number that a reduction starts from."""
    if operation in ("max", "min"):
        limits: Any = np.iinfo(dtype) if dtype.kind in "iu" else None
        ends = (
            (0, 1) if dtype == BOOL else (limits.min, limits.max) if limits else (-np.inf, np.inf)
        )
        return ends[operation == "min"]
    return {"add": 0, "or": 0, "mul": 1, "and": 1 if dtype == BOOL else -1}[operation]


class Register(NamedTuple):
    """A value in LLVM: its name, or the text of a constant."""

    name: str
    dtype: np.dtype
    lanes: int

    def __str__(self) -> str:
        return f"{type_of(self.dtype, self.lanes)} {self.name}"

    def like(self, value: Any) -> "Register":
        return literal(value, self.dtype, self.lanes)


def literal(value: Any, dtype: np.dtype, lanes: int = 1) -> Register:
    # LLVM writes any float as the bits of a double.
    text = "0x" + struct.pack(">d", value).hex() if dtype.kind == "f" else str(int(value))
    return Register(text if lanes == 1 else f"splat ({type_of(dtype)} {text})", dtype, lanes)


class Code:
    """The lines of one function. `declared` gathers the functions that they call."""

    def __init__(self, declared: set[str]) -> None:
        self.lines: list[str] = []
        self.declared, self.block, self._numbers = declared, "entry", itertools.count()

    def name(self) -> str:
        return f"v{next(self._numbers)}"

    def value(self, text: str) -> str:
        name = f"%v{next(self._numbers)}"
        self.lines.append(f"{name} = {text}")
        return name

    def enter(self, block: str, jump: str | None = None) -> None:
        """Ends the current block, by default with a jump to the new one."""
        self.lines.append(f"{jump or f'br label %{block}'}\n{block}:")
        self.block = block

    def call(self, function: str, *operands: Register, dtype: np.dtype | None = None) -> Register:
        first = operands[0]
        dtypes = [first.dtype] if dtype is None else [dtype, first.dtype]
        vector = f"v{first.lanes}" * (first.lanes > 1)
        suffixes = (f"f{8 * d.itemsize}" if d.kind == "f" else type_of(d) for d in dtypes)
        callee = f"{type_of(dtypes[0], first.lanes)} @llvm.{function}"
        callee += "".join(f".{vector}{suffix}" for suffix in suffixes)
        types = [type_of(first.dtype, first.lanes)] * len(operands)
        self.declared.add(f"declare {callee}({', '.join(types)})")
        name = self.value(f"call {callee}({', '.join(map(str, operands))})")
        return Register(name, dtypes[0], first.lanes)

    def binary(self, instruction: str, a: Register, b: Register) -> Register:
        return Register(self.value(f"{instruction} {a}, {b.name}"), a.dtype, a.lanes)

    def compare(self, test: str, a: Register, b: Register) -> Register:
        if a.dtype.kind == "f":
            instruction = f"fcmp {'u' if test == 'ne' else 'o'}{test}"
        else:
            instruction = f"icmp {'' if test in ('eq', 'ne') else _sign(a.dtype)}{test}"
        return Register(self.value(f"{instruction} {a}, {b.name}"), BOOL, a.lanes)

    def select(self, mask: Register, yes: Register, no: Register) -> Register:
        return Register(self.value(f"select {mask}, {yes}, {no}"), yes.dtype, yes.lanes)

    def cast(self, instruction: str, a: Register, dtype: np.dtype) -> Register:
        name = self.value(f"{instruction} {a} to {type_of(dtype, a.lanes)}")
        return Register(name, dtype, a.lanes)

    def shuffle(self, a: Register, b: Register, places: Any) -> Register:
        mask = f"<{len(places)} x i32> <{', '.join(f'i32 {place}' for place in places)}>"
        return Register(self.value(f"shufflevector {a}, {b}, {mask}"), a.dtype, len(places))

    def spread(self, a: Register, lanes: int) -> Register:
        """A number in every lane."""
        if a.lanes == lanes:
            return a
        empty = Register("poison", a.dtype, lanes)
        if not a.name.startswith("%"):
            return empty._replace(name=f"splat ({a})")
        first = empty._replace(name=self.value(f"insertelement {empty}, {a}, i32 0"))
        return self.shuffle(first, empty, [0] * lanes)

    def apply(self, operation: str, dtype: np.dtype, a: Register, *rest: Register) -> Register:
        """The operation's result, which has the given dtype."""
        is_float = a.dtype.kind == "f"
        match operation:
            case "add" | "sub" | "mul" | "and" | "or" | "xor":
                return self.binary("f" * is_float + operation, a, *rest)
            case "div" | "rem" if is_float:
                return self.binary("f" + operation, a, *rest)
            case "div" | "rem":
                return self._divide(operation, a, *rest)
            case "max" | "min":
                function = f"{operation}imum" if is_float else _sign(dtype) + operation
                return self.call(function, a, *rest)
            case "select":
                return self.select(a, *rest)
            case "neg" if is_float:
                return a._replace(name=self.value(f"fneg {a}"))
            case "neg":
                return self.binary("sub", a.like(0), a)
            case "abs" if is_float:
                return self.call("fabs", a)
            case "abs":
                return self.apply("max", dtype, a, self.apply("neg", dtype, a))
            case "not":
                return self.binary("xor", a, a.like(1 if dtype == BOOL else -1))
            case "square":
                return self.apply("mul", dtype, a, a)
            case "is_finite":
                return self.compare("lt", self.call("fabs", a), a.like(np.inf))
            case "sign":
                rest_sign = self.select(self.compare("lt", a, a.like(0)), a.like(-1), a)
                return self.select(self.compare("gt", a, a.like(0)), a.like(1), rest_sign)
            case "convert":
                return self._convert(a, dtype)
            case "bitcast":
                return self.cast("bitcast", a, dtype)
        if operation in COMPARISONS:
            return self.compare(operation, a, *rest)
        if operation in _SHIFTS:
            return self._shift(_SHIFTS[operation], a, *rest)
        return self.call(operation, a, *rest)

    def _divide(self, operation: str, a: Register, b: Register) -> Register:
        """The processor traps on a divisor of 0, and on the least integer divided by −1."""
        traps = by_zero = self.compare("eq", b, b.like(0))
        if a.dtype.kind == "i":
            is_least = self.compare("eq", a, a.like(np.iinfo(a.dtype).min))
            overflows = self.binary("and", is_least, self.compare("eq", b, b.like(-1)))
            traps = self.binary("or", by_zero, overflows)
        result = self.binary(_sign(a.dtype) + operation, a, self.select(traps, b.like(1), b))
        return self.select(by_zero, a.like(-1) if operation == "div" else a, result)

    def _shift(self, instruction: str, a: Register, count: Register) -> Register:
        """LLVM leaves a shift by the whole width undefined, and XLA shifts every bit out."""
        most = 8 * a.dtype.itemsize - 1
        if instruction == "ashr":
            return self.binary("ashr", a, self.call("umin", count, count.like(most)))
        fits = Register(self.value(f"icmp ule {count}, {count.like(most).name}"), BOOL, a.lanes)
        return self.select(fits, self.binary(instruction, a, count), a.like(0))

    def _convert(self, a: Register, dtype: np.dtype) -> Register:
        old = a.dtype
        if dtype == BOOL:
            return self.compare("ne", a, a.like(0))
        if type_of(old) == type_of(dtype):
            return a._replace(dtype=dtype)
        if old.kind == "f" and dtype.kind != "f":  # XLA saturates, and makes NaN into 0
            return self.call(f"fpto{_sign(dtype)}i.sat", a, dtype=dtype)
        widens = old == BOOL or dtype.itemsize > old.itemsize
        if old.kind == "f":
            return self.cast("fpext" if widens else "fptrunc", a, dtype)
        if dtype.kind == "f":
            return self.cast(f"{_sign(old)}itofp", a, dtype)
        return self.cast(("sext" if old.kind == "i" else "zext") if widens else "trunc", a, dtype)


def _sign(dtype: np.dtype) -> str:
    return "s" if dtype.kind == "i" else "u"
