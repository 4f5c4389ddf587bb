"""How far a float that the model computes may be from its node, which is exact arithmetic.

The bounds hold in the whole box. They allow for what XLA may do to a formula: add in any order,
fuse a product with a sum, merge constants, and multiply by a reciprocal in place of a division.
They also cover the rounding of the graph's own weights and intervals.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jcde.analysis.certify import graph
from jcde.analysis.certify.graph import EPS, Node

_FUNCTION_ERROR = 8  # of an elementary function, in units of eps
_LARGEST_EXPONENT = 750  # beyond it, an exponential is 0 or infinite
_LARGEST_RELATIVE = 0.25  # up to which the first-order bounds hold, with their margins
_SINGLE = np.finfo(np.float32)


class Rounding(NamedTuple):
    """The model's float is within `relative` · |node| + `absolute` of the node.

    Attributes:
        eps: That of the float's type. Integers and booleans have the graph's own.
        path: A hash of the operations that gave the float. Two ways to one node may round apart.
        limits: What the float keeps to however large its error is, as after `clip`.
    """

    eps: float = EPS
    relative: float = 0.0
    absolute: float = 0.0
    path: int = 0
    limits: tuple[float, float] = -math.inf, math.inf

    @property
    def is_exact(self) -> bool:
        return not (self.relative or self.absolute)

    def __neg__(self) -> "Rounding":
        return self._replace(limits=(-self.limits[1], -self.limits[0]))


class Float(Protocol):
    value: Node
    rounding: Rounding


def eps_of(dtype: np.dtype) -> float:
    return float(np.finfo(dtype).eps) if dtype.kind == "f" else EPS


def coarsest(operands: Iterable[Float]) -> float:
    return max((x.rounding.eps for x in operands), default=EPS)


def _path(x: Float) -> int:
    """It ignores signs, so that a - b and b - a have the same."""
    terms, offset = graph.terms_of(x.value)
    return x.rounding.path or hash((abs(offset), *(term.number for _, term in terms)))


def _inexact(
    operation: str, value: Node, operands: Sequence[Float], relative: float, absolute: float
) -> Rounding:
    eps, paths = coarsest(operands), [*map(_path, operands)]
    tiny = float(_SINGLE.tiny if eps > EPS else np.finfo(float).tiny)
    if 0 < value.least < tiny:  # the float may underflow to 0
        absolute += tiny
    if not (relative <= _LARGEST_RELATIVE and absolute >= 0):  # or one of them is NaN
        relative, absolute = 0.0, math.inf
    if value is graph.FALSE and not absolute:
        return Rounding(eps)
    path = hash((operation, *(sorted(paths) if len(paths) == 2 else paths)))
    return Rounding(eps, relative, absolute, path)


def _times(error: float, size: float) -> float:
    return error * size if error and size else 0.0


def _fits(value: Node, operands: Sequence[Float], size: float) -> bool:
    """Whether these are exact multiples of a power of two, and so few of it that none rounds."""
    if not all(x.rounding.is_exact for x in operands):
        return False
    spacing = min(map(graph.spacing, (value, *(x.value for x in operands))))
    return spacing > 0 and size * coarsest(operands) <= 2 * spacing


def _cancellation(terms: Sequence[tuple[float, Node]]) -> float:
    """The most by which the sum of the terms' sizes can exceed the size of their sum."""
    ends = [sorted((weight * term.lower, weight * term.upper)) for weight, term in terms]
    positive, negative = sum(max(b, 0) for _, b in ends), sum(max(-a, 0) for a, _ in ends)
    return 2 * min(positive, negative, sum(sorted(max(-a, b) for a, b in ends)[:-1]))


def _parts(node: Node) -> list[tuple[float, Node]]:
    terms, offset = graph.terms_of(node)
    return terms + [(offset, graph.TRUE)] * (offset != 0)


def as_relative(x: Float) -> Rounding:
    """The same bound without an absolute part, if the node keeps so far from 0 that it is small."""
    eps, relative, absolute = x.rounding[:3]
    if 0 < absolute <= max(64 * eps, 1e-9) * x.value.least:
        return x.rounding._replace(relative=relative + absolute / x.value.least, absolute=0.0)
    return x.rounding


def of_sum(value: Node, terms: Sequence[Float]) -> Rounding:
    eps = coarsest(terms)
    terms = [x for x in terms if not (x.value is graph.FALSE and x.rounding.is_exact)]
    if len(terms) == 1:
        return terms[0].rounding._replace(eps=eps)
    is_own_negative = value is graph.FALSE and len(terms) == 2 and len({*map(_path, terms)}) == 1
    if is_own_negative or _fits(value, terms, sum(x.value.magnitude for x in terms)):
        return Rounding(eps)
    inherited = max(x.rounding.relative for x in terms) + (len(terms) - 2) * eps
    absolute = sum(x.rounding.absolute for x in terms)
    absolute += _times(inherited, _cancellation([(1.0, x.value) for x in terms]))
    if len(parts := [part for x in terms for part in _parts(x.value)]) > 2:
        absolute += eps * _cancellation(parts)  # (x - a) - b may become x - (a + b)
    return _inexact("sum", value, terms, inherited + eps, absolute)


