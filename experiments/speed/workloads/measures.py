"""What every workload reports, and how it is timed."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax

T = TypeVar("T")

_SHORT = 0.1  # seconds; quicker calls are averaged, as the CPU clock may tick only every few ms
_LONG = 2.0  # seconds; a longer call varies too little to be worth repeating


class Line(NamedTuple):
    work: str
    ours: str
    peer: str


def cpu_time(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The least CPU seconds of some calls, and the result. The caller has compiled `work`."""
    best = math.inf
    for _ in range(repeats):
        began, calls, spent = time.process_time(), 0, 0.0
        while spent < _SHORT:
            result = jax.block_until_ready(work())
            calls, spent = calls + 1, time.process_time() - began
        best = min(best, spent / calls)
        if best > _LONG:
            break
    return best, result


def compiled_time(function: Callable[..., T], *arguments: object, repeats: int) -> tuple[float, T]:
    """The `cpu_time` of a function under `jit`."""
    compiled = jax.jit(function).lower(*arguments).compile()
    return cpu_time(lambda: compiled(*arguments), repeats)
