"""Programs that XLA compiles ahead of their call: side by side, and kept in memory and on disk."""

import dataclasses
import functools
import os
import pickle
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import jax

from jcde.backend import cache, private
from jcde.backend.compiling import Kept, in_background, types_of, waited_for, waiting
from jcde.backend.interpreter import no_collections, no_lost_interrupt
from jcde.backend.lapack import waits_for_threads
from jcde.backend.tracing import on_cpu

# JAX's settings that change what a function compiles to, or whether it can be traced.
_SETTINGS = """
    jax_enable_x64 jax_default_matmul_precision jax_default_prng_impl jax_threefry_partitionable
    jax_disable_most_optimizations jax_optimization_level jax_exec_time_optimization_effort
    jax_numpy_dtype_promotion jax_numpy_rank_promotion
""".split()
_kept = Kept["Executable"]()


@dataclasses.dataclass(eq=False)
class Executable:
    """A function of pytrees that may still be compiling.

    Attributes:
        shapes: Those of its output.
        flat: The function from leaves to leaves.
    """

    purpose: str
    shapes: Any
    flat: Future[Callable]

    @functools.cached_property
    def must_run_alone(self) -> bool:
        """See `lapack`."""
        return waits_for_threads(self.flat.result())

    @functools.cached_property
    def _structure(self) -> Any:
        return jax.tree.structure(self.shapes)

    def wait(self) -> "Executable":
        waited_for(self.flat, self.purpose)
        return self

    def __call__(self, *arguments: Any) -> Any:
        return self._structure.unflatten(self.flat.result()(*jax.tree.leaves(arguments)))


def settings() -> str:
    """Those of JAX's and XLA's settings that a compiled program depends on."""
    values = jax.config.values
    return repr([*map(values.get, _SETTINGS), os.environ.get("XLA_FLAGS")])


def executable(
    function: Callable,
    arguments: tuple,
    device: Any,
    *,
    purpose: str,
    identity: Hashable,
    prepare: Callable[[], Any] = lambda: None,
) -> Executable:
    """The function for arguments of these shapes, on one CPU. It compiles in the background.

    Args:
        purpose: What to tell a user who waits for it.
        identity: All that the function depends on, besides jcde's code and the shapes. Text holds
            in any process, so that the disk spares the tracing too. With anything else, the disk
            is searched for the lowered program.
        prepare: What must be done before XLA can compile or load it.
    """
    leaves, structure = jax.tree.flatten(arguments)
    types = types_of(leaves)
    key = identity, types, f"{device!r} {on_cpu()} {settings()}"

    def begin() -> Executable:
        portable = isinstance(identity, str)
        path = cache.entry(repr(key)) if portable else None
        with waiting(purpose), no_lost_interrupt():
            if stored := _load(path, device, prepare):
                return Executable(purpose, *stored)
            with jax.default_device(device):
                lowered, shapes = _lower(function, structure, types)
            # The text of a program says nothing of the Python behind a callback.
            if not portable and "callback" not in (text := lowered.as_text()):
                path = cache.entry(text + key[-1])
                if stored := _load(path, device, prepare):
                    return Executable(purpose, shapes, stored[1])
        job = functools.partial(_compile, lowered, prepare, path, shapes if portable else None)
        return Executable(purpose, shapes, in_background(job))

    return _kept.get(key, begin, lambda old: not (old.flat.done() and old.flat.exception()))


def _lower(function: Callable, structure: Any, types: tuple) -> tuple[Any, Any]:
    """The function from leaves to leaves, and the shapes of its whole output."""
    trees: list[Any] = []

    def jcde_program(*leaves: Any) -> list[Any]:
        # With unused arguments left out, equal texts could be programs that read different ones.
        # JAX's own `keep_unused` would keep the compiled program in memory for good.
        arguments = structure.unflatten(jax.lax.optimization_barrier(leaves))
        outputs, tree = jax.tree.flatten(function(*arguments))
        trees.append(tree)
        return outputs

    inputs = [_described(*each) for each in types]
    with no_collections():
        lowered = jax.jit(jcde_program).lower(*inputs)
    return lowered, trees[0].unflatten(_described(*each) for each in types_of(lowered.out_info))


def _described(shape: tuple, dtype: Any, is_weak: bool) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype, weak_type=is_weak)


def _compile(lowered: Any, prepare: Callable, path: Path | None, shapes: Any, tell: Any) -> None:
    prepare()
    tell(compiled := lowered.compile())
    # A program that came from JAX's own cache would be stored without its code.
    if path is not None and not jax.config.values["jax_compilation_cache_dir"]:
        leaves, structure = jax.tree.flatten(shapes)
        stored = private.part("serialize")(compiled), structure, types_of(leaves)
        cache.write(path, pickle.dumps(stored))


def _load(path: Path | None, device: Any, prepare: Callable) -> tuple[Any, Future] | None:
    """The stored shapes and function. The bytes run as code: `cache` says who may write them."""
    payload = None if path is None else cache.read(path)
    if payload is None:
        return None
    prepare()
    flat: Future = Future()
    try:
        code, structure, types = pickle.loads(payload)
        if b"lapack_" in payload:
            # JAX finds LAPACK's routines while it lowers a call of one, which loading skips.
            with jax.default_device(device):
                jax.jit(jax.lax.linalg.cholesky).lower(_described((1, 1), "float32", False))
        flat.set_result(private.part("deserialize_and_load")(*code, device.client, [device]))
    except Exception:  # XLA, JAX and pickle each refuse in their own way; compiling still works
        return None
    return structure.unflatten(_described(*each) for each in types), flat
