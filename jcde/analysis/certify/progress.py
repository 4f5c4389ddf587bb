"""The line on standard error that shows the gap closing."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator

Display = Callable[[float, float, float], None]  # takes the best f, the bound and the gap

_LOG_EVERY = 2.0  # seconds, where the line cannot be redrawn


@contextlib.contextmanager
def gap_display(shown: bool) -> Iterator[Display]:
    if not shown:
        yield lambda *_: None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    console, logged = Console(stderr=True), -math.inf
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with Progress(*columns, console=console, redirect_stdout=False) as display:
        line = display.add_task("starting SCIP", total=None)

        def show(fun: float, bound: float, gap: float) -> None:
            nonlocal logged
            text = f"f = {fun:.8g}  bound = {bound:.8g}  gap = {gap:.2g}"
            display.update(line, description=text)
            if not console.is_interactive and time.monotonic() > logged + _LOG_EVERY:
                logged = time.monotonic()
                console.print(text, highlight=False)

        yield show
