"""`solve`: the one call."""

import dataclasses
import os
from typing import Any

from jcde.algorithms.protocol import Algorithm
from jcde.backend.tracing import PyTree, in_transformation, is_traced
from jcde.derivatives.rule import with_derivatives
from jcde.interfaces.arguments import Plan
from jcde.interfaces.completion import completed
from jcde.interfaces.debugging import point_at_nan
from jcde.interfaces.entering import entry_point
from jcde.interfaces.simulators import refuse_in_transformation
from jcde.modelling.checks import check_number, read_count
from jcde.modelling.problem import Problem, check_problem
from jcde.result import Result
from jcde.run import programs
from jcde.run.checkpoint import Checkpoint, writable
from jcde.run.loop import Loop
from jcde.run.migration import as_stored
from jcde.run.runs import Runs
from jcde.run.transformed import at_once, spans_processes


@entry_point
def solve(
    problem: Problem,
    key: Any = 0,
    algorithm: Algorithm | None = None,
    *,
    max_evals: int | None = None,
    runs: int | None = None,
    target: Any = None,
    x0: PyTree = None,
    max_seconds: float | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike | None = None,
    workers: Any = None,
    optima: int | None = None,
    known: tuple | None = None,
) -> Result:
    """Find the best feasible point of a problem. Works under `jit`, `vmap`, `scan` and `grad`.

    Bad input raises before the search starts. A search that fails does not raise: it returns its
    least bad point and a status. So does Ctrl-C, once the search has run for a second. An earlier
    one is raised, as is an error of the model, with the attributes `result` and `calls`.

    Args:
        problem: What to minimise.
        key: A JAX key or an integer seed.
        algorithm: `Auto()` by default.
        max_evals: The budget of each run, never exceeded. Without it `Auto` stops by itself, and
            a paper's algorithm takes its paper's budget.
        runs: So many independent runs; every field of the result gains a leading axis.
        target: Stop a run at its first feasible point with f <= target, or >= if it maximises.
        x0: One known point or several. The result is never worse than the best of them.
        max_seconds: Stop after about this long, not counting compiling.
        progress: Show a progress bar on standard error.
        checkpoint: A file to save the search in, and to resume it from if the file exists.
        workers: For a black box, how to evaluate a batch of points in parallel: a number of
            threads (-1 for one a core), or any executor with a `map`.
        optima: Also list up to so many distinct local optima, in `result.optima`.
        known: Rows (x, f, g, h) of a black box that were evaluated earlier, such as
            `result.calls`. They guide the search, may be the answer, and are not called or charged.

    Examples:
        >>> import jcde
        >>> disc = jcde.Problem(lambda x: x.sum(), [-2, -2], 2, inequalities=lambda x: x @ x - 1)
        >>> round(float(jcde.solve(disc).fun), 4)
        -1.4142
    """
    if max_seconds is not None and max_seconds != float("inf"):
        check_number("max_seconds", max_seconds, 0)
    count = None if runs is None else read_count("runs", runs, 2**63)
    path = None if checkpoint is None else writable(checkpoint)
    check_problem(problem)
    problem = problem if path is None else as_stored(problem, path)
    options = {"target": target, "workers": workers, "optima": optima, "known": known}
    search = Plan(problem, algorithm, max_evals=max_evals, **options).search(x0)
    is_staged = in_transformation((search.task, search.x0, key))
    is_spread = not is_staged and spans_processes(search, count)
    if is_staged or is_spread or is_traced(search.model):
        refuse_in_transformation(problem, known)
        controls = {"max_seconds": max_seconds, "progress": progress or None, "checkpoint": path}
        place = "across several processes" if is_spread else "inside jit, vmap, scan or grad"
        for name in (name for name, value in controls.items() if value is not None):
            raise ValueError(
                f"`{name}` needs the host between compiled chunks, so it cannot be used {place}: "
                "leave it out, or call solve directly"
            )

    def for_the_user(result: Result) -> Result:
        return completed(with_derivatives(search.model, search.present(result)), problem, search)

    if is_staged or is_spread:
        return for_the_user(at_once(search, key, count, programs.finish, is_spread))
    search = dataclasses.replace(search, is_single=count is None)
    file = None if path is None else Checkpoint.of(path, search, count, with_x0=True)
    loop = Loop(Runs(search, key, count), file, max_seconds, progress)
    output = loop.to_the_end()
    point_at_nan(problem, loop)
    return loop.delivered(for_the_user(output))
