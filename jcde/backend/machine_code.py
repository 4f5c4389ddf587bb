"""A compiled program as bytes, and back. The bytes run as code: see `cache` for who may write them.

JAX's own format cannot hold a program with callbacks. One whose callbacks are all
`callbacks.answer_buffers` is therefore stored and called *bare*, as XLA's executable alone.
"""

import functools
import pickle
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jaxlib import xla_client

from jcde.backend.callbacks import answer_buffers

_CALL_SITES = 64  # far more places than any of our programs calls out from


@functools.cache
def bare_device() -> Any:
    """The CPU once more, with threads of its own, on which bare programs run.

    A program that waits for an answer holds one of its client's threads. If the answer is computed
    by JAX on the same client, it may need that very thread, and would wait for ever.
    """
    client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
    return client.local_devices()[0]


def to_bare(tree: Any) -> Any:
    device = bare_device()

    def move(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and leaf.sharding.device_set == {device}:
            return leaf
        return jax.device_put(np.asarray(leaf), device)

    return jax.tree.map(move, tree)


def from_bare(tree: Any) -> Any:
    return jax.device_put(jax.tree.map(np.asarray, tree))


def bare(loaded: Any) -> Callable:
    """XLA's executable as a function of leaves that are on the `bare_device`."""

    def call(*leaves: Any) -> list[Any]:
        outputs = loaded.execute_sharded(leaves).disassemble_into_single_device_arrays()
        return [output for (output,) in outputs]

    return call


def pack(compiled: Any, shapes: Any, is_bare: bool) -> bytes:
    loaded = compiled.runtime_executable()
    code = loaded.client.serialize_executable(loaded) if is_bare else serialize(compiled)
    leaves, structure = jax.tree.flatten(shapes)
    return pickle.dumps(
        (is_bare, code, structure, [(leaf.shape, leaf.dtype, leaf.weak_type) for leaf in leaves])
    )


def unpack(payload: bytes) -> tuple[Callable, Any]:
    """The function from leaves to leaves, and the shapes that were packed with it."""
    is_bare, code, structure, types = pickle.loads(payload)
    if b"lapack_" in payload:
        # JAX finds LAPACK's routines while it lowers a call of one, which loading skips.
        jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), "float32"))
    device = bare_device() if is_bare else jax.local_devices(backend="cpu")[0]
    if is_bare:
        devices, callbacks = xla_client.DeviceList((device,)), [answer_buffers] * _CALL_SITES
        flat = bare(device.client.deserialize_executable(code, devices, None, callbacks))
    else:
        flat = deserialize_and_load(code[0], code[1], code[2], device.client, [device])
    return flat, structure.unflatten(
        [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types]
    )
