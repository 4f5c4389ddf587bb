"""Warnings, before any search, that the precision cannot resolve what a problem states."""

import inspect
import warnings
from typing import Any

import numpy as np

from jcde.backend.tracing import PyTree, is_traced
from jcde.modelling.bounds import USE_X64
from jcde.modelling.layout import Layout

_FEWEST_VALUES = 2**16  # in a real variable's range; fewer leave no room for finite differences


def warn_if_too_coarse(
    layout: Layout, lower: PyTree, upper: PyTree, logs: tuple[int, ...], tolerance: Any
) -> None:
    if not is_traced((lower, upper)):
        _check_ranges(layout, layout.flatten(lower), layout.flatten(upper), logs)
    if is_traced(tolerance) or tolerance.dtype != np.float32:
        return
    least, eps = tolerance.min(where=tolerance > 0, initial=1), np.finfo(np.float32).eps
    if least < eps:
        _warn(
            f"float32 can meet an `equality_tol` of {least:g} only by chance, unless the terms of "
            f"the equality are below {least / eps:.1g}: {USE_X64}, or widen the tolerance"
        )


def _check_ranges(
    layout: Layout, lower: np.ndarray, upper: np.ndarray, logs: tuple[int, ...]
) -> None:
    dtype, precision = lower.dtype, np.finfo(lower.dtype)
    is_log = layout.mask_of(logs)
    with np.errstate(all="ignore"):
        ends = np.where(is_log, np.log([lower, upper]), [lower, upper])
        size = np.abs(ends).max(axis=0, where=np.isfinite(ends), initial=0)
        # Near a logarithm of 0, it is the variable itself that is rounded more coarsely.
        values = (ends[1] - ends[0]) / (2 * np.spacing(np.maximum(size, is_log) / 2))
    remedy = USE_X64 if dtype == np.float32 else "use a coarser unit"
    inexact = layout.integer & (size > 2**precision.nmant)
    coarse = ~layout.integer & (lower < upper) & (values < _FEWEST_VALUES)
    if not (inexact | coarse).any():
        return
    i = int(np.argmax(inexact | coarse))
    variable = f"{layout.names()[i]}, [{lower[i]!s}, {upper[i]!s}]"
    if inexact[i]:
        _warn(
            f"{dtype} cannot search every integer beyond {2**precision.nmant:,} in the range of "
            f"{variable}: {remedy}, or narrow the bounds"
        )
    else:
        remedy = f"{USE_X64}, or " * (dtype == np.float32)
        _warn(
            f"{dtype} has only about {values[i]:,.0f} values in the range of {variable}, so the "
            f"answer will be coarse: {remedy}search its offset from the lower bound"
        )


def warn_if_rounded(options: Any, dtype: np.dtype) -> None:
    """For the options of a Choice, if the dtype changes an integer or merges two numbers."""
    if is_traced(options) or options.dtype == bool:
        return
    held = options.astype(dtype)
    is_changed = options.dtype.kind in "iu" and np.any(held != options)
    if dtype == np.float32 and (is_changed or len(np.unique(held)) < len(np.unique(options))):
        _warn(f"float32 cannot hold the options {options.tolist()!r:.200} exactly: {USE_X64}")


def _warn(message: str) -> None:
    """The warning names the user's line, however deep inside jcde the problem was made."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("jcde.", "jax.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
