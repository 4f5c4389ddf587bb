"""The elementary functions, in terms of the few that SCIP has."""

import math

import numpy as np
from scipy.special import expit

from jcde.analysis.certify import extended, graph
from jcde.analysis.certify.extended import (
    NAN,
    ONE,
    ZERO,
    Number,
    above,
    equal,
    extend,
    log,
    number,
    power,
    where,
)
from jcde.analysis.certify.graph import FALSE, Node

_LARGEST_EXPONENT = 12  # in a sigmoid; beyond it, 1 / (1 + exp(a)) nears SCIP's tolerances

exp = extend(graph.exp, np.exp)
sin = extend(graph.sin, np.sin)
cos = extend(graph.cos, np.cos)
absolute = extend(graph.absolute, np.abs)
floor = extend(graph.floor, np.floor)
atan = extend(lambda a: graph.atan2(a, graph.TRUE), np.arctan)
sign = extend(lambda a: graph.nonnegative(a) - graph.nonnegative(-a), np.sign)


def _logistic(a: Node) -> Node:
    if a.magnitude <= _LARGEST_EXPONENT:
        return graph.logistic(a)
    upper_half = graph.power(graph.exp(-graph.absolute(a)) + 1, -1)
    return graph.select(graph.nonnegative(a), upper_half, 1 - upper_half)


def _asin(a: Node) -> Number:
    outside = ~graph.nonnegative(1 - graph.absolute(a))
    return extended.within_domain(graph.asin, a, outside, NAN)


logistic = extend(_logistic, expit)
tanh = extend(lambda a: _logistic(a * 2) * 2 - 1, np.tanh)
asin = extend(_asin, np.arcsin)


def divide(a: Number, b: Number) -> Number:
    """A sigmoid that is written out, a / (c + k exp(t)), is kept from overflowing too."""
    terms, offset = graph.terms_of(b.value)
    if b.nonfinite is FALSE and len(terms) == 1 and offset > 0:
        ((weight, term),) = terms
        if term.op == "exp" and weight > 0 and term.args[0].upper > _LARGEST_EXPONENT:
            return a * Number(_logistic(math.log(offset / weight) - term.args[0]) * (1 / offset))
    return a / b


def sqrt(x: Number) -> Number:
    return power(x, 0.5)


def ceil(x: Number) -> Number:
    return -floor(-x)


def truncate(x: Number) -> Number:
    if x.value.integer:
        return x
    return where(above(ZERO, x), ceil(x), floor(x))


def nearest(x: Number, ties_to_even: bool) -> Number:
    """A continuous argument may go either way at a tie, as at any jump."""
    up = floor(x + 0.5)
    if x.value.op != "table" and not graph.spacing(x.value):
        return up
    is_tie = equal(up, x + 0.5)
    goes_down = _is_odd(up) if ties_to_even else above(ZERO, x)
    return up - Number(is_tie & goes_down)


def _is_odd(x: Number) -> Node:
    return equal(x - floor(x * 0.5) * 2, ONE)


def quotient(a: Number, b: Number) -> Number:
    """a / b, rounded towards 0."""
    if not (a.value.integer and b.value.integer):
        return truncate(a / b)
    # The half keeps the ratio of two integers off the jumps.
    return floor((absolute(a) + 0.5) / absolute(b)) * _side(a) * _side(b)


def _side(x: Number) -> Number:
    return where(above(ZERO, x), -ONE, ONE)


def remainder(a: Number, b: Number) -> Number:
    """With the sign of a."""
    extended.refuse_infinite(b)
    return a - quotient(a, b) * b


def general_power(base: Number, exponent: Number) -> Number:
    if (known := exponent.known) is not None and math.isfinite(known):
        return power(base, known)
    size = exp(exponent * log(absolute(base)))
    if size.nonfinite is not FALSE:  # 0 times an infinite logarithm, or the reverse
        size = where(equal(exponent, ZERO) | equal(absolute(base), ONE), ONE, size)
    if (is_negative := above(ZERO, base)) is FALSE:
        return size
    extended.refuse_infinite(base, exponent)
    signed = where(_is_odd(floor(exponent)), -size, size)
    return where(is_negative, where(equal(floor(exponent), exponent), signed, NAN), size)


def atan2(y: Number, x: Number) -> Number:
    extended.refuse_infinite(y, x)
    return Number(graph.atan2(y.value, x.value), y.nonfinite | x.nonfinite)


def hypot(a: Number, b: Number) -> Number:
    return sqrt(power(a, 2) + power(b, 2))


def _asinh(a: Node) -> Number:
    size = Number(graph.absolute(a))
    return log(size + hypot(size, ONE)) * _side(Number(a))


asinh = extend(_asinh, np.arcsinh)


def acos(x: Number) -> Number:
    return number(math.pi / 2) - asin(x)
