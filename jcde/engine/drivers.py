"""Which driver runs a search. All of them call the same algorithm code."""

from typing import Any

import jax
from jax import Array

from jcde.algorithms.auto import Auto
from jcde.engine.pieces import SpreadRuns
from jcde.engine.quick import QuickRun
from jcde.engine.runs import Runs
from jcde.engine.search import Search


def driver(search: Search, key: Any, known: Array, count: int | None) -> Runs:
    if search.runs_here(key, known):
        if count is None and _has_auto_s_steps(type(search.algorithm)):
            return QuickRun(search, key, known)
        if count is not None and jax.device_count() == 1 and not search.model.runs_python:
            return SpreadRuns(search, key, known, count)
    return Runs(search, key, known, count)


def _has_auto_s_steps(kind: type) -> bool:
    steps = "init", "step", "multipliers"
    return all(getattr(kind, name, None) is getattr(Auto, name) for name in steps)
