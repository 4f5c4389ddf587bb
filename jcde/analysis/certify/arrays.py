"""The arrays of the interpreter: known ones hold numbers, and symbolic ones hold `Number`s."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jcde.analysis.certify.extended import number
from jcde.analysis.certify.rounding import eps_of


def is_symbolic(array: Any) -> bool:
    return isinstance(array, np.ndarray) and array.dtype == object


def elementwise(function: Callable, *arrays: Any) -> np.ndarray:
    with np.errstate(all="ignore"):  # NumPy would report what Python's own floats met
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def symbolic(array: Any) -> np.ndarray:
    if is_symbolic(array):
        return array
    eps = eps_of(np.asarray(array).dtype)
    return elementwise(lambda value: number(value, eps), np.asarray(array, float))


def with_precision(array: np.ndarray, eps: float) -> np.ndarray:
    """The same numbers in floats of this precision, in which the next operation will round."""
    if all(x.rounding.eps == eps for x in array.flat):
        return array
    return elementwise(lambda x: x.with_rounding(x.rounding._replace(eps=eps)), array)


def known_if_constant(array: Any, dtype: np.dtype) -> Any:
    if not is_symbolic(array) or any(entry.known is None for entry in array.flat):
        return array
    return np.array([entry.known for entry in array.flat]).reshape(array.shape).astype(dtype)
