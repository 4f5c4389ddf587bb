"""Many runs or instances, in pieces that the cores or the devices take in turn."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jcde.backend.cores import on_threads, thread_count
from jcde.backend.tracing import on_cpu

T = TypeVar("T")

# On one CPU, so many pieces keep its cores busy to the end. A piece is a loop over its items, so
# no bit depends on its size.
_PIECES = 64


@dataclasses.dataclass(frozen=True)
class Schedule:
    """`count` items in pieces of one `size`. The last item is repeated to fill its piece."""

    count: int
    size: int
    devices: Sequence[Any]

    @classmethod
    def of(cls, count: int, devices: Sequence[Any] | None = None) -> "Schedule":
        """By default on all the devices of this process, unless the user has chosen one."""
        if devices is None:
            default = jax.device_put(np.int32(0)).device
            is_chosen = jax.default_device.value is not None
            devices = [default] if is_chosen else jax.local_devices(backend=default.platform)
        # A power of two, so that most other counts compile nothing.
        on_cores = 2 ** math.ceil(math.log2(max(count / _PIECES, 1)))
        return cls(count, on_cores if on_cpu() else math.ceil(count / len(devices)), devices)

    def joined_if_alone(self) -> "Schedule":
        """One thread gains nothing from pieces of one item, and pays for each call."""
        is_alone = self.size == self.threads == len(self.devices) == 1
        return dataclasses.replace(self, size=self.count) if is_alone else self

    @property
    def pieces(self) -> range:
        return range(math.ceil(self.count / self.size))

    @functools.cached_property
    def threads(self) -> int:
        return thread_count() if on_cpu() else len(self.devices)

    def items(self, piece: int) -> np.ndarray:
        return np.minimum(piece * self.size + np.arange(self.size), self.count - 1)

    def device(self, piece: int) -> Any:
        return self.devices[piece % len(self.devices)]

    def map(self, work: Callable[[int], T], pieces: Sequence[int], is_alone: bool) -> Iterator[T]:
        """The work for each of these pieces, in their order."""
        return on_threads(work, pieces, 1 if is_alone else self.threads)

    def taken(self, array: Any, piece: int, axis: int = 0) -> Any:
        items = self.items(piece)
        return in_numpy(lambda whole: np.take(whole, items, axis % array.ndim), array)

    def joined(self, outputs: Sequence[Any]) -> Any:
        """The pieces' trees as one, with a row for each item."""

        def join(*parts: Any) -> Any:
            return in_numpy(lambda *arrays: np.concatenate(arrays)[: self.count], *parts)

        return jax.tree.map(join, *outputs)


def in_numpy(function: Callable, *arrays: Any) -> Any:
    """The function of known arrays, which compiles nothing. It gets a key as its words."""
    dtype = arrays[0].dtype
    if isinstance(dtype, np.dtype):
        return function(*map(np.asarray, arrays))
    words = function(*(np.asarray(jax.random.key_data(array)) for array in arrays))
    return jax.random.wrap_key_data(words, dtype=dtype)
