"""How timings are taken: in a new process, in float64, by default on one core with no cache."""

import contextlib
import dataclasses
import math
import multiprocessing
import os
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

import jcde
from jcde.backend.cores import one_blas_thread

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Effort:
    """How much is measured. `rows` are those of the workloads, or empty for all."""

    runs: int
    evaluations: int
    quick: bool
    rows: tuple[str, ...] = ()

    @property
    def repeats(self) -> int:
        return 1 if self.quick else 3


class Table(NamedTuple):
    title: str
    columns: list[str]
    rows: list[list[str]]


class Contender(NamedTuple):
    """`work()` returns how many evaluations it made; `prepare()` compiles what it needs."""

    work: Callable[[], int]
    prepare: Callable[[], Any] | None = None


class Timing(NamedTuple):
    nanoseconds: float  # of one evaluation
    compile_seconds: float | None


def _allowed_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()


def _pin_to(cores: set[int]) -> None:
    # The libraries that are already loaded have started threads of their own.
    for thread in os.listdir("/proc/self/task") if cores else ():
        with contextlib.suppress(ProcessLookupError):  # it has just ended
            os.sched_setaffinity(int(thread), cores)


def _isolate(one_core: bool, cache: str) -> None:
    os.environ["JCDE_CACHE"] = cache
    if one_core:
        one_blas_thread()
        _pin_to(set(sorted(_allowed_cores())[:1]))
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.devices()


def in_new_process(
    function: Callable[..., T], *arguments: Any, one_core: bool = True, cache: str = "off"
) -> T:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, _isolate, (one_core, cache)) as pool:
        return pool.submit(function, *arguments).result()


def timed(function: Callable[[], T]) -> tuple[float, T]:
    """The seconds until the result is ready, and the result."""
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def race(contenders: Mapping[str, Contender], repeats: int) -> dict[str, Timing]:
    """Each contender's best time. They take turns, so that a busy moment favours none."""
    compiling = {name: timed(c.prepare)[0] for name, c in contenders.items() if c.prepare}
    best = dict.fromkeys(contenders, math.inf)
    for _ in range(repeats):
        for name, contender in contenders.items():
            seconds, evaluations = timed(contender.work)
            best[name] = min(best[name], 1e9 * seconds / evaluations)
    return {name: Timing(best[name], compiling.get(name)) for name in contenders}


def search(problem: jcde.Problem, algorithm: Any, effort: Effort) -> Contender:
    """The public `solve`. The budget is traced, so a tiny one compiles the same program."""

    def run(budget: int) -> int:
        result = jcde.solve(problem, 0, algorithm, max_evals=budget, runs=effort.runs)
        return int(np.sum(np.asarray(result.nfev), dtype=np.int64))

    return Contender(lambda: run(effort.evaluations), lambda: run(5000))


def floor(problem: jcde.Problem, effort: Effort, batch: int = 1000) -> Contender:
    """The problem evaluated in a batch, and nothing else."""
    shape = batch, problem.dim
    points = jax.device_put(np.random.default_rng(0).uniform(problem.lower, problem.upper, shape))
    evaluate = jax.jit(jax.vmap(problem.evaluate))
    calls = math.ceil(effort.evaluations / batch)

    def work() -> int:
        for _ in range(calls):
            values = evaluate(points)
        jax.block_until_ready(values)
        return calls * batch

    return Contender(work, lambda: evaluate(points))
