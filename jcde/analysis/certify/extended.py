"""Arithmetic on numbers that may be NaN or infinite, as a model's floats may.

SCIP takes log(x) to demand x > 0. That would cut off feasible points of `where(x > 0, log(x), 0)`
or of `exp(-1 / x)`. So each function gets a harmless argument outside its domain, and truth values
beside the result say when it is really NaN or infinite. Most of those are constants, or are settled
by `definitions`, and cost SCIP nothing.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

from jcde.analysis.certify import graph
from jcde.analysis.certify.graph import FALSE, TRUE, Node, Untranslatable, select


class Number:
    """`value`, unless `nonfinite` holds: then +∞ if `plus`, −∞ if `minus`, and otherwise NaN.

    Attributes:
        unsigned: Whether it is known never to be −0, so that its reciprocal is never −∞.
    """

    __slots__ = "minus", "nonfinite", "plus", "unsigned", "value"

    def __init__(
        self,
        value: Node,
        nonfinite: Node = FALSE,
        plus: Node = FALSE,
        minus: Node = FALSE,
        *,
        unsigned: bool = False,
    ) -> None:
        self.value, self.nonfinite, self.plus, self.minus = value, nonfinite, plus, minus
        self.unsigned = unsigned or value.lower > 0 or value.upper < 0

    @property
    def parts(self) -> tuple[Node, Node, Node, Node]:
        return self.value, self.nonfinite, self.plus, self.minus

    @property
    def infinite(self) -> Node:
        return self.plus | self.minus

    @property
    def nan(self) -> Node:
        return self.nonfinite & ~self.infinite

    @property
    def known(self) -> float | None:
        """The number, if it is the same at every point."""
        if self.nonfinite is FALSE:
            return self.value.lower if self.value.is_constant else None
        if self.nonfinite is TRUE and self.plus.is_constant and self.minus.is_constant:
            return math.inf if self.plus is TRUE else -math.inf if self.minus is TRUE else math.nan
        return None

    def __add__(self, other: "Number | float") -> "Number":
        return total([self, number(other)])

    def __sub__(self, other: "Number | float") -> "Number":
        return self + -number(other)

    def __neg__(self) -> "Number":
        return Number(-self.value, self.nonfinite, self.minus, self.plus)

    def __mul__(self, other: "Number | float") -> "Number":
        other = number(other)
        value, nonfinite = self.value * other.value, self.nonfinite | other.nonfinite
        unsigned = all(x.unsigned and x.value.lower >= 0 for x in (self, other)) or any(
            a.unsigned and b.value.lower > 0 for a, b in ((self, other), (other, self))
        )
        if (infinite := self.infinite | other.infinite) is FALSE:
            return Number(value, nonfinite, unsigned=unsigned)
        (a_up, a_down), (b_up, b_down) = ((above(x, ZERO), above(ZERO, x)) for x in (self, other))
        plus, minus = (a_up & b_up) | (a_down & b_down), (a_up & b_down) | (a_down & b_up)
        return Number(value, nonfinite, infinite & plus, infinite & minus, unsigned=unsigned)

    def __truediv__(self, other: "Number | float") -> "Number":
        return self * power(number(other), -1)


def number(value: Number | float) -> Number:
    if isinstance(value, Number):
        return value
    if math.isfinite(value):
        return Number(graph.constant(value), unsigned=math.copysign(1, value) > 0)
    return Number(FALSE, TRUE, graph.constant(value > 0), graph.constant(value < 0))


ZERO, ONE, NAN = number(0), number(1), number(math.nan)


def any_of(conditions: Sequence[Node]) -> Node:
    return functools.reduce(operator.or_, conditions, FALSE)


def total(terms: Sequence[Number]) -> Number:
    value = graph.linear((1.0, term.value) for term in terms)
    unsigned = any(term.unsigned and term.known != 0 for term in terms)  # XLA drops a + 0
    terms = [term for term in terms if term.nonfinite is not FALSE]
    if len(terms) <= 1:
        return Number(value, *(terms[0].parts[1:] if terms else ()), unsigned=unsigned)
    plus, minus = any_of([term.plus for term in terms]), any_of([term.minus for term in terms])
    nan = FALSE if plus is minus is FALSE else any_of([term.nan for term in terms])
    nonfinite = any_of([term.nonfinite for term in terms])
    return Number(value, nonfinite, plus & ~minus & ~nan, minus & ~plus & ~nan, unsigned=unsigned)


def dot(first: Sequence[Number], second: Sequence[Number]) -> Number:
    return total([a * b for a, b in zip(first, second, strict=True)])


def where(condition: Node, a: Number, b: Number) -> Number:
    if condition.is_constant:
        return a if condition is TRUE else b
    if a.nonfinite is TRUE or b.nonfinite is TRUE:
        value = b.value if a.nonfinite is TRUE else a.value
    else:
        value = select(condition, a.value, b.value)
    flags = zip(a.parts[1:], b.parts[1:], strict=True)
    unsigned = all(x.unsigned or x.nonfinite is TRUE for x in (a, b))
    return Number(value, *(select(condition, *pair) for pair in flags), unsigned=unsigned)


def at_least(a: Number, b: Number) -> Node:
    finite = ~a.nonfinite & ~b.nonfinite & graph.nonnegative(a.value - b.value)
    return finite | ((a.plus | b.minus) & ~a.nan & ~b.nan)


def above(a: Number, b: Number) -> Node:
    finite = ~a.nonfinite & ~b.nonfinite & ~graph.nonnegative(b.value - a.value)
    return finite | (a.plus & ~b.plus & ~b.nan) | (b.minus & ~a.minus & ~a.nan)


def equal(a: Number, b: Number) -> Node:
    finite = ~a.nonfinite & ~b.nonfinite & graph.zero(a.value - b.value)
    return finite | (a.plus & b.plus) | (a.minus & b.minus)


def maximum(a: Number, b: Number) -> Number:
    if a.minus is TRUE or b.minus is TRUE:
        return b if a.minus is TRUE else a
    value = select(a.minus, b.value, select(b.minus, a.value, graph.maximum(a.value, b.value)))
    minus = a.minus & b.minus
    nonfinite = (a.nonfinite & ~a.minus) | (b.nonfinite & ~b.minus) | minus
    plus = (a.plus | b.plus) & ~a.nan & ~b.nan
    # The greater of 0 and −0 is 0.
    unsigned = any(x.unsigned and (y.unsigned or x.value.lower >= 0) for x, y in ((a, b), (b, a)))
    return Number(value, nonfinite, plus, minus, unsigned=unsigned)


def minimum(a: Number, b: Number) -> Number:
    return Number(*(-maximum(-a, -b)).parts, unsigned=a.unsigned and b.unsigned)


def extend(finite: Callable[[Node], Number | Node], exact: Callable) -> Callable[[Number], Number]:
    """A function of any number, from one of finite nodes and NumPy's, which knows its limits."""

    def exact_at(value: float) -> float:
        with np.errstate(all="ignore"):
            return exact(np.float64(value))

    def at(value: float) -> Number:
        return number(exact_at(value))

    def function(x: Number) -> Number:
        if (known := x.known) is not None:
            return at(known)
        result = finite(x.value)
        parts = result.parts if isinstance(result, Number) else (result,)
        keeps_sign = math.copysign(1, exact_at(-0.0)) < 0
        result = Number(*parts, unsigned=x.unsigned or not keeps_sign)
        if x.nonfinite is FALSE:
            return result
        result = where(x.nonfinite, NAN, result)
        return where(x.plus, at(math.inf), where(x.minus, at(-math.inf), result))

    return function


