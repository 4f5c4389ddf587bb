"""Running a jaxpr on symbolic arrays. Whatever does not depend on the variables is left to JAX."""

import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import Literal

from jcde.analysis.certify import indexing, linear_systems, primitives, size
from jcde.analysis.certify.arrays import is_symbolic, known_if_constant, symbolic, with_precision
from jcde.analysis.certify.graph import Untranslatable
from jcde.analysis.certify.indexing import Reference
from jcde.analysis.certify.parameters import check_parameters
from jcde.analysis.certify.rounding import eps_of

# The primitives that only call a jaxpr, and the parameter that holds it.
_CALLS = {
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "eval_jaxpr": "call_jaxpr",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}
_FILE = re.compile(r"([^/\\]+):\d+$")


class Interpreter:
    """What cannot be translated becomes a ValueError in place of an array, and spreads as one.

    So an operation that no output needs, such as a factorisation inside a solve, does no harm.

    Attributes:
        eps: That of the coarsest floats that depend on the variables.
    """

    def __init__(self, eps: float) -> None:
        self.eps = eps
        self._operations = 0.0
        self._places: list[Any] = []  # the equations that are being run, outermost first

    def run(self, jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
        """The inputs of an open jaxpr start with its constants."""
        inner = getattr(jaxpr, "jaxpr", jaxpr)
        variables = [*inner.constvars, *inner.invars]
        given = inputs if len(inputs) == len(variables) else [*jaxpr.consts, *inputs]
        values = dict(zip(variables, map(_as_numpy, given), strict=True))

        def read(atom: Any) -> Any:
            is_literal = isinstance(atom, Literal)
            return np.asarray(atom.val, atom.aval.dtype) if is_literal else values[atom]

        for equation in inner.eqns:
            operands = [*map(read, equation.invars)]
            if equation.outvars or _references(operands):
                outputs = self._outputs(equation, operands)
                values.update(zip(equation.outvars, outputs, strict=True))
        return [*map(read, inner.outvars)]

    def _outputs(self, equation: Any, inputs: list[Any]) -> list[Any]:
        self._places.append(equation)
        try:
            outputs = self._apply(equation, inputs)
            outputs = outputs if isinstance(outputs, list | tuple) else [outputs]
            return [self._checked(*pair) for pair in zip(outputs, equation.outvars, strict=True)]
        except Untranslatable as reason:
            name = equation.primitive.name
            refusal = ValueError(f"certify cannot translate `{name}`{self._line()}: {reason}")
            return _spread(refusal, equation, inputs)
        finally:
            self._places.pop()

    def _apply(self, equation: Any, inputs: list[Any]) -> Any:
        name, settings, refusal = equation.primitive.name, equation.params, _refusal(inputs)
        is_known = not (
            refusal or _references(inputs) or name == "new_ref" or any(map(is_symbolic, inputs))
        )
        is_moved = name in indexing.REARRANGEMENTS and all(type(a) is np.ndarray for a in inputs)
        if is_known and not is_moved and name not in _CALLS:
            return _evaluated(equation, inputs)
        if refusal and name not in (*_CALLS, "custom_linear_solve"):
            return _spread(refusal, equation, inputs)
        is_control = name in ("call_hi_primitive", "cond", "custom_linear_solve", "scan", "while")
        if not (is_control or is_moved or name in _CALLS or name in primitives.RULES):
            raise Untranslatable("SCIP has no such operation")
        check_parameters(equation)
        if is_control:
            return getattr(self, f"_{name}")(equation, inputs)
        if is_moved:
            arrays = inputs if is_known else map(symbolic, inputs)
            return indexing.REARRANGEMENTS[name](*arrays, **settings)
        if name in _CALLS:
            called = settings[_CALLS[name]]
            rule = None if is_known or refusal else primitives.shortcut(_origin(called), equation)
            return rule(equation, *inputs) if rule else self.run(called, inputs)
        if name not in indexing.REFERENCES:
            if any(_is_exotic(v.aval.dtype) for v in (*equation.invars, *equation.outvars)):
                raise Untranslatable("it needs real numbers of at least 32 bits, or integers")
            self._charge(size.operations(equation))
        return primitives.RULES[name](equation, *inputs)

    def _checked(self, array: Any, variable: Any) -> Any:
        if isinstance(array, ValueError | Reference):
            return array
        array, dtype = _as_numpy(array), variable.aval.dtype
        if is_symbolic(array) and dtype.kind == "f":
            self.eps, array = max(self.eps, eps_of(dtype)), with_precision(array, eps_of(dtype))
        if is_symbolic(array) and dtype.kind == "b":
            array = primitives.saturated(array)
        if is_symbolic(array) and dtype.kind in "iu":
            limits = np.iinfo(dtype)
            if any(x.value.lower < limits.min or x.value.upper > limits.max for x in array.flat):
                raise Untranslatable(f"its result may overflow {dtype}")
        return known_if_constant(array, dtype)

    def _charge(self, operations: float, ahead: float = 0) -> None:
        """For the loops and solves whose size was not foreseen."""
        self._operations += operations
        size.check_size(self._operations + ahead)

    def _line(self) -> str:
        """The innermost line of the user's own."""
        for equation in reversed(self._places):
            # JAX keeps the trace of its own functions, with the line of their first caller.
            if place := source_info_util.summarize(equation.source_info):
                outer = self._places[: self._places.index(equation)]
                if not any(_is_jax_s(call) for call in outer):
                    return f" at {place}"
        return ""

    def _call_hi_primitive(self, equation: Any, inputs: list[Any]) -> Any:
        """An operation that JAX defines by others, and expands only when it compiles."""
        operation = equation.params["_prim"]
        if type(operation).__name__ == "SearchSorted":
            return primitives.search_tables(equation, *inputs)
        expanded = jax.make_jaxpr(
            lambda *operands: equation.primitive.to_lojax(*operands, **equation.params)
        )
        return self.run(expanded(*(v.aval for v in equation.invars)), inputs)

    def _cond(self, equation: Any, inputs: list[Any]) -> list[Any]:
        index, branches = inputs[0], equation.params["branches"]
        if not is_symbolic(index):
            return self.run(branches[int(np.clip(index, 0, len(branches) - 1))], inputs[1:])
        if _references(inputs):
            raise Untranslatable("its branches use a mutable array")
        return [
            _refusal(cases) or indexing.select_n(equation, index, *cases)
            for cases in zip(*(self.run(branch, inputs[1:]) for branch in branches), strict=True)
        ]

    def _scan(self, equation: Any, inputs: list[Any]) -> list[Any]:
        body, length = equation.params["jaxpr"], equation.params["length"]
        whole, carried = size.scan_split(equation)
        fixed, carry, rows = inputs[: whole - carried], inputs[whole - carried : whole], []
        order = slice(None, None, -1 if equation.params["reverse"] else 1)
        for i in range(length)[order]:
            outputs = self.run(body, [*fixed, *carry, *(array[i, ...] for array in inputs[whole:])])
            self._charge(1)
            carry = outputs[:carried]
            rows.append(outputs[carried:])
        if not rows:
            return carry + [
                np.zeros(v.aval.shape, v.aval.dtype) for v in equation.outvars[carried:]
            ]
        return carry + [_stacked(column) for column in zip(*rows[order], strict=True)]

    def _while(self, equation: Any, inputs: list[Any]) -> list[Any]:
        settings = equation.params
        first = settings["cond_nconsts"]
        second = first + settings["body_nconsts"]
        carry = inputs[second:]
        while True:
            (goes_on,) = self.run(settings["cond_jaxpr"], [*inputs[:first], *carry])
            if is_symbolic(goes_on) or isinstance(goes_on, ValueError) or np.ndim(goes_on):
                raise Untranslatable("the number of its steps depends on the variables")
            if not goes_on:
                return carry
            self._charge(10)
            carry = self.run(settings["body_jaxpr"], [*inputs[first:second], *carry])

    def _custom_linear_solve(self, equation: Any, inputs: list[Any]) -> Any:
        """The matrix is read off the product with it; how JAX factorises it does not matter."""
        lengths, multiply = equation.params["const_lengths"], equation.params["jaxprs"].matvec
        operands, right = inputs[: lengths.matvec], inputs[sum(lengths) :]
        if refusal := _refusal([*operands, *right]):
            return [refusal] * len(equation.outvars)
        if (
            len(right) != 1
            or len(equation.outvars) != 1
            or _is_exotic(equation.invars[-1].aval.dtype)
        ):
            raise Untranslatable("it must solve for one array of real numbers")
        shape, count, columns = right[0].shape, right[0].size, []
        self._charge(0, ahead=count**2)
        for k in range(count):
            before, unit = self._operations, np.zeros(shape, equation.invars[-1].aval.dtype)
            unit.flat[k] = 1
            columns += self.run(multiply, [*operands, unit])
            self._charge(count, ahead=(self._operations - before) * (count - 1 - k))
        if isinstance(matrix := _stacked(columns), ValueError):
            return matrix
        matrix = symbolic(matrix).reshape(count, count).T
        return linear_systems.solve(matrix, symbolic(right[0]).ravel()).reshape(shape)


def _evaluated(equation: Any, inputs: list[Any]) -> Any:
    with equation.ctx.manager:
        return equation.primitive.bind(*inputs, **equation.params)


def _as_numpy(value: Any) -> Any:
    """Keys of random numbers stay with JAX."""
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(
        value.dtype, jax.dtypes.extended
    )
    if is_key or isinstance(value, ValueError | Reference):
        return value
    return np.asarray(value)


def _is_exotic(dtype: Any) -> bool:
    return not (isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype.char in "fd"))


