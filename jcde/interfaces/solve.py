"""`solve`: the one call."""

import os
from typing import Any

import jax

from jcde.algorithms.protocol import Algorithm
from jcde.backend.tracing import PyTree, is_traced
from jcde.derivatives.rule import with_derivatives
from jcde.engine.chunks import Keeper, run_in_chunks
from jcde.engine.drivers import driver
from jcde.engine.programs import TO_THE_END
from jcde.evaluation.runtime_errors import model_errors_explained
from jcde.interfaces.arguments import read_known_points, read_search
from jcde.interfaces.completion import completed
from jcde.interfaces.simulators import refuse_in_transformation
from jcde.modelling.checks import check_number, read_count
from jcde.modelling.problem import Problem
from jcde.result import Result


@model_errors_explained()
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
    least bad point and a status. So does Ctrl-C.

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
    search = read_search(
        problem,
        algorithm,
        max_evals=max_evals,
        target=target,
        workers=workers,
        x0=x0,
        optima=optima,
        known=known,
    )
    batch = driver(search, key, read_known_points(problem, search, x0), count)
    spans_processes = batch.mesh is not None and jax.process_count() > 1
    if not (batch.traced or spans_processes or is_traced(search.model)):
        file = None if checkpoint is None else batch.checkpoint(checkpoint)
        source = file if file is not None and file.path.exists() else None
        result = run_in_chunks(batch, Keeper(batch, file), source, max_seconds, progress)
        return completed(result, problem, search)

    refuse_in_transformation(problem, known)
    needs_host = {
        "max_seconds": max_seconds,
        "progress": progress or None,
        "checkpoint": checkpoint,
    }
    for name, value in needs_host.items():
        if value is not None:
            place = (
                "across several processes" if spans_processes else "inside jit, vmap, scan or grad"
            )
            raise ValueError(
                f"`{name}` needs the host between compiled chunks, so it cannot be used {place}: "
                "leave it out, or call solve directly"
            )
    result = batch.result(batch.advance(batch.start(), TO_THE_END))
    return completed(with_derivatives(search.model, result), problem, search)
