"""Scalar expressions in the variables, as a graph in which equal expressions are one node.

Every node is a finite real number at every point of the box, and knows an interval that holds it.
A truth value is a node that is 0 or 1. Whatever the intervals decide is folded into a constant.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

EPS = float(np.finfo(float).eps)

_LONGEST_MERGED_SUM = 16  # a longer one stays a single term, or a recurrence would grow dense
_LARGEST_ANGLE = 1e6  # SCIP 10 makes invalid cuts of a sine whose argument may reach 1e9
_LONGEST_ONE_HOT = 100
_FINEST_SPACING = 2.0**-10
_numbers = itertools.count()


class Untranslatable(Exception):
    """The model holds something that cannot be stated for SCIP. The text says what."""


class Node:
    """`OPERATIONS[op](data, *args)`, which lies in [lower, upper].

    Attributes:
        number: Greater than those of its arguments.
        users: The nodes whose latest argument this is, so that none of them is made twice.
    """

    __slots__ = "_negation args data integer is_constant lower number op upper users".split()

    def __init__(
        self,
        op: str,
        args: tuple["Node", ...],
        data: Any,
        lower: float,
        upper: float,
        integer: bool,
    ) -> None:
        self.op, self.args, self.data = op, args, data
        self.lower, self.upper, self.integer = lower, upper, integer
        self.is_constant, self.number = op == "constant", -1
        self.users: dict[tuple, Node] = {}
        self._negation: Node | None = None

    @property
    def magnitude(self) -> float:
        return max(-self.lower, self.upper)

    @property
    def least(self) -> float:
        """The least size that it can have."""
        return max(self.lower, -self.upper, 0.0)

    def __add__(self, other: "Node | float") -> "Node":
        return linear([(1.0, self), (1.0, _node(other))])

    def __sub__(self, other: "Node | float") -> "Node":
        return linear([(1.0, self), (-1.0, _node(other))])

    def __rsub__(self, other: float) -> "Node":
        return linear([(-1.0, self)], other)

    def __neg__(self) -> "Node":
        return linear([(-1.0, self)])

    def __mul__(self, other: "Node | float") -> "Node":
        return product(self, _node(other))

    def __invert__(self) -> "Node":
        if self.is_constant:
            return FALSE if self.lower else TRUE
        if self._negation is None:
            self._negation = 1.0 - self
            self._negation._negation = self
        return self._negation

    def __or__(self, other: "Node") -> "Node":
        if self.is_constant or other.is_constant:
            known, rest = (self, other) if self.is_constant else (other, self)
            return TRUE if known.lower else rest
        if self is other:
            return self
        return TRUE if self is ~other else make("or", _ordered(self, other), None, 0, 1, True)

    def __and__(self, other: "Node") -> "Node":
        if self.is_constant or other.is_constant:
            known, rest = (self, other) if self.is_constant else (other, self)
            return rest if known.lower else FALSE
        return ~(~self | ~other)


FALSE = Node("constant", (), None, 0.0, 0.0, True)
TRUE = Node("constant", (), None, 1.0, 1.0, True)


def constant(value: float) -> Node:
    value = float(value)
    if value in (0, 1):
        return TRUE if value else FALSE
    if not math.isfinite(value):
        raise Untranslatable("a number that overflows")
    return Node("constant", (), None, value, value, value.is_integer())


def added(node: Node) -> Node:
    """The node, or an equal one that was made before."""
    node.number = next(_numbers)
    latest = max(node.args, key=lambda arg: arg.number, default=FALSE)
    if latest.is_constant:
        return node
    arguments = tuple(arg.lower if arg.is_constant else arg for arg in node.args)
    return latest.users.setdefault((node.op, arguments, node.data), node)


def variable(place: int, lower: float, upper: float, integer: bool) -> Node:
    if lower == upper:
        return constant(lower)
    return added(Node("variable", (), place, lower, upper, integer))


def _node(value: Node | float) -> Node:
    return value if isinstance(value, Node) else constant(value)


def _ordered(a: Node, b: Node) -> tuple[Node, Node]:
    return (a, b) if a.number <= b.number else (b, a)


def _weighted_sum(data: tuple, *args: Any) -> Any:
    return sum((weight * arg for weight, arg in zip(data[0], args, strict=True)), data[1])


# The value of each kind of node. `linear_systems` adds its own.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "linear": _weighted_sum,
    "table": _weighted_sum,
    "member": lambda entry, index: 1.0 * (index == entry),
    "product": lambda _, a, b: a * b,
    "power": lambda exponent, a: np.power(a, exponent),
    "exp": lambda _, a: np.exp(a),
    "log": lambda _, a: np.log(a),
    "sin": lambda _, a: np.sin(a),
    "cos": lambda _, a: np.cos(a),
    "abs": lambda _, a: np.abs(a),
    "logistic": lambda _, a: 1 / (1 + np.exp(-a)),
    "asin": lambda _, a: np.arcsin(a),
    "atan2": lambda _, y, x: np.arctan2(y, x),
    "floor": lambda _, a: np.floor(a),
    "phase": lambda _, a: a - math.tau * np.floor(a * (1 / math.tau) + 0.5),
    "max": lambda _, a, b: np.maximum(a, b),
    "nonnegative": lambda _, a: 1.0 * (a >= 0),
    "zero": lambda _, a: 1.0 * (a == 0),
    "rounded": lambda _, a: a,
    "either": lambda _, a: np.zeros_like(a),
    "or": lambda _, a, b: np.maximum(a, b),
    "select": lambda _, condition, a, b: np.where(condition > 0.5, a, b),
}


def make(
    op: str, args: Sequence[Node], data: Any, lower: float, upper: float, integer: bool = False
) -> Node:
    """A node, or the constant or the table that it comes to."""
    unknown = [arg for arg in args if not arg.is_constant]
    if all(arg.op == "table" and arg.args[0] is unknown[0].args[0] for arg in unknown):
        columns = [np.array(arg.lower if arg.is_constant else arg.data[0]) for arg in args]
        with np.errstate(all="ignore"):
            values = OPERATIONS[op](data, *columns)
        return lookup(unknown[0].args[0].args[0], values) if unknown else constant(values)
    if lower == upper and integer:
        return constant(lower)
    # An end that overflowed, or came from inf - inf, says nothing.
    lower, upper = (
        lower if lower < math.inf else -math.inf,
        upper if upper > -math.inf else math.inf,
    )
    return added(Node(op, tuple(args), data, float(lower), float(upper), integer))


def lookup(index: Node, values: Any) -> Node:
    """The entry of a table for each integer from `index.lower` to `index.upper`."""
    values = np.asarray(values, float)
    if not np.isfinite(values).all():
        raise Untranslatable("a number that overflows")
    if values.min() == values.max():
        return constant(values[0])
    if index.op == "table":
        places = (np.array(index.data[0]) - index.lower).astype(int)
        return lookup(index.args[0].args[0], values[places])
    terms, _ = terms_of(index)
    if len(terms) == 1 and abs(terms[0][0]) == 1 and terms[0][1].integer:
        # So that the tables at i and at i - 1 share their binary variables.
        index, values = terms[0][1], values[:: int(terms[0][0])]
    members = tuple(
        added(Node("member", (index,), index.lower + k, 0.0, 1.0, True)) for k in range(len(values))
    )
    ends, is_integer = (float(values.min()), float(values.max())), not (values % 1).any()
    return added(Node("table", members, (tuple(values.tolist()), 0.0), *ends, is_integer))


def terms_of(node: Node) -> tuple[list[tuple[float, Node]], float]:
    """A node as weighted terms and a constant."""
    if node.op == "linear":
        return list(zip(node.data[0], node.args, strict=True)), node.data[1]
    return ([], node.lower) if node.is_constant else ([(1.0, node)], 0.0)


def linear(terms: Iterable[tuple[float, Node]], offset: float = 0.0, eps: float = EPS) -> Node:
    """`eps` is the precision of the weights."""
    weights: dict[Node, float] = {}
    for factor, node in terms:
        inner, shift = (
            terms_of(node) if len(node.args) <= _LONGEST_MERGED_SUM else ([(1.0, node)], 0.0)
        )
        offset += factor * shift
        for weight, term in inner:
            total = weights.get(term, 0.0) + factor * weight
            # What is left of 0.1 x + 0.2 x - 0.3 x must not be scaled up into a constraint.
            is_residue = abs(total) <= eps * abs(factor * weight) and total % _FINEST_SPACING
            weights[term] = 0.0 if is_residue else total
    args = sorted((term for term in weights if weights[term]), key=lambda term: term.number)
    if not args:
        return constant(offset)
    if len(args) == 1 and weights[args[0]] == 1 and offset == 0:
        return args[0]
    lower = upper = offset = float(offset)
    integer = offset.is_integer()
    for term in args:
        weight = weights[term]
        lower += weight * (term.lower if weight > 0 else term.upper)
        upper += weight * (term.upper if weight > 0 else term.lower)
        integer = integer and term.integer and weight.is_integer()
    return make("linear", args, (tuple(map(weights.get, args)), offset), lower, upper, integer)


def _factored(node: Node) -> tuple[float, Node]:
    if node.op == "linear" and len(node.args) == 1 and node.data[1] == 0:
        return node.data[0][0], node.args[0]
    return 1.0, node


def product(a: Node, b: Node) -> Node:
    if a.is_constant or b.is_constant:
        return linear([(a.lower, b) if a.is_constant else (b.lower, a)])
    (first, a), (second, b) = _factored(a), _factored(b)
    if a is b:
        return linear([(first * second, power(a, 2))])
    corners = [p * q if p and q else 0.0 for p in (a.lower, a.upper) for q in (b.lower, b.upper)]
    both = make(
        "product", _ordered(a, b), None, min(corners), max(corners), a.integer and b.integer
    )
    return linear([(first * second, both)])


def _monotone(op: str, a: Node, data: Any, ends: Sequence[float], integer: bool = False) -> Node:
    """A function whose least and greatest values are among those at `ends`."""
    with np.errstate(all="ignore"):
        values = OPERATIONS[op](data, np.array(ends, float))
    return make(op, (a,), data, values.min(), values.max(), integer)


def power(a: Node, exponent: float) -> Node:
    """The caller keeps `a` from 0 if the exponent is negative, and from below 0 if fractional."""
    exponent = float(exponent)
    if exponent in (0, 1):
        return a if exponent else TRUE
    if a.op == "exp":
        return exp(a.args[0] * exponent)
    lower = a.lower if exponent.is_integer() else max(a.lower, 0.0)
    nearest = spacing(a) if exponent < 0 else 0.0  # to 0, that `a` comes
    ends = [lower or nearest, a.upper or -nearest] + [-nearest, nearest] * (lower < 0 < a.upper)
    return _monotone("power", a, exponent, ends, a.integer and exponent > 0 and not exponent % 1)


def exp(a: Node) -> Node:
    return _monotone("exp", a, None, (a.lower, a.upper))


def log(a: Node) -> Node:
    """The caller keeps `a` above 0."""
    factor, rest = _factored(a)
    if rest.op == "exp" and factor > 0:
        return rest.args[0] + math.log(factor)
    return _monotone("log", a, None, (max(a.lower, 0.0), a.upper))


def _wave(op: str, a: Node, crest: float) -> Node:
    if a.magnitude > _LARGEST_ANGLE:
        a = make("phase", (a,), None, -math.pi, math.pi)
    if not a.upper - a.lower < 2 * math.pi:
        return make(op, (a,), None, -1, 1)
    extremes = range(
        math.ceil((a.lower - crest) / math.pi), 1 + math.floor((a.upper - crest) / math.pi)
    )
    return _monotone(op, a, None, [a.lower, a.upper, *(crest + math.pi * k for k in extremes)])


def sin(a: Node) -> Node:
    return _wave("sin", a, math.pi / 2)


def cos(a: Node) -> Node:
    return _wave("cos", a, 0.0)


def logistic(a: Node) -> Node:
    return _monotone("logistic", a, None, (a.lower, a.upper))


def asin(a: Node) -> Node:
    """The caller keeps `a` within ±1."""
    return _monotone("asin", a, None, (max(a.lower, -1), min(a.upper, 1)))


def atan2(y: Node, x: Node) -> Node:
    if x.lower > 0 or y.lower > 0 or y.upper < 0:
        corners = [math.atan2(p, q) for p in (y.lower, y.upper) for q in (x.lower, x.upper)]
        return make("atan2", (y, x), None, min(corners), max(corners))
    return make("atan2", (y, x), None, -math.pi, math.pi)


def turns(angle: Node) -> Node:
    return floor(angle * (1 / math.tau) + 0.5)


def absolute(a: Node) -> Node:
    if a.lower >= 0 or a.upper <= 0:
        return a if a.lower >= 0 else -a
    return make("abs", (a,), None, 0, a.magnitude, a.integer)


def floor(a: Node) -> Node:
    terms, offset = terms_of(a)
    if all(term.integer and weight.is_integer() for weight, term in terms):
        return linear(terms, math.floor(offset))
    return _monotone("floor", a, None, (a.lower, a.upper), True)


def maximum(a: Node, b: Node) -> Node:
    lead = a - b
    if lead.lower >= 0 or a.lower >= b.upper:
        return a
    if lead.upper <= 0 or b.lower >= a.upper:
        return b
    ends = max(a.lower, b.lower), max(a.upper, b.upper)
    return make("max", _ordered(a, b), None, *ends, a.integer and b.integer)


def nonnegative(a: Node) -> Node:
    return make("nonnegative", (a,), None, a.lower >= 0, a.upper >= 0, True)


def zero(a: Node) -> Node:
    if a.lower > 0 or a.upper < 0 or a.is_constant:
        return constant(a is FALSE)
    terms, offset = terms_of(a)
    weight, index = terms[0] if len(terms) == 1 else (0.0, a)
    if index.op == "variable" and spacing(a) and index.upper - index.lower < _LONGEST_ONE_HOT:
        # A sum of `where(i == k, ...)` over all k then comes to one table.
        return lookup(index, weight * np.arange(index.lower, index.upper + 1) == -offset)
    if a.lower == 0 or a.upper == 0:
        return nonnegative(-a if a.lower == 0 else a)
    if gap := spacing(a):
        return nonnegative(a) & ~nonnegative(a - gap)
    return make("zero", (a if terms[0][0] > 0 else -a,), None, 0, 1, True)


def widened(lower: float, upper: float, share: float) -> tuple[float, float]:
    factors = 1 - share, 1 + share
    return min(lower * factor for factor in factors), max(upper * factor for factor in factors)


def rounded(
    a: Node, relative: float, absolute: float, path: int, limits: tuple[float, float]
) -> Node:
    """A number within `relative` · |a| + `absolute` of `a`, and within limits. SCIP may choose it.

    It stands for a float that the model has computed. `path` tells different floats apart.
    """
    terms, offset = terms_of(a)
    if (terms[0][0] if terms else offset) < 0:
        return -rounded(-a, relative, absolute, path, (-limits[1], -limits[0]))
    lower, upper = widened(a.lower, a.upper, relative)
    ends = max(lower - absolute, limits[0]), min(upper + absolute, limits[1])
    return added(Node("rounded", (a,), (relative, absolute, path, ends), *ends, False))


def either(a: Node) -> Node:
    """A truth value that SCIP may choose, since `a` leaves it open: the sign of a zero."""
    return added(Node("either", (a,), None, 0.0, 1.0, True))


def spacing(a: Node) -> float:
    """A power of two, at most 1, of which `a` is always a multiple; or 0 if none is known."""
    terms, offset = terms_of(a)
    if a.op == "table":
        terms = list(zip(a.data[0], a.args, strict=True))
    if not all(term.integer for _, term in terms):
        return 0.0
    finest = 1 / max(number.as_integer_ratio()[1] for number in (offset, *(w for w, _ in terms)))
    return finest if finest >= _FINEST_SPACING else 0.0


def is_truth(a: Node) -> bool:
    return a.integer and a.lower >= 0 and a.upper <= 1


def negated(condition: Node) -> Node | None:
    """The truth value of which this one is the negation, if it is one."""
    return condition.args[0] if condition.op == "linear" and condition.data == ((-1,), 1) else None


def select(condition: Node, a: Node, b: Node) -> Node:
    """`a` where the condition holds, and `b` elsewhere."""
    if condition.is_constant or a is b:
        return a if condition.lower else b
    if opposite := negated(condition):
        return select(opposite, b, a)
    if is_truth(a) and is_truth(b):
        if a is TRUE or b is TRUE:
            return condition | b if a is TRUE else ~condition | a
        return (condition & a) | (~condition & b)
    lead = a - b
    # Beside a much larger number, SCIP would lose the smaller one in this sum.
    is_modest = lead.magnitude <= 1e6 * max(min(a.magnitude, b.magnitude), 1)
    if lead.is_constant and is_modest and _is_exact_lead(a, b, lead.lower):
        return b + condition * lead
    (a_lower, a_upper), (b_lower, b_upper) = _given(condition, a, 1), _given(condition, b, -1)
    ends = min(a_lower, b_lower), max(a_upper, b_upper)
    return make("select", (condition, a, b), None, *ends, a.integer and b.integer)


def _is_exact_lead(a: Node, b: Node, lead: float) -> bool:
    (first, offset), (second, other) = terms_of(a), terms_of(b)
    return first == second and math.fsum((offset, -other, -lead)) == 0


def _given(condition: Node, branch: Node, side: int) -> tuple[float, float]:
    """The interval of a branch where it is taken: x is not negative in `where(x > 0, x, 1)`."""
    if condition.op == "nonnegative" and not branch.is_constant:
        slack = condition.args[0] * side
        if (least := branch - slack).is_constant:
            return max(branch.lower, least.lower), branch.upper
        if (most := branch + slack).is_constant:
            return branch.lower, min(branch.upper, most.lower)
    return branch.lower, branch.upper


def ancestors(roots: Iterable[Node]) -> list[Node]:
    """The nodes that these are made of, and themselves, each after its arguments."""
    seen: set[Node] = set()
    waiting = list(roots)
    while waiting:
        if not (node := waiting.pop()).is_constant and node not in seen:
            seen.add(node)
            waiting += node.args
    return sorted(seen, key=lambda node: node.number)
