"""The caller's JAX settings, for threads and worker processes, which start without them."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax

# Those that change what a function computes, or whether it raises.
_NAMES = [
    name
    for name in """enable_x64 default_matmul_precision default_prng_impl threefry_partitionable
    legacy_prng_key numpy_dtype_promotion numpy_rank_promotion debug_nans debug_infs
    default_device disable_jit""".split()
    if hasattr(jax, name)
]


def _value(name: str) -> Any:
    return getattr(jax.config, f"jax_{name}")


@dataclasses.dataclass(frozen=True)
class Settings:
    """Those of the thread that makes this object."""

    values: dict[str, Any] = dataclasses.field(
        default_factory=lambda: {name: _value(name) for name in _NAMES}
    )

    def applied(self) -> contextlib.ExitStack:
        """Puts them in force in this thread, until the stack is closed."""
        stack = contextlib.ExitStack()
        for name, value in self.values.items():
            if _value(name) != value:
                stack.enter_context(getattr(jax, name)(value))
        return stack

    def __reduce__(self) -> tuple[type, tuple]:
        # A device belongs to its process.
        return Settings, ({k: v for k, v in self.values.items() if k != "default_device"},)

    def reduced(self, make: Callable, *arguments: Any) -> tuple[Callable, tuple]:
        """What `__reduce__` returns for an object that must be unpickled under these settings.

        Without them, its float64 JAX arrays would arrive in float32.
        """
        return _finish, (_Begin(self), make, arguments)


@dataclasses.dataclass(frozen=True)
class _Begin:
    """Applies the settings as it is unpickled, and so before all that follows it."""

    settings: Settings

    def __reduce__(self) -> tuple[Callable, tuple]:
        return Settings.applied, (self.settings,)


def _finish(applied: contextlib.ExitStack, make: Callable, arguments: tuple) -> Any:
    with applied:
        return make(*arguments)
