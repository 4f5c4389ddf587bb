"""`batched`: a function of many instances, on all the cores or devices."""

import contextlib
import dataclasses
import functools
import inspect
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jcde.backend.compiling import waiting
from jcde.backend.lapack import waits_for_threads
from jcde.backend.tracing import Static, in_transformation, is_array, on_cpu
from jcde.model.runtime_errors import model_errors_explained
from jcde.run.memory import memory_bytes
from jcde.run.progress import live_display
from jcde.run.scheduler import Schedule

_MEMORY_SHARE = 1 / 16  # for one piece on a CPU, where many are under way at once
_DEVICE_MEMORY_SHARE = 1 / 2  # on an accelerator, which also holds the arguments


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Rest:
    """A pytree without its arrays. `others` has None in the place of each."""

    structure: Any
    others: tuple[Static | None, ...]


class _Call(NamedTuple):
    """All of a call but its arrays."""

    rest: _Rest
    axes: tuple[int | None, ...]

    @classmethod
    def of(cls, given: Any, axes: list, is_traceable: Callable) -> tuple["_Call", list[Any]]:
        arrays, rest = _split(given, is_traceable)
        pairs = zip(axes, rest.others, strict=True)
        return cls(rest, tuple(axis for axis, other in pairs if other is None)), arrays


class _Needs(NamedTuple):
    memory: int  # in bytes
    must_run_alone: bool


# Reading a compiled search takes longer than a small batch does, so each trace is read once.
_needs_by_jaxpr: weakref.WeakKeyDictionary[Any, _Needs] = weakref.WeakKeyDictionary()


def batched(function: Callable, in_axes: Any = 0, *, progress: bool = False) -> Callable:
    """What `jax.jit(jax.vmap(function, in_axes))` gives, spread over the cores or the devices.

    The instances go in pieces that fit the memory. Inside a transformation this is plain `vmap`.
    As with `equinox.filter_vmap`, what is not an array is shared by all the instances, in the
    arguments and in the output. So an argument may be a stack of networks.

    Args:
        function: Of one instance; usually it calls `solve`.
        in_axes: As for `jax.vmap`. It may also be a dict by the arguments' names, and an axis may
            be a function from an array to its axis.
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
    mapped = functools.partial(_mapped, function)
    jitted = jax.jit(mapped, static_argnums=0)
    needs_numbers: set[_Call] = set()

    def run(call: _Call, arrays: list[Any]) -> Any:
        if in_transformation(arrays):
            return mapped(call, arrays)
        count = _count(arrays, call.axes)
        if count is None or count < 2:  # JAX names the fault, if there is one
            return jitted(call, arrays)

        def piece(schedule: Schedule, number: int) -> list[Any]:
            parts = [
                array if axis is None else schedule.taken(array, number, axis)
                for array, axis in zip(arrays, call.axes, strict=True)
            ]
            return jax.device_put(parts, schedule.device(number))

        return _in_pieces(functools.partial(jitted.trace, call), piece, count, progress)

    @functools.wraps(function)
    @model_errors_explained()
    def batch(*arguments: Any, **named: Any) -> Any:
        given = arguments, named
        axes = _axes(function, in_axes, *given)
        call, arrays = _Call.of(given, axes, is_array)
        # A Python number is traced, so that another compiles nothing. But it may be a size or a
        # switch, which the function has to know.
        if any(map(_is_number, arrays)):
            if call not in needs_numbers:
                with contextlib.suppress(TypeError, IndexError):
                    return _joined(*run(call, arrays))
            needs_numbers.add(call)
            call, arrays = _Call.of(given, axes, _has_axes)
        return _joined(*run(call, arrays))

    return batch


def _is_number(leaf: Any) -> bool:
    return type(leaf) in (bool, int, float, complex)


def _has_axes(leaf: Any) -> bool:
    return is_array(leaf) and not _is_number(leaf)


def _split(tree: Any, is_traceable: Callable[[Any], bool]) -> tuple[list[Any], _Rest]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if is_traceable(leaf) else Static(leaf) for leaf in leaves)
    return list(filter(is_traceable, leaves)), _Rest(structure, others)


def _joined(arrays: list[Any], rest: _Rest) -> Any:
    supply = iter(arrays)
    return rest.structure.unflatten(next(supply) if o is None else o.value for o in rest.others)


def _mapped(function: Callable, call: _Call, arrays: list[Any]) -> tuple[list[Any], _Rest]:
    def one(*arrays: Any) -> tuple[list[Any], _Rest]:
        arguments, named = _joined(list(arrays), call.rest)
        return _split(function(*arguments, **named), is_array)

    return jax.vmap(one, call.axes)(*arrays)


def _axes(function: Callable, in_axes: Any, arguments: tuple, named: dict) -> list[int | None]:
    """The mapped axis of each leaf. Only arrays have one."""
    prefix: Any = tuple(in_axes) if isinstance(in_axes, list) else in_axes, 0
    if isinstance(in_axes, dict):
        signature = inspect.signature(function)
        if unknown := in_axes.keys() - signature.parameters.keys():
            raise ValueError(f"`in_axes` names {sorted(unknown)}, which `function` does not take")
        names = [*signature.parameters, *[None] * len(arguments)][: len(arguments)]
        prefix = tuple(in_axes.get(n, 0) for n in names), {n: in_axes.get(n, 0) for n in named}
    try:
        specified = jax.tree.broadcast(prefix, (arguments, named), lambda node: node is None)
    except ValueError as error:
        raise ValueError(
            f"`in_axes` must be one axis, or have one for each of the {len(arguments)} positional "
            f"argument(s), or for their parts; got {in_axes!r}"
        ) from error
    structure: Any
    leaves, structure = jax.tree.flatten((arguments, named))
    axes = [
        (axis(leaf) if callable(axis) else axis) if _has_axes(leaf) else None
        for axis, leaf in zip(structure.flatten_up_to(specified), leaves, strict=True)
    ]
    if all(axis is None for axis in axes):
        raise ValueError(
            "no argument has an axis to map over: pass the instances as a NumPy or JAX array, and "
            "not as a list, with an `in_axes` other than None"
        )
    return axes


def _count(leaves: list[Any], axes: tuple[int | None, ...]) -> int | None:
    try:
        pairs = zip(leaves, axes, strict=True)
        (count,) = {np.shape(leaf)[axis] for leaf, axis in pairs if axis is not None}
    except (IndexError, TypeError, ValueError):
        return None
    return count


def _in_pieces(trace: Callable, piece: Callable, count: int, progress: bool) -> Any:
    schedule, share = Schedule.of(count), _MEMORY_SHARE if on_cpu() else _DEVICE_MEMORY_SHARE
    room = memory_bytes() / jax.device_count() * share

    def traced(number: int) -> Any:
        return trace(piece(schedule, number))

    with waiting("the batch"):
        while (needs := _needs(traced(0))).memory > room and schedule.size > 1:
            size = max(int(schedule.size * room / needs.memory), 1)
            schedule = dataclasses.replace(schedule, size=size)
        programs = [traced(k).lower().compile() for k in schedule.pieces[: len(schedule.devices)]]

    def run(number: int) -> Any:
        return programs[number % len(programs)](piece(schedule, number))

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
