"""Refusing a search that would not fit into the memory that this process may use."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any

import jax

from jcde.algorithms.with_local_solves import WithLocalSolves
from jcde.backend.cores import thread_count
from jcde.run.search import Search

# A chunk holds its input, its output and a working copy of every run's state.
_STATE_COPIES = 3
# The matrices of a row for each variable and constraint that one SQP iteration holds at once.
_SUBPROBLEM_MATRICES = 12
_NEGLIGIBLE_BYTES = 2**24  # far less than JAX itself takes, so not worth reading the limits for
_CGROUPS = Path("/sys/fs/cgroup")


def check_memory(search: Search, runs: int, shapes: Any) -> int:
    """Returns the bytes of all the runs' states, each of which has these shapes."""
    state_bytes = runs * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
    model, states, solving = search.model, _STATE_COPIES * state_bytes, 0
    if isinstance(search.algorithm, WithLocalSolves):
        entries = model.dim * (model.dim + model.signature.count)
        if model.sparsity is not None:
            entries = len(model.sparsity.elimination.rows)
        matrix = entries * model.dtype.itemsize
        solving = _SUBPROBLEM_MATRICES * matrix * (1 if runs == 1 else min(runs, thread_count()))
    needed = states + solving
    if needed <= _NEGLIGIBLE_BYTES or needed <= (available := memory_bytes()):
        return state_bytes
    if runs > 1 and needed / runs <= available:
        advice = "Use fewer `runs` at a time, or a smaller population"
    elif solving and model.sparsity is None:
        advice = (
            f"The local solver keeps dense matrices of {model.dim:,} variables. Use fewer "
            "variables, an algorithm without a local solver such as jcde.GDE(), or for a sparse "
            "problem jcde.InteriorPoint()"
        )
    else:
        advice = "Use a smaller population"
    raise ValueError(
        f"{runs:,} run(s) of this size need about {needed / 2**30:,.1f} GiB, but this process may "
        f"use {available / 2**30:,.1f} GiB of memory. {advice}"
    )


def memory_bytes() -> float:
    """The bytes that the devices have between them."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit:
        return limit * jax.device_count()
    return host_memory_bytes() * jax.process_count()


def host_memory_bytes() -> float:
    """The bytes that this process may use, by the machine and by its own limits."""
    if not hasattr(os, "sysconf"):
        return math.inf
    import resource  # which Windows lacks

    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    limits += [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_cgroup_limits()]
    return min(limit for limit in limits if limit > 0)


def _cgroup_limits() -> list[int]:
    """Those of the process's control groups and their parents, in version 1 or 2."""
    files: list[Path] = []
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, kinds, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            if kinds in ("", "memory"):
                file = "memory.limit_in_bytes" if kinds else "memory.max"
                files += [_CGROUPS / kinds / folder / file for folder in (group, *group.parents)]
    limits = []
    for path in files:
        with contextlib.suppress(OSError, ValueError):  # a group with no limit says "max"
            limits.append(int(path.read_text()))
    return limits
