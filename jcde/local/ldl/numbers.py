"""The numbers of a factorisation. Without pivoting it loses half their digits.

Float32 cannot spare those, so there each number is the sum of two floats (Dekker, 1971).
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Number = Any  # an array of float64, or a `Pair`

_UPPER_HALF = np.uint32(0xFFFFF000)


def _halves(number: Array) -> tuple[Array, Array]:
    """Their products are exact. A mask, unlike arithmetic, is safe from a fused multiply-add."""
    bits = lax.bitcast_convert_type(number, np.uint32)
    upper = lax.bitcast_convert_type(bits & _UPPER_HALF, np.float32)
    return upper, number - upper


def _summed(a: Array, b: Array, small: Array) -> "Pair":
    total = a + b
    of_b = total - a
    rest = (a - (total - of_b)) + (b - of_b) + small
    high = total + rest
    return Pair(high, rest - (high - total))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pair:
    high: Array
    low: Array

    def __add__(self, other: "Pair") -> "Pair":
        return _summed(self.high, other.high, self.low + other.low)

    def __sub__(self, other: "Pair") -> "Pair":
        return _summed(self.high, -other.high, self.low - other.low)

    def __mul__(self, other: "Pair") -> "Pair":
        (a, b), (c, d) = _halves(self.high), _halves(other.high)
        product = lax.optimization_barrier(self.high * other.high)
        lost = ((a * c - product) + a * d + b * c) + b * d
        return Pair(product, lost + (self.high * other.low + self.low * other.high))

    def __truediv__(self, other: "Pair") -> "Pair":
        first = self.high / other.high
        rest = (self - other * Pair(first, jnp.zeros_like(first))).high / other.high
        return _summed(first, rest, jnp.zeros_like(first))


def widened(array: Array) -> Number:
    return Pair(array, jnp.zeros_like(array)) if array.dtype == np.float32 else array


def rounded(number: Number) -> Array:
    return number.high if isinstance(number, Pair) else number


def resolution(dtype: Any) -> float:
    """The relative rounding error of the numbers that stand for this dtype."""
    return float(np.finfo(dtype).eps) ** (2 if dtype == np.float32 else 1)