def of_product(value: Node, a: Float, b: Float) -> Rounding:
    eps = coarsest((a, b))
    for factor, x in ((a, b), (b, a)):
        size = factor.value.magnitude
        is_power_of_two = factor.value.is_constant and math.frexp(size)[0] in (0, 0.5)
        if factor.rounding.is_exact and (is_power_of_two or graph.is_truth(factor.value)):
            if x.rounding.is_exact:
                return Rounding(eps)
            absolute = _times(x.rounding.absolute, size)
            return _inexact("product", value, (a, b), x.rounding.relative, absolute)
    if _fits(value, (a, b), value.magnitude):
        return Rounding(eps)
    first, second = as_relative(a), as_relative(b)
    absolute = _times(first.absolute, (1 + second.relative) * b.value.magnitude + second.absolute)
    absolute += _times(second.absolute, (1 + first.relative) * a.value.magnitude)
    absolute += EPS * _cancellation(_parts(value))  # the graph multiplies a sum out
    relative = (1 + first.relative) * (1 + second.relative) - 1 + eps
    return _inexact("product", value, (a, b), relative, absolute)


def of_power(value: Node, x: Float, exponent: float) -> Rounding:
    """Unless the exponent is a positive integer, an absolute error of x is 0 or infinite."""
    eps, relative, absolute = as_relative(x)[:3]
    is_reciprocal = exponent == -1 and x.value.is_constant and math.frexp(value.magnitude)[0] == 0.5
    if (is_reciprocal and x.rounding.is_exact) or (
        exponent > 0 and exponent % 1 == 0 and _fits(value, (x,), value.magnitude)
    ):
        return Rounding(eps)
    with np.errstate(all="ignore"):
        size = np.float64((1 + relative) * x.value.magnitude + absolute)
        absolute = absolute and float(absolute * exponent * size ** (exponent - 1))
    own = abs(exponent) if exponent % 1 == 0 or exponent == 0.5 else _FUNCTION_ERROR
    relative = math.expm1(min(abs(exponent) * relative / (1 - relative), 1)) + max(own, 1) * eps
    return _inexact(f"power {exponent}", value, (x,), relative, absolute)


def of_exponential(value: Node, x: Float) -> Rounding:
    eps, relative, absolute = x.rounding[:3]
    shift = (relative + eps) * min(x.value.magnitude, _LARGEST_EXPONENT) + absolute
    return _inexact("exp", value, (x,), math.expm1(min(shift, 1)) + _FUNCTION_ERROR * eps, 0.0)


def of_logistic(value: Node, x: Float) -> Rounding:
    """The graph takes its lower half from 1, which leaves an absolute error."""
    error = of_exponential(value, x)
    return error._replace(absolute=error.absolute + 2 * EPS)


def of_sigmoid(value: Node, divisor: Float, least: float) -> Rounding:
    """Of the reciprocal of a sum of an exponential and a positive constant, `least`."""
    eps, relative, absolute = divisor.rounding[:3]
    share = 2 * (relative + absolute / least) + eps + _LARGEST_EXPONENT * EPS
    return _inexact("sigmoid", value, (divisor,), share, 4 * EPS / least)


def of_logarithm(value: Node, x: Float) -> Rounding:
    """An absolute error of x is 0 or infinite. An inexact x may be a product, which is split."""
    eps, relative, absolute = x.rounding[:3]
    absolute += relative and 2 * relative + 2 * _LARGEST_EXPONENT * EPS
    return _inexact("log", value, (x,), _FUNCTION_ERROR * eps, absolute)


def of_wave(value: Node, x: Float) -> Rounding:
    eps, relative, absolute = x.rounding[:3]
    shift = (relative + eps) * x.value.magnitude + absolute + _FUNCTION_ERROR * EPS
    return _inexact("wave", value, (x,), _FUNCTION_ERROR * eps, min(shift, 2))


def of_saturating(value: Node, *operands: Float) -> Rounding:
    """Of a function whose slope is at most 1, and at most 1 / |x|."""
    shift = sum(2 * x.rounding.relative + x.rounding.absolute for x in operands)
    own = _FUNCTION_ERROR * coarsest(operands)
    return _inexact("saturating", value, operands, own, shift + _FUNCTION_ERROR * EPS)


def of_choice(value: Node, *operands: Float) -> Rounding:
    """Of a value that is one of the operands, or its negative."""
    if all(x.rounding.is_exact for x in operands):
        return Rounding(coarsest(operands))
    relative = max(x.rounding.relative for x in operands)
    absolute = max(x.rounding.absolute for x in operands)
    return _inexact("choice", value, operands, relative, absolute)


def of_maximum(value: Node, a: Float, b: Float) -> Rounding:
    lower, upper = map(max, _limits(a), _limits(b))
    return of_choice(value, a, b)._replace(limits=(lower, upper))


def _limits(x: Float) -> tuple[float, float]:
    return (x.value.lower, x.value.upper) if x.rounding.is_exact else x.rounding.limits


def of_conversion(x: Float, eps: float, is_integer: bool) -> Rounding:
    """Of a float or an integer that becomes a float of this precision."""
    is_held = x.value.magnitude * eps <= 2 if is_integer else eps <= x.rounding.eps
    if is_held:
        return x.rounding._replace(eps=eps)
    converted = _inexact(
        "conversion", x.value, (x,), x.rounding.relative + eps, x.rounding.absolute
    )
    return converted._replace(eps=eps)


def of_solution(value: Node, entries: Sequence[Float], condition: float, size: float) -> Rounding:
    """Of an unknown of a linear system with these entries, whose solution has at most this size."""
    scale = max(x.value.least for x in entries)
    errors = [
        x.rounding.relative + (x.rounding.absolute and x.rounding.absolute / (scale or EPS))
        for x in entries
    ]
    share = len(entries) * condition * (max(errors) + coarsest(entries))
    return _inexact("solution", value, entries, 0.0, _times(share, size))
