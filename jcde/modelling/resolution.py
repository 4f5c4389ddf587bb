"""Refusing, before any search, what the precision would ruin."""

import inspect
import warnings
from typing import Any

import numpy as np

from jcde.backend.tracing import PyTree, is_traced
from jcde.modelling.bounds import NO_BOUND, USE_X64
from jcde.modelling.layout import Layout

_FEWEST_VALUES = 2**12  # in a real variable's range
_FEWEST_STEPS = 2**10  # of float32, between the least and the greatest number of an array
# Differences between small numbers are seldom the point. In an array that was rounded before it
# came, they may also be the rounding's own, and equal numbers may have been equal all along.
_LEAST_OFFSET, _LEAST_ROUNDED_OFFSET, _LEAST_MERGED_OFFSET = 16, 2**20, 2**27
_ROUNDING_OF_FLOAT64 = 1e-13


def relative_tolerance(dtype: Any) -> float:
    """The share of its own size by which an equality may be missed, unless the user says."""
    return 1e-6 if dtype == np.float64 else 1e-4


def check_ranges(layout: Layout, lower: PyTree, upper: PyTree, logs: tuple[int, ...]) -> None:
    if is_traced((lower, upper)):
        return
    lower, upper = layout.flatten(lower), layout.flatten(upper)
    dtype, precision, is_log = lower.dtype, np.finfo(lower.dtype), layout.mask_of(logs)
    with np.errstate(all="ignore"):
        ends = np.where(is_log, np.log([lower, upper]), [lower, upper])
        size = np.abs(ends).max(axis=0, where=np.isfinite(ends), initial=0)
        # Near a logarithm of 0, it is the variable itself that is rounded more coarsely.
        values = (ends[1] - ends[0]) / (2 * np.spacing(np.maximum(size, is_log) / 2))
    inexact = layout.integer & (size > 2**precision.nmant) & (size < NO_BOUND)
    coarse = ~layout.integer & (lower < upper) & (values < _FEWEST_VALUES)
    if not (inexact | coarse).any():
        return
    i = int(np.argmax(inexact | coarse))
    variable = f"{layout.names()[i]}, [{lower[i]!s}, {upper[i]!s}]"
    if inexact[i]:
        raise ValueError(
            f"{dtype} cannot search every integer beyond {2**precision.nmant:,} in the range of "
            f"{variable}: {USE_X64}, or narrow the bounds"
        )
    remedy = f"{USE_X64}, or " * (dtype == np.float32)
    raise ValueError(
        f"{dtype} has only about {values[i]:,.0f} values in the range of {variable}: "
        f"{remedy}search its offset from the lower bound"
    )


def check_options(options: Any, dtype: np.dtype) -> None:
    """Those of a Choice, in which the dtype must not change an integer or merge two numbers."""
    if is_traced(options) or options.dtype == bool or dtype != np.float32:
        return
    held = options.astype(dtype)
    is_changed = options.dtype.kind in "iu" and np.any(held != options)
    if is_changed or len(np.unique(held)) < len(np.unique(options)):
        raise ValueError(f"float32 cannot hold the options {options.tolist()!r:.200}: {USE_X64}")


def check_data(arrays: list[Any], where: str, residuals: int = 0) -> None:
    """For the arrays that a model reads, if JAX will hold them in float32.

    Args:
        residuals: How many a fit has. An array of as many equal, huge numbers has been merged.
    """
    for array in arrays:
        if is_traced(array) or not isinstance(getattr(array, "dtype", np.dtype(float)), np.dtype):
            continue
        given = np.asarray(array)
        if given.dtype.kind not in "fi" or given.dtype.itemsize < 4:
            continue
        is_merged = given.size == residuals > 2
        for column in given.T if given.ndim == 2 and len(given) > given.shape[1] else [given]:
            if fault := _fault(column[np.isfinite(column)], is_merged):
                raise ValueError(f"float32 would ruin {where}, {fault}. Or {USE_X64}")


def _fault(numbers: np.ndarray, may_be_merged: bool) -> str | None:
    if not numbers.any():
        return None
    limits, least, most = np.finfo(np.float32), float(numbers.min()), float(numbers.max())
    sizes = np.abs(numbers[numbers != 0].astype(float))
    size, spread = float(sizes.max()), most - least
    if size < float(limits.tiny) or sizes.min() > float(limits.max):
        return f"which holds numbers of size {size:.2g}: change their unit"
    if size > float(limits.max):
        return None
    held, was_rounded = numbers.astype(np.float32), numbers.dtype == np.float32
    if was_rounded:
        is_exact = size <= 2**24 and np.all(held == held.round())
        is_offset = size >= (_LEAST_ROUNDED_OFFSET if spread else _LEAST_MERGED_OFFSET)
        is_offset &= bool(spread) or may_be_merged
    else:
        is_exact = np.all(held == numbers)
        is_offset = size >= _LEAST_OFFSET and spread > _ROUNDING_OF_FLOAT64 * size
    if is_exact or not is_offset or spread >= _FEWEST_STEPS * np.spacing(np.float32(size)):
        return None
    return (
        f"whose numbers near {size:.7g} differ only in their last digits: subtract a common "
        "offset first, in NumPy"
    )


def warn_of_tolerance(tolerance: Any) -> None:
    if is_traced(tolerance) or tolerance.dtype != np.float32:
        return
    least, eps = tolerance.min(where=tolerance > 0, initial=1), np.finfo(np.float32).eps
    if least >= eps:
        return
    # The warning names the user's line, however deep inside jcde the problem was made.
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("jcde.", "jax.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(
        f"float32 can meet an `equality_tol` of {least:g} only by chance, unless the terms of the "
        f"equality are below {least / eps:.1g}: {USE_X64}, or leave the tolerance out",
        stacklevel=level,
    )
