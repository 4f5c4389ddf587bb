"""A whole search as one JAX function: inside a transformation, or across several processes."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jcde.backend.keys import key_words
from jcde.backend.meshes import is_placed
from jcde.points import rows
from jcde.run.drivers import InXLA, state_shapes
from jcde.run.memory import check_memory
from jcde.run.search import Search
from jcde.run.staging import ToTheEnd


def spans_processes(search: Search, count: int | None) -> bool:
    """Once the user has begun to place the work, all of that is left to them."""
    is_free = search.box is None and not is_placed((search.task, search.x0))
    return (count or 1) > 1 and jax.process_count() > 1 and is_free


def at_once(search: Search, key: Any, count: int | None, finish: Callable, spread: bool) -> Any:
    """What `finish` gives for so many runs, which may be `spread` over the devices."""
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
