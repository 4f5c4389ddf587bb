"""Jobs that need only a little search, each beside a peer and against a goal."""

import functools
import importlib.util
from collections.abc import Callable

from jcde.experiments.speed.timing import Effort, Table, in_new_process
from jcde.experiments.speed.workloads import arm, control, cutest, planner, sparse, tower, waits
from jcde.experiments.speed.workloads.measures import Line

# Each row's measurement, and the packages that it cannot do without.
ROWS: dict[str, tuple[Callable[[Effort], list[Line]], tuple[str, ...]]] = {
    "arm": (arm.measure, ()),
    "control": (control.measure, ("ipyopt",)),
    "planner": (planner.measure, ()),
    "tower": (tower.measure, ()),
    "sparse": (sparse.measure_solves, ("casadi",)),
    "sparse-batch": (sparse.measure_batch, ("casadi",)),
    "sparse-others": (sparse.measure_other_algorithms, ()),
    "sparse-first-call": (sparse.measure_first_call, ("mutax",)),
    "cutest": (cutest.measure_small, ("sif2jax", "ipyopt")),
    "cutest-jit": (functools.partial(cutest.measure_small, jitted=True), ("sif2jax", "ipyopt")),
    "cutest-large": (cutest.measure_large, ("sif2jax", "ipyopt")),
    "no-options": (waits.measure_evaluations, ()),
    "first-call": (waits.measure_first_calls, ("mutax",)),
    "many-runs": (waits.measure_many_runs, ("pygmo",)),
}


def table(effort: Effort) -> Table:
    rows = []
    for name in effort.rows or ROWS:
        measure, packages = ROWS[name]
        if missing := [package for package in packages if not importlib.util.find_spec(package)]:
            reason = f"skipped: install the extra `peers` for {' and '.join(missing)}"
            rows.append([name, reason, "", "", ""])
            continue
        # A first call has all the cores, and starts processes of its own.
        is_first = name.endswith("first-call")
        lines = measure(effort) if is_first else in_new_process(measure, effort)
        rows += [[*line[:-1], "yes" if line.is_met else "no"] for line in lines]
    title = "Times are CPU times after compiling, except for the first calls."
    return Table(title, ["work", "jcde", "peer", "goal", "met"], rows)
