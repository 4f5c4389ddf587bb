"""Generated programs in memory and on disk, where they are found without tracing anything."""

import dataclasses
import functools
import importlib
import io
import json
import zipfile
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from jcde.backend import cache
from jcde.backend.compiling import Kept, in_background, types_of, waited_for
from jcde.backend.meshes import host
from jcde.backend.native.program import Program, generate
from jcde.backend.native.requests import Site, Slot
from jcde.backend.settings import Settings
from jcde.backend.tracing import x64_enabled

_kept = Kept[Future]()


def program(function: Callable, arguments: tuple, identity: Hashable) -> Program:
    """The function for arguments of these shapes.

    Args:
        identity: All that it depends on besides. Only text holds in another process.
    """
    leaves, structure = jax.tree.flatten(arguments)
    described = tuple((shape, dtype) for shape, dtype, _ in types_of(leaves))
    key = identity, described, x64_enabled(), host().platform

    def begin() -> Future:
        path = cache.entry(repr(key)) if isinstance(identity, str) else None
        if path is not None and (content := cache.read(path)) is not None:
            return in_background(lambda tell: tell(_from_bytes(content)))
        # A thread of its own also keeps the caller's mesh and transformations out of the trace.
        shapes = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*each) for each in described])
        return in_background(functools.partial(_generate, function, shapes, path, Settings()))

    return waited_for(_kept.get(key, begin), "the search")


def _generate(
    function: Callable, arguments: tuple, path: Path | None, settings: Settings, tell: Callable
) -> None:
    with settings.applied():
        generated, assemble = generate(function, *arguments)
        tell(generated)
        assemble()
        if path is not None:
            cache.write(path, _to_bytes(generated))


def _described(tree: Any) -> Any:
    """Shapes in jcde's records, in dicts and in lists, as JSON. No record keeps a static field."""
    if isinstance(tree, jax.ShapeDtypeStruct):
        return ["array", [tree.shape, tree.dtype]]
    if dataclasses.is_dataclass(tree) or hasattr(tree, "_fields"):
        fields: Any = vars(tree) if dataclasses.is_dataclass(tree) else tree._asdict()
        return [f"{type(tree).__module__}:{type(tree).__name__}", _described(fields)]
    if isinstance(tree, dict):
        return ["dict", [[key, _described(part)] for key, part in tree.items()]]
    return None if tree is None else ["tuple", list(map(_described, tree))]


def _shapes(described: Any) -> Any:
    match described:
        case ["array", [shape, dtype]]:
            return jax.ShapeDtypeStruct(shape, jnp.dtype(dtype))
        case ["dict", items]:
            return {key: _shapes(part) for key, part in items}
        case ["tuple", parts]:
            return tuple(map(_shapes, parts))
        case [record, fields]:
            module, name = record.split(":")
            return getattr(importlib.import_module(module), name)(**_shapes(fields))
    return None


def _export_platforms() -> list[str] | None:
    """Those of `host`. JAX would export for the default device, even beside a CPU."""
    return ["cpu"] if host().platform == "cpu" else None


def _to_bytes(program: Program) -> bytes:
    """A ZIP file, with the equations in JAX's form for exported functions."""
    file, inputs = io.BytesIO(), {site.name: site.operands for site in program.sites}
    shapes, names = _described(program.shapes), list(program.equations)
    description = program.digest, program.size, program.sites, shapes, names
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("description", json.dumps(description, default=str))
        for number, code in enumerate(program.objects.result()):
            archive.writestr(f"object {number}", code)
        for name, answer in program.jitted.items():
            export = jax.export.export(answer, platforms=_export_platforms())
            exported = export(*(slot.like for slot in inputs[name]))
            archive.writestr(name, bytes(exported.serialize()))
    return file.getvalue()


def _from_bytes(content: bytes) -> Program:
    def slots(stored: list) -> list[Slot]:
        return [Slot(offset, tuple(shape), jnp.dtype(dtype)) for offset, shape, dtype in stored]

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    digest, size, sites, shapes, names = json.loads(members.pop("description"))
    equations = {name: jax.export.deserialize(bytearray(members.pop(name))).call for name in names}
    sites = [Site(name, slots(operands), slots(results)) for name, operands, results in sites]
    loaded = Program(digest, size, sites, _shapes(shapes), equations)
    loaded.objects.set_result(list(members.values()))
    return loaded
