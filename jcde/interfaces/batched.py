"""`batched`: a function of many instances, on all the cores or devices."""

import contextlib
import dataclasses
import functools
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jcde.backend.lapack import waits_for_threads
from jcde.backend.tracing import in_transformation, on_cpu
from jcde.model.runtime_errors import model_errors_explained
from jcde.run.memory import memory_bytes
from jcde.run.progress import live_display
from jcde.run.scheduler import Schedule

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

        def piece(schedule: Schedule, number: int) -> tuple:
            parts = (
                leaf if axis is None else schedule.taken(leaf, number, axis)
                for leaf, axis in zip(leaves, axes, strict=True)
            )
            return jax.device_put(structure.unflatten(parts), schedule.device(number))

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


def _in_pieces(jitted: Any, piece: Callable, count: int, progress: bool) -> Any:
    schedule, share = Schedule.of(count), _MEMORY_SHARE if on_cpu() else _DEVICE_MEMORY_SHARE
    room = memory_bytes() / jax.device_count() * share

    def traced(number: int) -> Any:
        arguments, named = piece(schedule, number)
        return jitted.trace(*arguments, **named)

    while (needs := _needs(traced(0))).memory > room and schedule.size > 1:
        size = max(int(schedule.size * room / needs.memory), 1)
        schedule = dataclasses.replace(schedule, size=size)
    programs = [traced(k).lower().compile() for k in schedule.pieces[: len(schedule.devices)]]

    def run(number: int) -> Any:
        arguments, named = piece(schedule, number)
        return programs[number % len(programs)](*arguments, **named)

    outputs = schedule.map(run, schedule.pieces, needs.must_run_alone)
    return jax.device_put(schedule.joined(list(_shown(outputs, schedule, progress))))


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


def _shown(outputs: Iterator, schedule: Schedule, progress: bool) -> Iterator:
    if not progress:
        yield from outputs
        return
    with live_display() as display:
        description = f"{schedule.count:,} instances"
        yield from display.track(outputs, len(schedule.pieces), description=description)
