"""The progress bar of a solve, on standard error."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from jcde.engine.programs import State
from jcde.engine.runs import Runs

_LONG_WAIT = 0.5  # seconds; a wait of two is usually several such in a row


class Bar:
    """One line of a `rich` display; without a display it shows nothing."""

    def __init__(self, runs: Runs, display: Any = None) -> None:
        self._runs, self._display, self._best = runs, display, ""
        if display is not None:
            total = (
                None if runs.search.task.open_ended else runs.search.max_evals * (runs.count or 1)
            )
            self._line = display.add_task("", total=total)

    def show(self, state: State) -> None:
        if self._display is None:
            return
        record, coding = self._runs.record(state), self._runs.search.model.coding
        funs, violations, nfev = map(
            np.ravel, (record.best.fun, record.best.violation, record.nfev)
        )
        best = np.lexsort((funs, violations))[0]
        fun = funs[best] if coding is None else coding.signed(funs[best])
        self._best = f"f = {fun:.8g}  violation = {violations[best]:.3g}"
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
        if not console.is_interactive:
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
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    text = TextColumn("{task.completed:,.0f} evaluations  {task.description}", markup=False)
    columns = BarColumn(), text, TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as display:
        yield Bar(runs, display)
