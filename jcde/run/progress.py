"""The progress bar of a solve, on standard error."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jcde.algorithms.interior_point import InteriorPoint
from jcde.modelling.coding import Coding
from jcde.run.programs import State
from jcde.run.runs import Pieces, Runs

_LONG_WAIT = 0.5  # seconds; a wait of two is usually several such in a row
_REDRAW_SECONDS = 0.2
_HEADING = "iteration                f   violation  optimality     barrier        step"


class Bar:
    """One line of a `rich` display; without a display it shows nothing."""

    def __init__(self, runs: Runs, display: Any = None) -> None:
        self._runs, self._display, self._best = runs, display, ""
        if display is not None:
            total = (
                None if runs.search.task.open_ended else runs.search.max_evals * (runs.count or 1)
            )
            self._line = display.add_task("", total=total)

    @property
    def lists_iterations(self) -> bool:
        """Whether each iteration gets a line of its own, and so must be a chunk of its own."""
        is_interior = isinstance(self._runs.search.algorithm, InteriorPoint)
        return self._display is not None and is_interior and self._runs.count is None

    def _print_iteration(self, state: State, coding: Coding | None) -> None:
        solve, number = state.search.solve, int(state.record.generation)
        if not number:
            line = _HEADING
        elif not np.isfinite(solve.point.violation):  # the next solve has taken its place
            return
        else:
            point = jax.device_get(solve.point)
            fun = self._runs.search.stated_fun(
                point.fun if coding is None else coding.signed(point.fun)
            )
            missed = np.concatenate([point.g, np.abs(point.h)]).max(initial=0)
            others = missed, solve.optimality, solve.current_barrier, solve.step_length
            mark = "r" if solve.is_restoring else " "
            line = f"{number:9}{mark}{fun:16.9g}" + "".join(f"{float(n):12.2e}" for n in others)
        self._display.console.print(line, markup=False, highlight=False)

    def show(self, pieces: Pieces) -> None:
        if self._display is None:
            return
        record, coding = self._runs.record(pieces), self._runs.search.model.coding
        funs, violations, nfev = map(
            np.ravel, (record.best.fun, record.best.violation, record.nfev)
        )
        best = np.lexsort((funs, violations))[0]
        fun = 0 - funs[best] if coding is not None and coding.maximizes_first else funs[best]
        fun = self._runs.search.stated_fun(fun)
        self._best = f"f = {fun:.8g}  violation = {violations[best]:.3g}"
        if self.lists_iterations:
            self._print_iteration(pieces[0], coding)
        self._display.update(self._line, completed=nfev.sum(dtype=np.int64), description=self._best)

    @contextlib.contextmanager
    def waiting_for(self, purpose: str) -> Iterator[None]:
        if self._display is None:
            yield
            return
        console, text = self._display.console, f"compiling {purpose}"
        self._display.update(self._line, description=text)
        # Where the bar cannot be redrawn, as in a log, a long wait gets a line of its own.
        notice = threading.Timer(_LONG_WAIT, console.print, [f"jcde is {text}."])
        if not (console.is_interactive or console.is_jupyter):
            notice.start()
        try:
            yield
        finally:
            notice.cancel()
            self._display.update(self._line, description=self._best)


@contextlib.contextmanager
def progress_bar(runs: Runs, shown: bool) -> Iterator[Bar]:
    if not shown:
        yield Bar(runs)
        return
    from rich.progress import BarColumn, TextColumn, TimeElapsedColumn

    text = TextColumn("{task.completed:,.0f} evaluations  {task.description}", markup=False)
    with live_display(BarColumn(), text, TimeElapsedColumn()) as display:
        yield Bar(runs, display)


@contextlib.contextmanager
def live_display(*columns: Any) -> Iterator[Any]:
    """A `rich.progress.Progress` that is redrawn on standard error, or in a notebook's cell."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if not console.is_jupyter:
        with Progress(*columns, console=console, redirect_stdout=False) as progress:
            yield progress
        return
    # rich's own way needs ipywidgets, while every notebook can replace an output.
    from IPython.display import display

    progress, ended = Progress(*columns, console=console), threading.Event()
    output = display(progress.make_tasks_table(progress.tasks), display_id=True)

    def redraw() -> None:
        while not ended.wait(_REDRAW_SECONDS):
            output.update(progress.make_tasks_table(progress.tasks))

    drawing = threading.Thread(target=redraw, name="jcde progress", daemon=True)
    drawing.start()
    try:
        yield progress
    finally:
        ended.set()
        drawing.join()
        output.update(progress.make_tasks_table(progress.tasks))
