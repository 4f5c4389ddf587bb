"""`batched`: a function of many instances, on all the cores or devices."""

import contextlib
import functools
import math
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jcde.backend.cores import on_threads, thread_count
from jcde.backend.lapack import waits_for_threads
from jcde.backend.tracing import in_transformation, on_cpu
from jcde.engine.memory import memory_bytes
from jcde.engine.progress import live_display
from jcde.evaluation.runtime_errors import model_errors_explained

# On one CPU, so many pieces keep its cores busy to the end. They never depend on the number of
# cores, so no bit does.
_PIECES = 64
_MEMORY_SHARE = 1 / 16  # for one piece on a CPU, where many are under way at once
_DEVICE_MEMORY_SHARE = 1 / 2  # on an accelerator, which also holds the arguments


class _Needs(NamedTuple):
    memory: int  # in bytes
    must_run_alone: bool


# Reading a compiled search takes longer than a small batch does, so each trace is read once.
_needs_by_jaxpr: weakref.WeakKeyDictionary[Any, _Needs] = weakref.WeakKeyDictionary()


def batched(function: Callable, in_axes: Any = 0, *, progress: bool = False) -> Callable:
    """What `jax.jit(jax.vmap(function, in_axes))` gives, spread over the cores or the devices.

    The instances go in pieces that fit the memory. Inside a transformation this is plain `vmap`.

    Args:
        function: Of one instance; usually it calls `solve`.
        in_axes: As for `jax.vmap`.
        progress: Show a progress bar on standard error.

    Examples:
        >>> import jcde, numpy as np
        >>> def nearest(p):
        ...     problem = jcde.Problem(lambda x: (x - p) ** 2, -1, 1)
        ...     return jcde.solve(problem, 0, jcde.GDE(), max_evals=3000).x
        >>> np.round(jcde.batched(nearest)(np.array([0.5, 2.0])), 3).tolist()
        [0.5, 1.0]
    """
    if not callable(function):
        raise TypeError(f"`function` must be a function, got {function!r}")
    mapped = jax.vmap(function, in_axes)
    jitted = jax.jit(mapped)

    @functools.wraps(function)
    @model_errors_explained()
    def call(*arguments: Any, **named: Any) -> Any:
        if in_transformation((arguments, named)):
            return mapped(*arguments, **named)
        structure: Any
        leaves, structure = jax.tree.flatten((arguments, named))
        axes = _axes(in_axes, arguments, named)
        count = _count(leaves, axes)
        if count is None or count < 2:  # JAX names the fault, if there is one
            return jitted(*arguments, **named)

        def piece(first: int, size: int) -> tuple:
            """The last instance is repeated to fill its piece."""
            places = np.minimum(np.arange(first, first + size), count - 1)
            parts = (
                leaf if axis is None else _take(leaf, places, axis)
                for leaf, axis in zip(leaves, axes, strict=True)
            )
            return structure.unflatten(parts)

        return _in_pieces(jitted, piece, count, progress)

    return call


def _axes(in_axes: Any, arguments: tuple, named: dict) -> list[int | None]:
    """The mapped axis of each leaf; none at all if `in_axes` does not fit the arguments."""
    axes: list[int | None] = []
    prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes, 0
    with contextlib.suppress(ValueError):
        jax.tree.map(
            lambda axis, part: axes.extend([axis] * len(jax.tree.leaves(part))),
            prefix,
            (arguments, named),
            is_leaf=lambda node: node is None,
        )
    return axes


def _count(leaves: list[Any], axes: list[int | None]) -> int | None:
    try:
        pairs = zip(leaves, axes, strict=True)
        (count,) = {np.shape(leaf)[axis] for leaf, axis in pairs if axis is not None}
    except (IndexError, ValueError):
        return None
    return count


def _take(leaf: Any, places: np.ndarray, axis: int) -> Any:
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        data = _take(jax.random.key_data(leaf), places, axis % leaf.ndim)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
    return np.take(np.asarray(leaf), places, axis)


def _in_pieces(jitted: Any, piece: Callable[[int, int], tuple], count: int, progress: bool) -> Any:
    default = jax.device_put(np.int32(0)).device
    devices = (
        jax.local_devices(backend=default.platform)
        if jax.default_device.value is None
        else [default]
    )
    # A power of two, so that most other counts compile nothing.
    size = (
        2 ** math.ceil(math.log2(max(count / _PIECES, 1)))
        if on_cpu()
        else math.ceil(count / len(devices))
    )
    room = (
        memory_bytes() / jax.device_count() * (_MEMORY_SHARE if on_cpu() else _DEVICE_MEMORY_SHARE)
    )

    def traced(device: Any) -> Any:
        arguments, named = jax.device_put(piece(0, size), device)
        return jitted.trace(*arguments, **named)

    while (needs := _needs(traced(devices[0]))).memory > room and size > 1:
        size = max(int(size * room / needs.memory), 1)
    firsts = range(0, count, size)
    devices = devices[: len(firsts)]
    programs = [traced(device).lower().compile() for device in devices]

    def run(first: int) -> Any:
        turn = first // size % len(devices)
        arguments, named = jax.device_put(piece(first, size), devices[turn])
        return programs[turn](*arguments, **named)

    threads = 1 if needs.must_run_alone else thread_count() if on_cpu() else len(devices)
    outputs = list(_shown(on_threads(run, firsts, threads), size, count, progress))
    return jax.tree.map(lambda *parts: _joined(parts, count), *outputs)


def _needs(traced: Any) -> _Needs:
    if traced.jaxpr not in _needs_by_jaxpr:
        lowered = traced.lower()
        program = lowered.compile()
        used = program.memory_analysis()
        _needs_by_jaxpr[traced.jaxpr] = _Needs(
            memory=0 if used is None else used.temp_size_in_bytes + used.output_size_in_bytes,
            # The user's own Python, behind a callback, may not be safe on several threads.
            must_run_alone="callback" in lowered.as_text() or waits_for_threads(program),
        )
    return _needs_by_jaxpr[traced.jaxpr]


def _joined(parts: tuple, count: int) -> Any:
    if jax.dtypes.issubdtype(parts[0].dtype, jax.dtypes.prng_key):
        data = _joined(tuple(map(jax.random.key_data, parts)), count)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(parts[0]))
    return jax.device_put(np.concatenate(list(map(np.asarray, parts)))[:count])


def _shown(outputs: Iterator, size: int, count: int, progress: bool) -> Iterator:
    if not progress:
        yield from outputs
        return
    with live_display() as display:
        yield from display.track(
            outputs, math.ceil(count / size), description=f"{count:,} instances"
        )