def within_domain(
    function: Callable[[Node], Node], a: Node, outside: Node, there: Number
) -> Number:
    """`function(a)`, or `there` where `a` is outside its domain, which must hold 1 or −1."""
    if outside is TRUE:
        return there
    # A stand-in from a's own interval leaves that as narrow as it was.
    stand_in = min(max(1.0, a.lower), a.upper) or max(-1.0, a.lower) or 0.0
    inside = select(outside, graph.constant(stand_in), a)
    return where(outside, there, Number(function(inside)))


def power(x: Number, exponent: float) -> Number:
    if exponent == 0:
        return ONE

    def finite(a: Node) -> Number | Node:
        def raised(base: Node) -> Node:
            return graph.power(base, exponent)

        if exponent % 1 == 0 and exponent > 0:
            return raised(a)
        if exponent % 1 == 0:
            is_negative = FALSE if x.unsigned or exponent % 2 == 0 else graph.either(a)
            pole = Number(FALSE, TRUE, ~is_negative, is_negative)
            return within_domain(raised, a, graph.zero(a), pole)
        if exponent > 0:
            return within_domain(raised, a, ~graph.nonnegative(a), NAN)
        return _of_positive(raised, a, math.inf)

    return extend(finite, lambda value: value**exponent)(x)


def _of_positive(function: Callable[[Node], Node], a: Node, at_zero: float) -> Number:
    there = where(graph.nonnegative(a), number(at_zero), NAN)
    return within_domain(function, a, graph.nonnegative(-a), there)


def _log(a: Node) -> Number:
    """The logarithm of a product is split, which shows SCIP the convex terms of an entropy."""
    if a.op == "product" and all(factor.lower >= 0 for factor in a.args):
        return total([_log(factor) for factor in a.args])
    if a.op == "power" and a.args[0].lower >= 0:
        return _log(a.args[0]) * a.data
    return _of_positive(graph.log, a, -math.inf)


log = extend(_log, np.log)


def pick(index: Node, entries: Sequence[Number]) -> Number:
    """The entry for each integer from `index.lower` to `index.upper`."""
    known = [entry.known for entry in entries]
    if None in known:
        result = entries[0]
        for k, entry in enumerate(entries[1:], 1):
            result = where(graph.lookup(index, np.arange(len(entries)) == k), entry, result)
        return result
    values = np.array(known)
    finite = np.isfinite(values)
    filled = np.where(finite, values, values[finite][0] if finite.any() else 0)
    columns = filled, ~finite, values == np.inf, values == -np.inf
    unsigned = all(entry.unsigned for entry in entries)
    return Number(*(graph.lookup(index, column) for column in columns), unsigned=unsigned)


def refuse_infinite(*numbers: Number) -> None:
    if any(x.infinite is not FALSE for x in numbers):
        raise Untranslatable("its argument may be infinite")
