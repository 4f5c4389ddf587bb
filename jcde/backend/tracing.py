"""Telling traced values from known ones, and keeping objects out of a trace."""

import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

PyTree = Any

# What a trace is for, if not for XLA on the default device. JAX's caches tell these apart.
_target = jax.make_user_context(None)
with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def in_transformation(tree: PyTree) -> bool:
    """Whether a program called on these values would be traced instead of run."""
    if is_traced(tree):
        return True
    return get_opaque_trace_state() != _NO_TRACE and is_traced(jax.device_put(np.int32(0)))


def without_tangents(tree: PyTree) -> PyTree:
    """The same values, known if they were traced for their derivatives alone."""

    def plain(leaf: Any) -> Any:
        known = leaf.to_concrete_value() if is_traced(leaf) else leaf
        return jax.lax.stop_gradient(leaf) if known is None else known

    return jax.tree.map(plain, tree)


def array_module(tree: PyTree) -> Any:
    """NumPy for known values, so that they stay known inside `jit` and compile nothing."""
    return jnp if is_traced(tree) else np


def is_array(leaf: Any) -> bool:
    """Whether JAX can trace this leaf of `args`."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | int | float | complex)


def on_cpu() -> bool:
    """Whether what is traced now is meant for a CPU: by the mesh, or the default device."""
    if _target.value is not None:
        return _target.value == "generator"
    meshed = jax.sharding.get_abstract_mesh().abstract_device
    if meshed is not None:
        return meshed.device_kind == "cpu"
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def accelerator_path() -> contextlib.AbstractContextManager:
    """Within this, a CPU runs the code that a GPU or a TPU would."""
    return _target("accelerator")


def for_the_generator() -> contextlib.AbstractContextManager:
    """Within this, what is traced is for `native`, and so for a CPU whatever the device is."""
    return _target("generator")


def is_for_the_generator() -> bool:
    return _target.value == "generator"


def for_xla_on_a_cpu() -> bool:
    return _target.value is None and on_cpu()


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
