"""Arithmetic on numbers that may be NaN or infinite, as a model's floats may.

SCIP takes log(x) to demand x > 0. That would cut off feasible points of `where(x > 0, log(x), 0)`
or of `exp(-1 / x)`. So each function gets a harmless argument outside its domain, and truth values
beside the result say when it is really NaN or infinite. Most of those are constants, or are settled
by `definitions`, and cost SCIP nothing.

A number also knows how far the model's float may be from it. That matters where a small change has
a large effect, so a comparison, a step or a pole gets an argument that may be off by so much.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

from jcde.analysis.certify import graph, rounding
from jcde.analysis.certify.graph import FALSE, TRUE, Node, Untranslatable, select
from jcde.analysis.certify.rounding import Rounding

_EXACT = Rounding()


class Number:
    """`value`, unless `nonfinite` holds: then +∞ if `plus`, −∞ if `minus`, and otherwise NaN.

    Attributes:
        unsigned: Whether it is known never to be −0, so that its reciprocal is never −∞.
    """

    __slots__ = "minus", "nonfinite", "plus", "rounding", "unsigned", "value"

    def __init__(
        self,
        value: Node,
        nonfinite: Node = FALSE,
        plus: Node = FALSE,
        minus: Node = FALSE,
        *,
        unsigned: bool = False,
        rounding: Rounding = _EXACT,
    ) -> None:
        self.rounding = rounding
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
            return self.value.lower if self.value.is_constant and self.rounding.is_exact else None
        if self.nonfinite is TRUE and self.plus.is_constant and self.minus.is_constant:
            return math.inf if self.plus is TRUE else -math.inf if self.minus is TRUE else math.nan
        return None

    def with_rounding(self, error: Rounding) -> "Number":
        return Number(*self.parts, unsigned=self.unsigned, rounding=error)

    def as_computed(self) -> "Number":
        """An exact number that may be any float that the model computes for this one."""
        if self.rounding.is_exact:
            return self
        value = graph.rounded(self.value, *self.rounding[1:])
        return Number(value, *self.parts[1:], rounding=Rounding(self.rounding.eps))

    def with_computed_sign(self) -> "Number":
        """A number with only a relative error, so that it has the sign of the model's float."""
        error = rounding.as_relative(self)
        if not error.absolute:
            return self.with_rounding(error)
        absolute, limits = error.absolute / (1 - error.relative), error.limits
        limits = graph.widened(*limits, 2 * error.relative)
        value = graph.rounded(self.value, 0.0, absolute, error.path, limits)
        error = error._replace(absolute=0.0)
        return Number(value, *self.parts[1:], unsigned=self.unsigned, rounding=error)

    def __add__(self, other: "Number | float") -> "Number":
        return total([self, number(other)])

    def __sub__(self, other: "Number | float") -> "Number":
        return self + -number(other)

    def __neg__(self) -> "Number":
        return Number(-self.value, self.nonfinite, self.minus, self.plus, rounding=-self.rounding)

    def __mul__(self, other: "Number | float") -> "Number":
        other = number(other)
        value, nonfinite = self.value * other.value, self.nonfinite | other.nonfinite
        unsigned = all(x.unsigned and x.value.lower >= 0 for x in (self, other)) or any(
            a.unsigned and b.value.lower > 0 for a, b in ((self, other), (other, self))
        )
        plus = minus = FALSE
        if (infinite := self.infinite | other.infinite) is not FALSE:
            (a_up, a_down), (b_up, b_down) = (
                (above(x, ZERO), above(ZERO, x)) for x in (self, other)
            )
            plus = infinite & ((a_up & b_up) | (a_down & b_down))
            minus = infinite & ((a_up & b_down) | (a_down & b_up))
        error = rounding.of_product(value, self, other)
        return Number(value, nonfinite, plus, minus, unsigned=unsigned, rounding=error)

    def __truediv__(self, other: "Number | float") -> "Number":
        return self * power(number(other), -1)


def number(value: Number | float, eps: float = graph.EPS) -> Number:
    if isinstance(value, Number):
        return value
    if math.isfinite(value):
        unsigned = math.copysign(1, value) > 0
        return Number(graph.constant(value), unsigned=unsigned, rounding=Rounding(eps))
    return Number(FALSE, TRUE, graph.constant(value > 0), graph.constant(value < 0))


ZERO, ONE, NAN = number(0), number(1), number(math.nan)


def any_of(conditions: Sequence[Node]) -> Node:
    return functools.reduce(operator.or_, conditions, FALSE)


def _finite_total(terms: Sequence[Number]) -> Number:
    value = graph.linear(((1.0, term.value) for term in terms), eps=rounding.coarsest(terms))
    unsigned = any(term.unsigned and term.known != 0 for term in terms)  # XLA drops a + 0
    return Number(value, unsigned=unsigned, rounding=rounding.of_sum(value, terms))


def total(terms: Sequence[Number]) -> Number:
    result, terms = _finite_total(terms), [term for term in terms if term.nonfinite is not FALSE]
    if len(terms) == 1:
        result.nonfinite, result.plus, result.minus = terms[0].parts[1:]
    elif terms:
        plus, minus = any_of([term.plus for term in terms]), any_of([term.minus for term in terms])
        nan = FALSE if plus is minus is FALSE else any_of([term.nan for term in terms])
        result.nonfinite = any_of([term.nonfinite for term in terms])
        result.plus, result.minus = plus & ~minus & ~nan, minus & ~plus & ~nan
    return result


