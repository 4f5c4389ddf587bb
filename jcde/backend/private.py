"""The private and experimental parts of JAX that jcde uses. Each is None where JAX lacks it.

They only make jcde faster or more convenient, so every use has a fallback.
"""

import importlib
from typing import Any

PARTS = {
    "set_xla_metadata": "jax.experimental.xla_metadata",  # marks a call as one CPU kernel
    "serialize": "jax.experimental.serialize_executable",  # keeps compiled programs on disk
    "deserialize_and_load": "jax.experimental.serialize_executable",
    "define_prng_impl": "jax.extend.random",  # cheap random numbers
    "backends_are_initialized": "jax._src.xla_bridge",  # tells a fork that would hang
    "_check_vma": "jax._src.config",  # lets a solve run under shard_map's check of types
}


def part(name: str) -> Any:
    try:
        return getattr(importlib.import_module(PARTS[name]), name, None)
    except ImportError:
        return None
