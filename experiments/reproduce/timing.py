"""The suites' measure of an algorithm's own cost: (T2 − T1) / T1, for 10,000 evaluations."""

import json
import timeit
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jcde import Problem, solve
from jcde.algorithms.protocol import Algorithm
from jcde.backend.fusion import fused
from jcde.experiments import published
from jcde.experiments.folder import write
from jcde.experiments.outcomes import Outcome
from jcde.experiments.report.table import Table
from jcde.model.traced import TracedModel
from jcde.operators.sampling import uniform_points

EVALUATIONS = 10_000
_HEADER = {"format": "jcde timing", "version": 1}


@jax.jit
@fused
def _one_at_a_time(model: TracedModel, x: Array) -> Any:
    return lax.map(model.values, x)


def _seconds(work: Callable[[], Any]) -> float:
    """The least of a few tries, which leaves out the one that compiles."""
    return min(timeit.repeat(lambda: jax.block_until_ready(work()), number=1, repeat=5))


def measure(problem: Problem, algorithm: Algorithm, runs: int) -> list[float]:
    """T1 and T2. The runs are timed together, since the campaign has compiled that program."""
    model = TracedModel.of(problem)
    x = uniform_points(jax.random.key(0), EVALUATIONS, model.lower, model.upper)
    return [
        _seconds(lambda: _one_at_a_time(model, x)),
        _seconds(lambda: solve(problem, 0, algorithm, max_evals=EVALUATIONS, runs=runs)) / runs,
    ]


def read_times(file: Path) -> dict[str, list[float]]:
    """T1 and T2 by case. What is missing, damaged or of another format is measured again."""
    try:
        content = json.loads(file.read_bytes())
        if all(content[name] == value for name, value in _HEADER.items()):
            return {case: [float(t1), float(t2)] for case, (t1, t2) in content["seconds"].items()}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        pass
    return {}


def timing_table(
    table: str,
    algorithm: Algorithm,
    problems: Sequence[Problem],
    outcomes: Sequence[Outcome],
    file: Path,
) -> Table:
    """Ours beside the published table. The times are kept in the file, and measured only once."""
    times = read_times(file)
    for problem, case in zip(problems, (outcome.case for outcome in outcomes), strict=True):
        if str(case) not in times:
            times[str(case)] = measure(problem, algorithm, case.runs)
            write(file, json.dumps(_HEADER | {"seconds": times}, indent=1).encode())
    rows: list[list[Any]] = []
    for theirs in published.rows(table):
        dim = theirs["dim"]
        if found := [times[str(o.case)] for o in outcomes if dim in (None, o.case.dim)]:
            name, (t1, t2) = f"{dim}D" if dim else "all", np.mean(found, axis=0)
            rows.append([name, "ours", t1, t2, (t2 - t1) / t1])
            rows.append([name, "paper", theirs["t1"], theirs["t2"], theirs["ratio"]])
    return Table(
        "timing",
        "Timing",
        f"The seconds for {EVALUATIONS:,} bare evaluations, one at a time (T1), and for a search "
        "of that many (T2), as means over the problems and without compiling. The machines and "
        "the problems' code differ, and quicker problems raise the ratio.",
        {"problems": "", "source": "", "T1": ".6f", "T2": ".6f", "(T2 − T1) / T1": ".3f"},
        rows,
    )
