"""A whole search as one JAX function: inside a transformation, or across several processes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jcde.backend.callbacks import call_out
from jcde.backend.keys import key_words
from jcde.backend.meshes import is_placed
from jcde.blackbox.workers import Workers
from jcde.points import rows
from jcde.run.drivers import InXLA, state_shapes
from jcde.run.loop import Loop
from jcde.run.memory import check_memory
from jcde.run.runs import Runs
from jcde.run.search import Search
from jcde.run.staging import ToTheEnd


def spans_processes(search: Search, count: int | None) -> bool:
    """Once the user has begun to place the work, all of that is left to them."""
    is_free = search.box is None and not is_placed((search.task, search.x0))
    return (count or 1) > 1 and jax.process_count() > 1 and is_free


def at_once(search: Search, key: Any, count: int | None, finish: Callable, spread: bool) -> Any:
    """What `finish` gives for so many runs, which may be `spread` over the devices."""
    if search.box is not None:
        return _called_back(search, key, count, finish)
    first = key_words(key), search.padded(search.x0)
    check_memory(search, count or 1, state_shapes(search, *first))
    whole = InXLA(search, ToTheEnd(finish), count is not None)
    if count is None:
        return search.padding.cut(whole(*first, np.uint32(0)))
    numbers = np.arange(count, dtype=np.uint32)
    if not spread:
        return search.padding.cut(whole(*first, numbers))
    mesh, split = Mesh(np.array(jax.devices()), ("runs",)), PartitionSpec("runs")
    specs = {"in_specs": split, "out_specs": split, "check_vma": False}
    on_each = jax.shard_map(lambda numbers: whole(*first, numbers), mesh=mesh, **specs)  # type: ignore[call-overload]
    # The last run is repeated until they divide evenly, and every process gets all the results.
    gathered = jax.jit(on_each, out_shardings=NamedSharding(mesh, PartitionSpec()))
    output = gathered(np.pad(numbers, (0, -count % mesh.size), "edge"))
    return search.padding.cut(rows(jax.device_get(output), slice(count)))


def _called_back(search: Search, key: Any, count: int | None, finish: Callable) -> Any:
    """A black box's search is one call out to Python, which runs it as it would any other."""
    box, dtype = search.box, search.model.dtype
    assert box is not None

    def runs_for(words: Any, x0: Any, target: Any) -> Runs:
        x0 = x0.astype(dtype)
        x0[: len(box.first_points)] = box.first_points  # beside traced points they were rounded
        task = dataclasses.replace(search.task, target=target.astype(dtype))
        parts: Any = {"box": box.afresh(), "workers": Workers(search.workers.spread)}
        return Runs(dataclasses.replace(search, task=task, x0=x0, **parts), words, count, finish)

    def run(*arguments: Any) -> Any:
        loop = Loop(runs_for(*arguments))
        return loop.delivered(loop.to_the_end())

    with jax.core.eval_context(), jax.enable_x64(True):
        like = runs_for(0, np.zeros(search.x0.shape), np.zeros(())).output_shapes
    return call_out(run, like, key_words(key), search.x0, search.task.target)
