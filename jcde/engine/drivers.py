"""Which driver runs a search. All of them call the same algorithm code."""

from typing import Any

import jax
from jax import Array

from jcde.algorithms.asking import Asking
from jcde.engine.asking_run import AskingRun
from jcde.engine.black_box_run import BlackBoxRun
from jcde.engine.host_run import HostRun
from jcde.engine.pieces import RunsInTurn, SpreadRuns
from jcde.engine.runs import Runs
from jcde.engine.search import Search


def driver(search: Search, key: Any, known: Array, count: int | None) -> Runs:
    if search.device(key, known) is None:
        return Runs(search, key, known, count)
    # A subclass with a step of its own must not be bypassed.
    asks = getattr(type(search.algorithm), "step", None) is Asking.step
    single = (BlackBoxRun if search.host else AskingRun) if asks else HostRun
    if count is None:
        return single(search, key, known) if asks or search.host else Runs(search, key, known, None)
    if search.host is not None:
        return RunsInTurn(search, key, known, count, single)
    if jax.device_count() == 1 and not search.model.runs_python:
        return SpreadRuns(search, key, known, count)
    return Runs(search, key, known, count)
