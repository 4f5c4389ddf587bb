"""Describing algorithms and problems, so that a campaign can tell when one has changed."""

import dataclasses
import functools
import hashlib
import inspect
import sysconfig
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jcde.experiments.campaigns.stored_fields import is_ours, stored_fields, without_unused

_LIBRARIES = tuple(sysconfig.get_paths()[key] for key in ("stdlib", "purelib", "platlib"))
_PLAIN = bool | int | float | complex | str | bytes | None


def describe(algorithm: Any) -> dict[str, str]:
    """The algorithm's class, and every setting as text that is the same in any process."""
    fields = dataclasses.fields(algorithm) if dataclasses.is_dataclass(algorithm) else ()
    values = {field.name: getattr(algorithm, field.name) for field in fields}
    settings = {name: _text(value) for name, value in without_unused(values).items()}
    return {"class": type(algorithm).__name__} | settings


def _text(value: Any) -> str:
    text = repr(value.item() if isinstance(value, np.generic) else value)
    if " at 0x" not in text:
        return text
    return f"<{getattr(value, '__qualname__', type(value).__name__)} {fingerprint(value)[:8]}>"


def fingerprint(value: Any) -> str:
    """A digest of the value's data, and of the user's own code that it reaches."""
    return hashlib.sha256("\0".join(_tokens(value, {})).encode()).hexdigest()[:16]


def _tokens(value: Any, seen: dict[int, Any]) -> Iterator[str]:
    if isinstance(value, _PLAIN):
        yield repr(value)
    elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield str(jax.random.key_data(value))
    elif isinstance(value, jax.Array | np.ndarray | np.generic) and value.dtype != object:
        yield f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    elif id(value) not in seen:
        seen[id(value)] = value  # kept alive, so that its id is not used again
        for part in _parts(value):
            yield from _tokens(part, seen)


def _parts(value: Any) -> list[Any]:
    """What a value is made of. Of a library's objects, little but the name."""
    if isinstance(value, Mapping):
        return [part for item in value.items() for part in item]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    if isinstance(value, types.CodeType):  # without line numbers, so comments may change
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or () if _is_filled(cell)]
        if value.__code__.co_filename.startswith(_LIBRARIES) or is_ours(value):
            plain = [c for c in cells if isinstance(c, _PLAIN | types.FunctionType | list | tuple)]
            return [value.__qualname__, plain]
        used = [value.__globals__.get(name) for name in _names(value.__code__)]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, used]
    if isinstance(value, type):
        members = [m for owner in value.__mro__ if not is_ours(owner) for m in vars(owner).values()]
        return [value.__name__, [m for m in members if _is_own_function(m)]]
    if callable(value) and hasattr(value, "__wrapped__"):
        return [inspect.unwrap(value)]
    if dataclasses.is_dataclass(value) or is_ours(type(value)) or _parts(type(value))[1]:
        return [type(value), stored_fields(value)]
    return [type(value).__name__]


def _is_filled(cell: types.CellType) -> bool:
    return cell != types.CellType()


def _is_own_function(value: Any) -> bool:
    """Whether the user wrote it, and not a library or `dataclass`."""
    return isinstance(value, types.FunctionType) and not value.__code__.co_filename.startswith(
        (*_LIBRARIES, "<string>")
    )


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)
