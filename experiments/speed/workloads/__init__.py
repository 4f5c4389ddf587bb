"""Complete jobs, each beside the tool that one would otherwise use."""

import importlib.util
from collections.abc import Callable

from jcde.experiments.speed.timing import Effort, Table, in_new_process
from jcde.experiments.speed.workloads import arm, control, cutest, sparse
from jcde.experiments.speed.workloads.measures import Line

# Each row's measurement, and the packages that it cannot do without.
ROWS: dict[str, tuple[Callable[[Effort], list[Line]], tuple[str, ...]]] = {
    "control": (control.measure, ("ipyopt",)),
    "arm": (arm.measure, ()),
    "cutest": (cutest.measure_small, ("sif2jax", "ipyopt")),
    "sparse": (sparse.measure_solves, ("casadi",)),
    "sparse-batch": (sparse.measure_batch, ("casadi",)),
    "sparse-others": (sparse.measure_other_algorithms, ("casadi",)),
    "cutest-large": (cutest.measure_large, ("sif2jax", "ipyopt")),
}


def table(effort: Effort) -> Table:
    rows = []
    for name in effort.rows or ROWS:
        measure, packages = ROWS[name]
        if missing := [package for package in packages if not importlib.util.find_spec(package)]:
            rows.append([name, f"skipped: install the extra `peers` for {' and '.join(missing)}"])
        else:
            rows += map(list, in_new_process(measure, effort))
    return Table("Times are CPU times after compiling.", ["work", "jcde", "peer"], rows)
