"""Formulas in x[0], x[1], ..., read from text without running it."""

import ast
import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

FUNCTIONS = ("log", "sqrt", "exp", "sin", "cos", "arctan")


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(base, float) and isinstance(exponent, float):
        return math.pow(base, exponent)  # `**` would go complex
    # A whole power is a product: quicker, and smooth at 0 and below.
    is_whole = isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 2**31
    return base ** (int(exponent) if is_whole else exponent)


_BINARY = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: _power,
}


class Formula:
    """Arithmetic on numbers and on `dim` variables, with the `FUNCTIONS`.

    Args:
        symbol: The name of the vector of variables.
        data: Numbers and arrays that the formula may name, or take a row of.

    Raises:
        ValueError: The text holds anything else.

    Examples:
        >>> Formula("sqrt(x[0]) - 2 * x[1]**2", dim=2)([9.0, 1.0], math)
        1.0
    """

    def __init__(
        self, text: str, dim: int, symbol: str = "x", data: Mapping[str, Any] | None = None
    ) -> None:
        data = data or {}
        try:
            waiting = [ast.parse(text.strip(), mode="eval").body]
        except (SyntaxError, RecursionError, MemoryError) as error:
            raise ValueError(f"cannot parse the formula {text!r:.60} ({error})") from None
        # No recursion: a sum of a thousand terms is a tree a thousand deep.
        self._steps: list[tuple[str, Any]] = []
        while waiting:
            match node := waiting.pop():
                case ast.Constant(value=int() | float() as number) if type(number) is not bool:
                    self._steps.append(("number", float(number)))
                case ast.Subscript(
                    value=ast.Name(id=name), slice=ast.Constant(value=int(place))
                ) if name == symbol and type(place) is not bool and place < dim:
                    self._steps.append(("variable", place))
                case ast.Name(id=name) if name in data:
                    self._steps.append(("number", data[name]))
                case ast.Subscript(
                    value=ast.Name(id=name), slice=ast.Constant(value=int(place))
                ) if np.ndim(data.get(name, 0)) and place < len(data[name]):
                    self._steps.append(("number", data[name][place]))
                case ast.UnaryOp(op=ast.UAdd()):
                    waiting.append(node.operand)
                case ast.UnaryOp(op=ast.USub()):
                    self._steps.append(("negation", None))
                    waiting.append(node.operand)
                case ast.BinOp() if type(node.op) in _BINARY:
                    self._steps.append(("operator", _BINARY[type(node.op)]))
                    waiting += [node.left, node.right]
                case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if (
                    name in FUNCTIONS
                ):
                    self._steps.append(("function", name))
                    waiting.append(argument)
                case _:
                    found = ast.get_source_segment(text.strip(), node)
                    raise ValueError(
                        f"a formula may hold numbers, {symbol}[0] to {symbol}[{dim - 1}], "
                        f"+ - * / ** and {', '.join(FUNCTIONS)}, got {found!r:.60}"
                    )
        self._steps.reverse()

    def __call__(self, x: Sequence[Any], library: Any) -> Any:
        """The value at x, with the functions of a module such as `jax.numpy`."""
        stack = []
        for kind, detail in self._steps:
            if kind == "number":
                stack.append(detail)
            elif kind == "variable":
                stack.append(x[detail])
            elif kind == "negation":
                stack[-1] = -stack[-1]
            elif kind == "operator":
                stack[-2:] = [detail(*stack[-2:])]
            else:
                owner = math if isinstance(stack[-1], float) else library
                name = "atan" if detail == "arctan" and owner is math else detail
                stack[-1] = getattr(owner, name)(stack[-1])
        return stack[0]