def _refusal(arrays: Sequence[Any]) -> ValueError | None:
    return next((array for array in arrays if isinstance(array, ValueError)), None)


def _references(inputs: Sequence[Any]) -> list[Reference]:
    return [value for value in inputs if isinstance(value, Reference)]


def _spread(refusal: ValueError, equation: Any, inputs: Sequence[Any]) -> list[ValueError]:
    """A refusal in place of each output, and of whatever the equation may have written."""
    for reference in _references(inputs):
        reference.array = refusal
    return [refusal] * len(equation.outvars)


def _stacked(rows: Sequence[Any]) -> Any:
    if refusal := _refusal(rows):
        return refusal
    if any(map(is_symbolic, rows)):
        return np.stack([*map(symbolic, rows)])
    return (np if type(rows[0]) is np.ndarray else jax.numpy).stack(rows)


def _source(jaxpr: Any) -> str:
    return getattr(jaxpr, "jaxpr", jaxpr).debug_info.func_src_info or ""


def _origin(jaxpr: Any) -> tuple[str, str]:
    """The name of the function that a jaxpr is the trace of, and that of its file."""
    source = _source(jaxpr)
    file = _FILE.search(source)
    return source.partition(" ")[0], file[1] if file else ""


def _is_jax_s(equation: Any) -> bool:
    name = equation.primitive.name
    return name in _CALLS and jax.__path__[0] in _source(equation.params[_CALLS[name]])
