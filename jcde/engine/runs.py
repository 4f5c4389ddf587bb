"""Many runs of one search as one program, spread over all devices."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jcde.backend.keys import key_words, run_seed
from jcde.backend.meshes import is_placed
from jcde.backend.tracing import in_transformation
from jcde.engine import programs
from jcde.engine.checkpoint import Checkpoint, writable
from jcde.engine.memory import check_memory
from jcde.engine.programs import State
from jcde.engine.search import Search, jitted
from jcde.ledger import Record
from jcde.points import rows
from jcde.result import Result

_SECONDS_PER_STATE_BYTE = 3e-8  # of search, against which copying the state is a few hundredths


@dataclasses.dataclass(frozen=True)
class OverRuns:
    """A program for each row of its last argument."""

    program: Callable
    mesh: Mesh | None

    def __call__(self, algorithm: Any, *arguments: Any) -> Any:
        def batch(shared: tuple, own: Any) -> Any:
            return jax.vmap(functools.partial(self.program, algorithm, *shared))(own)

        if self.mesh is not None:
            split = PartitionSpec("runs")
            specs = {"in_specs": (PartitionSpec(), split), "out_specs": split}
            batch = jax.shard_map(batch, mesh=self.mesh, check_vma=False, **specs)  # type: ignore[call-overload]
        return batch(arguments[:-1], arguments[-1])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _gather(mesh: Mesh, count: int, tree: Any) -> Any:
    """The first runs, whole on every device, so that every process can read them."""
    whole = jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))
    return rows(whole, slice(count))


class Runs:
    """The search's three programs for `count` runs; None is one run without the leading axis."""

    def __init__(self, search: Search, key: Any, known: Array, count: int | None) -> None:
        self.search, self.count = search, count
        self.words, self.known = key_words(key), known
        self.traced = in_transformation((search.task, self.words, self.known))
        self.mesh = None
        # Inside a transformation, or once begun by the user, placing the work is the user's.
        spreads = (count or 1) > 1 and jax.device_count() > 1 and not (self.traced or search.host)
        if spreads and not is_placed((search.task, self.words, known)):
            self.mesh = Mesh(np.array(jax.devices()), ("runs",))
        check_memory(search, count or 1, self.state_bytes)

    @functools.cached_property
    def shapes(self) -> State:
        """Those of one run's state."""
        task = self.search.task if self.traced else self.search.own_task
        arguments = task, self.words, self.known, np.uint32(0)
        return jitted.eval_shape(programs.start, self.search.algorithm, *arguments)

    @functools.cached_property
    def state_bytes(self) -> int:
        sizes = (leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self.shapes))
        return sum(sizes) * (self.count or 1)

    @property
    def least_chunk_seconds(self) -> float:
        """A shorter chunk would lose too much to calling its program."""
        return _SECONDS_PER_STATE_BYTE * self.state_bytes

    @property
    def is_watched(self) -> bool:
        """Whether `watched_by` sees the compiling of its programs."""
        return self.mesh is None and self.search.device(self.words, self.known) is not None

    def _call(self, program: Callable, *arguments: Any) -> Any:
        if self.count is not None:
            program = OverRuns(program, self.mesh)
        return self.search.call(program, *arguments)

    def _numbers(self) -> np.ndarray:
        """The run numbers; the last is repeated until they divide evenly among the devices."""
        assert self.count is not None
        padding = 0 if self.mesh is None else -self.count % self.mesh.size
        return np.pad(np.arange(self.count, dtype=np.uint32), (0, padding), "edge")

    def start(self) -> State:
        numbers = np.uint32(0) if self.count is None else self._numbers()
        return self._call(programs.start, self.words, self.known, numbers)

    def advance(self, state: State, generations: Any) -> State:
        return self._call(programs.advance, np.int32(generations), state)

    def result(self, state: State) -> Result:
        return self.search.present(self.collect(self._call(programs.finish, state)))

    def statuses(self, state: State) -> np.ndarray:
        return np.asarray(self.collect(state.record.status))

    def record(self, state: State) -> Record:
        """Each run's counts and best values. Its best point may still be padded."""
        return self.collect(state.record)

    def collect(self, tree: Any) -> Any:
        """Per-run arrays without the padding, and readable here."""
        return tree if self.mesh is None else _gather(self.mesh, self.count, tree)

    def adopt(self, state: State) -> State:
        """The reverse of `collect`: a user's or a stored state, as this driver holds it."""
        return state if self.mesh is None else rows(state, self._numbers())

    def checkpoint(self, path: str | os.PathLike) -> Checkpoint:
        return Checkpoint.of(writable(path), self.search, self.count, self.known)

    def load(self, checkpoint: Checkpoint) -> State | None:
        """The stored state, or None if the file has only a black box's calls."""
        axis = () if self.count is None else (self.count,)
        shapes = jax.tree.map(lambda s: s.update(shape=axis + s.shape), self.shapes)
        state = checkpoint.load(shapes, jax.jit(run_seed)(self.words, np.uint32(0)))
        return None if state is None else self.adopt(state)