def dot(first: Sequence[Number], second: Sequence[Number]) -> Number:
    return total([a * b for a, b in zip(first, second, strict=True)])


def where(condition: Node, a: Number, b: Number) -> Number:
    if condition.is_constant:
        return a if condition is TRUE else b
    if a.nonfinite is TRUE or b.nonfinite is TRUE:
        finite = b if a.nonfinite is TRUE else a
        value, error = finite.value, finite.rounding
    else:
        value = select(condition, a.value, b.value)
        error = rounding.of_choice(value, a, b)
    flags = (select(condition, *pair) for pair in zip(a.parts[1:], b.parts[1:], strict=True))
    unsigned = all(x.unsigned or x.nonfinite is TRUE for x in (a, b))
    return Number(value, *flags, unsigned=unsigned, rounding=error)


def _lead(a: Number, b: Number) -> Node:
    """A node with the sign of a - b in the model."""
    return _finite_total([a, -b]).with_computed_sign().value


def at_least(a: Number, b: Number) -> Node:
    finite = ~a.nonfinite & ~b.nonfinite & graph.nonnegative(_lead(a, b))
    return finite | ((a.plus | b.minus) & ~a.nan & ~b.nan)


def above(a: Number, b: Number) -> Node:
    finite = ~a.nonfinite & ~b.nonfinite & ~graph.nonnegative(_lead(b, a))
    return finite | (a.plus & ~b.plus & ~b.nan) | (b.minus & ~a.minus & ~a.nan)


def equal(a: Number, b: Number) -> Node:
    finite = ~a.nonfinite & ~b.nonfinite & graph.zero(_lead(a, b))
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
    error = (rounding.of_maximum if a.minus is b.minus is FALSE else rounding.of_choice)(
        value, a, b
    )
    return Number(value, nonfinite, plus, minus, unsigned=unsigned, rounding=error)


def minimum(a: Number, b: Number) -> Number:
    least = -maximum(-a, -b)
    return Number(*least.parts, unsigned=a.unsigned and b.unsigned, rounding=least.rounding)


def extend(
    finite: Callable[[Node], Number | Node],
    exact: Callable,
    error: Callable[[Node, Number], Rounding],
    argument: Callable[[Number], Number] = lambda x: x,
) -> Callable[[Number], Number]:
    """A function of any number, from one of finite nodes and NumPy's, which knows its limits.

    `error` gives the rounding of the result, for an argument that `argument` has prepared.
    """

    def exact_at(value: float) -> float:
        with np.errstate(all="ignore"):
            return exact(np.float64(value))

    def at(value: float) -> Number:
        return number(exact_at(value))

    def function(x: Number) -> Number:
        x = argument(x)
        result = finite(x.value) if (known := x.known) is None else at(known)
        result = result if isinstance(result, Number) else Number(result)
        if known is None:
            keeps_sign = math.copysign(1, exact_at(-0.0)) < 0
            result = Number(*result.parts, unsigned=x.unsigned or not keeps_sign)
        if known is None and x.nonfinite is not FALSE:
            result = where(x.nonfinite, NAN, result)
            result = where(x.plus, at(math.inf), where(x.minus, at(-math.inf), result))
        return result.with_rounding(error(result.value, x))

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


def _near_singularity(x: Number) -> Number:
    """The argument of a root, a logarithm or a reciprocal.

    If its terms have no bound, neither has its rounding. It then stays as it is, or nothing could
    be proved of a norm of unbounded variables.
    """
    return x.with_computed_sign() if x.rounding.absolute < math.inf else x


def power(x: Number, exponent: float) -> Number:
    if exponent in (0, 1):
        return x if exponent else ONE

    def finite(a: Node) -> Number | Node:
        def raised(base: Node) -> Node:
            return graph.power(base, exponent)

        if exponent % 1 == 0 and exponent > 0:
            return raised(a)
        if exponent % 1 == 0:
            is_negative = FALSE if x.unsigned or exponent % 2 == 0 else graph.either(a)
            pole = Number(FALSE, TRUE, ~is_negative, is_negative)
            return within_domain(raised, a, graph.zero(a), pole)
        if exponent > 0 and a.upper <= 0:  # no stand-in from its interval would have a root
            return where(graph.nonnegative(a), ZERO, NAN)
        if exponent > 0:
            return within_domain(raised, a, ~graph.nonnegative(a), NAN)
        return _of_positive(raised, a, math.inf)

    is_smooth = exponent % 1 == 0 and exponent > 0
    error = functools.partial(rounding.of_power, exponent=exponent)
    function = extend(finite, lambda value: value**exponent, error)
    return function(x if is_smooth else _near_singularity(x))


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


log = extend(_log, np.log, rounding.of_logarithm, _near_singularity)


def pick(index: Node, entries: Sequence[Number]) -> Number:
    """The entry for each integer from `index.lower` to `index.upper`."""
    known = [entry.with_rounding(_EXACT).known for entry in entries]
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
    value, *flags = (graph.lookup(index, column) for column in columns)
    return Number(value, *flags, unsigned=unsigned, rounding=rounding.of_choice(value, *entries))


def refuse_infinite(*numbers: Number) -> None:
    if any(x.infinite is not FALSE for x in numbers):
        raise Untranslatable("its argument may be infinite")
