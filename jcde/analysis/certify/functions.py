"""The elementary functions, in terms of the few that SCIP has."""

import math

import numpy as np
from scipy.special import expit

from jcde.analysis.certify import extended, graph, rounding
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

_LARGEST_LOGIT = 6  # beyond it, SCIP's 1e-9 in z moves log(1 - z) by more than its tolerance
_LARGEST_EXPONENT = 12  # in a sigmoid; beyond it, 1 / (1 + exp(a)) nears SCIP's tolerances

exp = extend(graph.exp, np.exp, rounding.of_exponential)
sin = extend(graph.sin, np.sin, rounding.of_wave)
cos = extend(graph.cos, np.cos, rounding.of_wave)
absolute = extend(graph.absolute, np.abs, rounding.of_choice)
floor = extend(graph.floor, np.floor, rounding.of_choice, Number.as_computed)
atan = extend(lambda a: graph.atan2(a, graph.TRUE), np.arctan, rounding.of_saturating)
sign = extend(
    lambda a: graph.nonnegative(a) - graph.nonnegative(-a),
    np.sign,
    lambda *_: rounding.Rounding(),
    Number.with_computed_sign,
)


def _logistic(a: Node) -> Node:
    if a.magnitude <= _LARGEST_LOGIT:
        return graph.logistic(a)
    if a.magnitude <= _LARGEST_EXPONENT:
        return graph.power(graph.exp(-a) + 1, -1)
    upper_half = graph.power(graph.exp(-graph.absolute(a)) + 1, -1)
    return graph.select(graph.nonnegative(a), upper_half, 1 - upper_half)


def _asin(a: Node) -> Number:
    outside = ~graph.nonnegative(1 - graph.absolute(a))
    return extended.within_domain(graph.asin, a, outside, NAN)


logistic = extend(_logistic, expit, rounding.of_logistic)
tanh = extend(lambda a: _logistic(a * 2) * 2 - 1, np.tanh, rounding.of_saturating)
asin = extend(_asin, np.arcsin, rounding.of_saturating, Number.as_computed)


def divide(a: Number, b: Number) -> Number:
    """A sigmoid that is written out, a / (c + k exp(t)), is kept from overflowing too."""
    terms, offset = graph.terms_of(b.value)
    if b.nonfinite is FALSE and len(terms) == 1 and offset > 0:
        ((weight, term),) = terms
        if term.op == "exp" and weight > 0 and term.args[0].upper > _LARGEST_EXPONENT:
            value = _logistic(math.log(offset / weight) - term.args[0]) * (1 / offset)
            return a * Number(value, rounding=rounding.of_sigmoid(value, b, offset))
    return a / b


def sqrt(x: Number) -> Number:
    return power(x, 0.5)


def ceil(x: Number) -> Number:
    return -floor(-x)


def truncate(x: Number) -> Number:
    if (x := x.as_computed()).value.integer:
        return x
    return where(above(ZERO, x), ceil(x), floor(x))


def nearest(x: Number, ties_to_even: bool) -> Number:
    """Where x + ½ is not exact, its rounding lets a tie go either way, as at any jump."""
    shifted = x + 0.5
    up = floor(shifted)
    if not shifted.rounding.is_exact:
        return up
    is_tie = equal(up, shifted)
    goes_down = _is_odd(up) if ties_to_even else above(ZERO, x)
    return up - Number(is_tie & goes_down)


def _is_odd(x: Number) -> Node:
    return equal(x - floor(x * 0.5) * 2, ONE)


def _side(x: Number) -> Number:
    return where(above(ZERO, x), -ONE, ONE)


def integer_quotient(a: Number, b: Number) -> Number:
    """a / b, rounded towards 0. XLA gives −1 for an integer over 0."""
    # The half keeps the ratio off the jumps.
    size = floor((absolute(a) + 0.5) / extended.maximum(absolute(b), ONE))
    return where(equal(b, ZERO), -ONE, size * _side(a) * _side(b))


def integer_remainder(a: Number, b: Number) -> Number:
    return a - integer_quotient(a, b) * b


def remainder(a: Number, b: Number) -> Number:
    """With the sign of a. It is exact for the floats that it gets, in any precision."""
    extended.refuse_infinite(b)
    a, b = (x.as_computed().with_rounding(rounding.Rounding()) for x in (a, b))
    spacing = min(graph.spacing(a.value), graph.spacing(b.value))
    if spacing and a.nonfinite is b.nonfinite is FALSE:
        return where(equal(b, ZERO), NAN, integer_remainder(a / spacing, b / spacing) * spacing)
    return a - truncate(a / b) * b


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
    y, x = y.with_computed_sign(), x.with_computed_sign()
    value = graph.atan2(y.value, x.value)
    return Number(value, y.nonfinite | x.nonfinite, rounding=rounding.of_saturating(value, y, x))


def hypot(a: Number, b: Number) -> Number:
    return sqrt(power(a, 2) + power(b, 2))


def _asinh(a: Node) -> Number:
    size = Number(graph.absolute(a))
    return log(size + hypot(size, ONE)) * _side(Number(a))


asinh = extend(_asinh, np.arcsinh, rounding.of_saturating)


def acos(x: Number) -> Number:
    return number(math.pi / 2) - asin(x)
