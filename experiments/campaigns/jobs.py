"""A campaign's unit of work: all the runs of one algorithm on one problem, as one program."""

import dataclasses
import os
import platform
import re
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jcde.algorithms.protocol import Algorithm
from jcde.experiments.campaigns.both_counts import run_with_both_counts
from jcde.experiments.outcomes import VIOLATION_LEVELS, Case, Outcome
from jcde.interfaces.arguments import Plan
from jcde.interfaces.solve import solve
from jcde.modelling.problem import Problem
from jcde.result import Result
from jcde.run.loop import Loop
from jcde.run.runs import Runs
from jcde.status import Status

_COUNTERS = ("nfev", "nfev_fd", "njev", "nit", "status")


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """The work that gives one `Outcome`."""

    label: str
    algorithm: Algorithm
    case: Case
    problem: Problem
    seed: int

    def __str__(self) -> str:
        return f"{self.label} on {self.case}"

    def run(self) -> Outcome:
        began, case = time.perf_counter(), self.case
        result, by_nfev_fd = self._solve()
        if np.any(result.status == Status.INTERRUPTED):
            raise KeyboardInterrupt
        counters = {name: getattr(result, name) for name in _COUNTERS} | self._to_success(result)
        counters |= by_nfev_fd
        counters |= {name: result.stats[name] for name in sorted(result.stats.keys() - counters)}
        past = result.history
        tolerance = np.asarray(result.equality_tol)[:, None]
        measures = violation_measures(
            past.inequalities, past.equalities, tolerance, case.cumulative
        )
        return Outcome(
            algorithm=self.label,
            case=case,
            counters=counters,
            marks=np.asarray(past.nfev[0]),
            history={"fun": np.asarray(past.fun), "violation": np.asarray(past.violation)}
            | measures,
            x=flat_numbers(self.problem, result),
            seconds=time.perf_counter() - began,
            machine=this_machine(),
        )

    def _loop(self, target: float | None = None) -> Loop:
        case = self.case
        plan = Plan(self.problem, self.algorithm, max_evals=case.max_evals, target=target)
        runs = Runs(plan.search(), self.seed, case.runs)
        runs.prepare()
        return Loop(runs)

    def _solve(self) -> tuple[Result, dict[str, np.ndarray]]:
        """The runs; for CEC2020, which is judged by both counts, also their ends by `nfev_fd`."""
        case = self.case
        if case.suite != "cec2020":
            result = solve(
                self.problem, self.seed, self.algorithm, max_evals=case.max_evals, runs=case.runs
            )
            return jax.device_get(result), {}
        result, cut = jax.device_get(run_with_both_counts(self._loop()))
        measures = violation_measures(cut.g, cut.h, result.equality_tol, case.cumulative)
        return result, {
            "fun_by_nfev_fd": cut.fun,
            "mean_violation_by_nfev_fd": measures["mean_violation"],
        }

    def _to_success(self, result: Result) -> dict[str, Any]:
        """The runs again, with a target: they take the same path, and stop at their success."""
        case = self.case
        nfev = nfev_fd = np.full(case.runs, np.nan)
        goal = -np.inf if case.target is None else case.sign * case.target
        succeeds = result.success & (case.sign * result.fun <= goal)
        if succeeds.any():
            loop, stride = self._loop(case.target), int(result.nit.max()) // 50 + 1
            finish = loop.runs.search.workers.finish
            # Not `solve`, which would also take the runs that fail to the end of their budget.
            state = finish(loop.run(None, 0))
            while np.any(succeeds & (loop.runs.statuses(state) == Status.RUNNING)):
                state = finish(loop.run(state, stride))
            again = loop.runs.output(state)
            reached = succeeds & (again.status == Status.TARGET_REACHED)
            nfev, nfev_fd = (np.where(reached, n, np.nan) for n in (again.nfev, again.nfev_fd))
        return {"nfev_to_success": nfev, "nfev_fd_to_success": nfev_fd}


def flat_numbers(problem: Problem, result: Result) -> np.ndarray:
    """`Outcome.x`: a row of numbers for each run."""
    layout = problem.layout
    leaves = layout.structure.flatten_up_to(result.x)
    for choice in problem.options:
        if not choice.ordered:
            leaves[choice.leaf] = jax.tree.leaves(layout.unflatten(result.coordinates))[choice.leaf]
    return layout.flatten_rows(leaves)


def violation_measures(g: Any, h: Any, tolerance: Any, cumulative: bool) -> dict[str, np.ndarray]:
    """The suites' measures of violation, over the last axis. An equality counts with all of |h|."""
    h = np.abs(h)
    amounts = np.concatenate([np.maximum(g, 0), np.where(h <= tolerance, 0, h)], axis=-1)
    amounts = np.where(np.isnan(amounts), np.inf, amounts)
    above = np.stack([(amounts > level).sum(-1) for level in VIOLATION_LEVELS.values()])
    triple = above if cumulative else np.diff(above, axis=0, prepend=0)
    return {
        "mean_violation": amounts.sum(-1) / max(amounts.shape[-1], 1),
        "violated": (amounts > 0).sum(-1),
        **dict(zip(VIOLATION_LEVELS, triple, strict=True)),
    }


def this_machine() -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    model = cpuinfo.exists() and re.search(r"model name\s*: (.+)", cpuinfo.read_text())
    return {
        **{name: version(name) for name in ("jcde", "jax", "jaxlib", "numpy")},
        "Python": platform.python_version(),
        "system": platform.platform(),
        "processor": model[1] if model else platform.processor() or platform.machine(),
        "cores": os.cpu_count(),
        "device": jax.devices()[0].device_kind,
    }
