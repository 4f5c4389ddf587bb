"""Programs compiled ahead of their call: side by side, and kept in memory and on disk."""

import collections
import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import Any, Literal

import jax

from jcde.backend import cache, machine_code
from jcde.backend.interpreter import no_collections, no_lost_interrupt
from jcde.backend.lapack import waits_for_threads
from jcde.backend.tracing import on_cpu

Effort = Literal["least", "quick", "full"]
Watcher = Callable[[str], contextlib.AbstractContextManager]

# XLA's older emitters compile in a third of the time, and LLVM at level 0 saves half of the rest.
_OLDER_EMITTERS = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11, 2) else {}
)
_OPTIONS: dict[Effort, dict[str, Any]] = {
    "least": _OLDER_EMITTERS
    | {
        "xla_backend_optimization_level": 0,
        "xla_llvm_disable_expensive_passes": True,
        "xla_llvm_enable_alias_scope_metadata": False,
        "xla_llvm_enable_noalias_metadata": False,
    },
    "quick": _OLDER_EMITTERS,
    "full": {},
}
# JAX's settings that change what a function compiles to, or whether it can be traced.
_SETTINGS = """
    jax_enable_x64 jax_default_matmul_precision jax_default_prng_impl jax_threefry_partitionable
    jax_disable_most_optimizations jax_optimization_level jax_exec_time_optimization_effort
    jax_numpy_dtype_promotion jax_numpy_rank_promotion
""".split()
_KEPT = 128  # in memory; many more would use up the process's memory maps

_kept: collections.OrderedDict[Hashable, "Executable"] = collections.OrderedDict()
_keeping = threading.Lock()
_watchers = contextvars.ContextVar[tuple[Watcher, ...]]("watchers", default=())


@contextlib.contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    """Within this, every wait for a program happens inside `watcher(its purpose)`."""
    token = _watchers.set((*_watchers.get(), watcher))
    try:
        yield
    finally:
        _watchers.reset(token)


@contextlib.contextmanager
def _waiting(purpose: str) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for watcher in _watchers.get():
            stack.enter_context(watcher(purpose))
        yield


class Executable:
    """A function of pytrees that may still be compiling. `shapes` are those of its output."""

    def __init__(self, purpose: str, shapes: Any) -> None:
        self.purpose, self.shapes = purpose, shapes
        self._structure: Any = jax.tree.structure(shapes)
        self.flat: Future[Callable] = Future()  # from leaves to leaves

    @property
    def failed(self) -> bool:
        return self.flat.done() and self.flat.exception() is not None

    @functools.cached_property
    def must_run_alone(self) -> bool:
        """See `lapack`."""
        return waits_for_threads(self.flat.result())

    def wait(self) -> "Executable":
        if not self.flat.done():
            with _waiting(self.purpose):
                self.flat.result()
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
    device: Any = None,
    *,
    purpose: str,
    identity: Hashable,
    effort: Effort = "full",
) -> Executable:
    """The function for arguments of these shapes, on one CPU. It compiles in the background.

    Args:
        purpose: What to tell a user who waits for it.
        identity: All that the function depends on, besides jcde's code and the shapes. Text holds
            in any process, so that the disk spares the tracing too. With anything else, the disk
            is searched for the lowered program.
    """
    device = device or jax.local_devices(backend="cpu")[0]
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple((aval.shape, aval.dtype, aval.weak_type) for aval in map(jax.typeof, leaves))
    key = identity, types, f"{effort} {device!r} {on_cpu()} {settings()}"
    with _keeping:
        found = _kept.get(key)
        if found is not None and not found.failed:
            _kept.move_to_end(key)
            return found

    with _waiting(purpose), no_lost_interrupt():
        portable = isinstance(identity, str)
        path = cache.entry(repr(key)) if portable else None
        found = _load(path, purpose, device)
        if found is None:
            with jax.default_device(device):
                lowered, shapes = _lower(function, structure, types)
            # The text of a program says nothing of the Python behind a callback.
            if not portable and "callback" not in (text := lowered.as_text()):
                path = cache.entry(text + key[-1])
                found = _load(path, purpose, device, shapes)
            if found is None:
                found = Executable(purpose, shapes)
                job = found, lowered, effort, path, portable
                # Ctrl-C then ends only the wait. No daemon, as Python must not exit inside XLA.
                threading.Thread(
                    target=_compile, args=job, name="jcde compiler", daemon=False
                ).start()
    with _keeping:
        _kept[key] = found
        while len(_kept) > _KEPT:
            _kept.popitem(last=False)
    return found


def forget() -> None:
    """Empty the memory of programs."""
    with _keeping:
        _kept.clear()


def _lower(function: Callable, structure: Any, types: tuple) -> tuple[Any, Any]:
    """The function from leaves to leaves, and the shapes of its whole output."""
    trees: list[Any] = []

    def jcde_program(*leaves: Any) -> list[Any]:
        outputs, tree = jax.tree.flatten(function(*structure.unflatten(leaves)))
        trees.append(tree)
        return outputs

    inputs = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types]
    # With unused arguments left out, equal texts could be programs that read different ones.
    with no_collections():
        lowered = jax.jit(jcde_program, keep_unused=True).lower(*inputs)
    outputs = [
        jax.ShapeDtypeStruct(out.shape, out.dtype, weak_type=out.weak_type)
        for out in lowered.out_info
    ]
    return lowered, trees[0].unflatten(outputs)


def _compile(
    job: Executable, lowered: Any, effort: Effort, path: Path | None, portable: bool
) -> None:
    try:
        compiled = _with_known_options(lowered, _OPTIONS[effort])
        job.flat.set_result(compiled)
    except BaseException as error:
        job.flat.set_exception(error)
        return
    # A program that came from JAX's own cache would be stored without its code.
    if path is not None and not jax.config.values["jax_compilation_cache_dir"]:
        with contextlib.suppress(Exception):  # not every program can be stored
            cache.write(path, machine_code.pack(compiled, job.shapes if portable else None))


def _with_known_options(lowered: Any, options: dict[str, Any]) -> Any:
    """XLA drops options from one version to the next. They only save time."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
        return _with_known_options(lowered, known)


def _load(path: Path | None, purpose: str, device: Any, shapes: Any = None) -> Executable | None:
    payload = None if path is None else cache.read(path)
    if payload is None:
        return None
    try:
        flat, stored_shapes = machine_code.unpack(payload, device)
    except Exception:  # XLA, JAX and pickle each refuse in their own way; compiling still works
        return None
    found = Executable(purpose, stored_shapes if shapes is None else shapes)
    found.flat.set_result(flat)
    return found
