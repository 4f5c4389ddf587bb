"""The batches that are timed. One solve is a plain call, and more go through `jcde.batched`."""

import contextlib
import functools
import importlib.util
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jcde
from jcde import problems
from jcde.backend.compiling import watched_by
from jcde.experiments.speed.first_models import hills
from jcde.experiments.speed.peers import MEMBERS, evosax_de
from jcde.experiments.speed.timing import timed
from jcde.experiments.speed.workloads import arm

_EVALUATIONS = 2000  # of a run on g07
_REPEATS, _REPEATS_SECONDS = 3, 2.0  # a short batch is timed again, as often as fits into that
_POSES = 1000  # a larger batch repeats them


class Timed(NamedTuple):
    compile_seconds: float
    seconds: float
    evaluations: int
    succeeded: int | None


def _measured(work: Callable[[], tuple[int, int | None]]) -> Timed:
    """The first call also compiles. A long batch is not repeated if it tells of that wait."""
    waits, depth = dict[str, float](), 0

    @contextlib.contextmanager
    def compiling(purpose: str) -> Iterator[None]:
        nonlocal depth
        began, depth = time.perf_counter(), depth + 1
        yield
        depth -= 1
        if not depth:
            waits[purpose] = waits.get(purpose, 0) + time.perf_counter() - began

    with watched_by(compiling):
        first, counts = timed(work)
    best, spent = first - sum(waits.values()), 0.0
    for _ in range(0 if "the batch" in waits and best > _REPEATS_SECONDS else _REPEATS):
        seconds = timed(work)[0]
        best, spent = min(best, seconds), spent + seconds
        if spent > _REPEATS_SECONDS:
            break
    return Timed(first - best, best, *counts)


def _solves(solve: Callable[[Any], jcde.Result], instances: Any) -> Timed:
    def counts(instance: Any) -> tuple[Any, Any]:
        result = solve(instance)
        return result.nfev, result.success

    batch = jcde.batched(counts)
    if len(jax.tree.leaves(instances)[0]) == 1:
        batch, instances = counts, jax.tree.map(lambda leaf: leaf[0], instances)

    def work() -> tuple[int, int]:
        evaluations, succeeded = jax.device_get(batch(instances))
        return int(evaluations.sum(dtype=np.int64)), int(succeeded.sum())

    return _measured(work)


def _on_g07(algorithm: Any, size: int) -> Timed:
    g07 = problems.get("cec2006/g07")
    solve = functools.partial(jcde.solve, g07, algorithm=algorithm, max_evals=_EVALUATIONS)
    return _solves(solve, np.arange(size))._replace(succeeded=None)  # such short runs seldom do


def _on_the_hills(algorithm: Any, size: int) -> Timed:
    radii = np.linspace(1.5, 3, size)
    return _solves(lambda radius: jcde.solve(hills(radius), 0, algorithm), radii)


def _on_the_arm(size: int) -> Timed:
    goals = jax.tree.map(lambda part: part[np.arange(size) % _POSES], arm.reachable(_POSES)[1])
    return _solves(lambda goal: jcde.solve(arm.problem(goal), 0, jcde.Multistart()), goals)


def _evosax(size: int) -> Timed:
    work, prepare = evosax_de(problems.get("cec2006/g07"), size, _EVALUATIONS)
    assert prepare is not None
    compile_seconds = timed(prepare)[0]
    return _measured(lambda: (work(), None))._replace(compile_seconds=compile_seconds)


def all_batches() -> dict[str, Callable[[int], Timed]]:
    """Each takes the size of its batch."""
    batches: dict[str, Callable[[int], Timed]] = {
        "GDE, g07": functools.partial(_on_g07, jcde.GDE(population_size=MEMBERS))
    }
    if importlib.util.find_spec("evosax"):
        batches["evosax DE, g07"] = _evosax
    return batches | {
        "EDEag, g07": functools.partial(_on_g07, jcde.EDEag(updating="synchronous")),
        "SQP, the README's example": functools.partial(_on_the_hills, jcde.SQP()),
        "Multistart, the arm": _on_the_arm,
        "Auto, the README's example": functools.partial(_on_the_hills, jcde.Auto()),
    }
