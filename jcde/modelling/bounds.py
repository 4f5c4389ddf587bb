"""Reading and checking the bounds of the user's variables."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jcde.backend.tracing import PyTree, array_module, is_traced
from jcde.modelling.labels import Labels, as_dict, in_order, labels_of
from jcde.modelling.layout import Layout, as_arrays, is_scalar, match_structure

NO_BOUND = 1e12  # a range so many times wider than its smallest numbers, or than 1, stands for none
USE_X64 = 'call jax.config.update("jax_enable_x64", True) first, and give float64 bounds'


def is_unbounded(lower: Any, upper: Any) -> Any:
    """Whether a range is too wide to say anything of where the answer lies."""
    xp = array_module((lower, upper))
    least = xp.maximum(xp.maximum(lower, -upper), 1)
    return upper / NO_BOUND - lower / NO_BOUND > least


def precision(bounds: PyTree, black_box: bool) -> np.dtype:
    """The widest float type that the bounds spell out; Python numbers follow JAX's default."""
    if black_box and not is_traced(bounds):
        return np.dtype(np.float64)
    spelled = [
        leaf.dtype
        for leaf in jax.tree.leaves(bounds)
        if hasattr(leaf, "dtype")
        and isinstance(leaf.dtype, np.dtype)  # pandas has dtypes of its own
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not getattr(leaf, "weak_type", False)
    ]
    single = spelled and all(dtype.itemsize <= 4 for dtype in spelled)
    return jax.dtypes.canonicalize_dtype(np.float32 if single else np.float64)


def read_bounds(
    lower: PyTree, upper: PyTree, dtype: np.dtype
) -> tuple[PyTree, PyTree, tuple[Labels, ...]]:
    """Both bounds as trees of arrays of one structure, shape and dtype, and each leaf's labels."""
    if isinstance(lower, dict):
        upper = as_dict(upper)
    elif labels_of(lower):
        upper = in_order(upper, labels_of(lower), "upper") if isinstance(upper, dict) else upper
    given = lower, upper
    lower, upper = as_arrays(lower, "lower", -np.inf), as_arrays(upper, "upper", np.inf)
    if is_scalar(lower):
        lower = match_structure(lower, "lower", upper, "upper")
    upper = match_structure(upper, "upper", lower, "lower")
    structure: Any = jax.tree.structure(lower)
    of_lower, of_upper = (_nodes(structure, bound) for bound in given)
    labels = tuple(labels_of(a) or labels_of(b) for a, b in zip(of_lower, of_upper, strict=True))
    upper = structure.unflatten(
        in_order(node, own, "upper") if labels_of(node) else leaf
        for node, own, leaf in zip(of_upper, labels, jax.tree.leaves(upper), strict=True)
    )

    def spread(bound: Any, other: Any) -> Any:
        if bound.shape and other.shape and bound.shape != other.shape:
            raise ValueError(
                f"`lower` and `upper` must have one shape, got {bound.shape} and {other.shape}"
            )
        with np.errstate(over="ignore"):
            if not is_traced((bound, other)) and np.any(
                (bound != other) & (bound.astype(dtype) == other.astype(dtype))
            ):
                raise ValueError(
                    f"{dtype} is too coarse to tell the bounds {bound} and {other} apart: {USE_X64}"
                )
            bound = bound.astype(dtype)
        return array_module(bound).broadcast_to(bound, bound.shape or other.shape)

    return jax.tree.map(spread, lower, upper), jax.tree.map(spread, upper, lower), labels


def _nodes(structure: Any, bound: PyTree) -> list[Any]:
    """What the user wrote for each leaf. One number stands for them all."""
    try:
        return structure.flatten_up_to(bound)
    except ValueError:
        return [bound] * structure.num_leaves


def check_bounds(layout: Layout, lower: np.ndarray, upper: np.ndarray) -> None:
    """Raise a ValueError that names the first variable with nowhere to be."""
    faults = {
        "must not be NaN or masked: for no bound, write None": np.isnan(lower) | np.isnan(upper),
        "must have lower <= upper: are they swapped?": lower > upper,
        f"must hold a number that is finite in {lower.dtype}": (
            (lower == np.inf) | (upper == -np.inf)
        ),
        "must hold an integer": layout.integer & (np.ceil(lower) > np.floor(upper)),
    }
    _refuse(layout, lower, upper, faults | _too_large(layout, np.maximum(lower, -upper)))


def check_box(layout: Layout, lower: np.ndarray, upper: np.ndarray, searcher: str) -> None:
    """Likewise for a variable whose range cannot be sampled evenly, as the searcher needs."""
    with np.errstate(over="ignore"):
        endless = ~np.isfinite(upper - lower)
    fault = (
        f"must be finite, and so must their difference in {lower.dtype}: {searcher} needs a box "
        "to sample from. Give finite bounds, or use the default algorithm, Auto"
    )
    _refuse(layout, lower, upper, {fault: endless} | _too_large(layout, np.maximum(-lower, upper)))


def _too_large(layout: Layout, size: np.ndarray) -> dict[str, np.ndarray]:
    fault = f"are too large for an integer variable in {size.dtype}: {USE_X64}, or shift it"
    return {fault: layout.integer & (size >= 2 ** np.finfo(size.dtype).nmant)}


def _refuse(
    layout: Layout, lower: np.ndarray, upper: np.ndarray, faults: dict[str, np.ndarray]
) -> None:
    for fault, where in faults.items():
        if where.any():
            i = int(np.argmax(where))
            raise ValueError(
                f"the bounds of {layout.names()[i]}, [{lower[i]:g}, {upper[i]:g}], {fault}"
            )
