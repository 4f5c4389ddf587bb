"""The arrays of the interpreter: known ones hold numbers, and symbolic ones hold `Number`s."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jcde.analysis.certify.extended import number


def is_symbolic(array: Any) -> bool:
    return isinstance(array, np.ndarray) and array.dtype == object


def elementwise(function: Callable, *arrays: Any) -> np.ndarray:
    with np.errstate(all="ignore"):  # NumPy would report what Python's own floats met
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def symbolic(array: Any) -> np.ndarray:
    return array if is_symbolic(array) else elementwise(number, np.asarray(array, float))


def known_if_constant(array: Any, dtype: np.dtype) -> Any:
    if not is_symbolic(array) or any(entry.known is None for entry in array.flat):
        return array
    return np.array([entry.known for entry in array.flat]).reshape(array.shape).astype(dtype)
