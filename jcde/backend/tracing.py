"""Telling traced values from known ones, and keeping objects out of a trace."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

PyTree = Any


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def in_transformation(tree: PyTree) -> bool:
    """Whether a program called on these values would be traced instead of run."""
    return is_traced(tree) or is_traced(jax.device_put(np.int32(0)))


def array_module(tree: PyTree) -> Any:
    """NumPy for known values, so that they stay known inside `jit` and compile nothing."""
    return jnp if is_traced(tree) else np


def is_array(leaf: Any) -> bool:
    """Whether JAX can trace this leaf of `args`."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | int | float | complex)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def x64_enabled() -> bool:
    return jax.enable_x64.value


def static_field() -> Any:
    """A dataclass field that JAX treats as part of a pytree's structure."""
    return dataclasses.field(metadata={"static": True})


class Static:
    """Holds any object in the static part of a pytree: by value if hashable, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self._key: tuple[type, int, Any]
        try:
            self._key = (type(value), hash(value), value)
        except TypeError:
            self._key = (type(value), id(value), None)

    def __hash__(self) -> int:
        return hash(self._key[:2])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return Static, (self.value,)  # hashes differ from one process to the next
