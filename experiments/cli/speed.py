"""`jcde speed`: the timings of the manual's results, on this machine."""

import os
import platform
import sys
from typing import Annotated

import jax
import rich.box
import rich.table
from rich.console import Console
from typer import Argument, Exit, Option

from jcde.experiments.campaigns.user_code import nearest
from jcde.experiments.cli.options import count
from jcde.experiments.speed import peers, startup, workloads
from jcde.experiments.speed.device.tables import check_and_time
from jcde.experiments.speed.timing import Effort
from jcde.modelling.checks import check_number

PARTS = {"startup": startup.table, "peers": peers.table, "workloads": workloads.table}


def speed(
    parts: Annotated[
        list[str] | None,
        Argument(
            metavar="[PART]...",
            help=f"Any of {', '.join(PARTS)}; all by default. Or `device` alone, which checks and "
            "times jcde on the default device.",
        ),
    ] = None,
    runs: Annotated[int, count(sys.maxsize, "The independent runs in each timed call.")] = 25,
    quick: Annotated[bool, Option("--quick", help="A small, rough version.")] = False,
    row: Annotated[
        list[str] | None,
        Option(
            help=f"Only this row of workloads; repeat it for more: {', '.join(workloads.ROWS)}."
        ),
    ] = None,
    minutes: Annotated[float | None, Option(help="device: the time limit; 8 by default.")] = None,
    accelerator_path: Annotated[
        bool, Option("--accelerator-path", help="device: run an accelerator's code on a CPU.")
    ] = False,
) -> None:
    """Time jcde and other libraries on this machine. Keep it idle meanwhile."""
    for part in parts or ():
        if part not in (*PARTS, "device"):
            raise ValueError(f"Unknown part {part!r}; {nearest(part, [*PARTS, 'device'])}.")
    for name in row or ():
        if name not in workloads.ROWS:
            raise ValueError(f"Unknown row {name!r}; {nearest(name, workloads.ROWS)}.")
    if row and "workloads" not in (parts or ()):
        raise ValueError("--row chooses among the workloads: use `jcde speed workloads --row`.")
    if parts == ["device"]:
        minutes = 8 if minutes is None else minutes
        check_number("--minutes", minutes, 0.1, 1440)
        raise Exit(0 if check_and_time(minutes, accelerator_path, quick) else 1)
    if "device" in (parts or ()) or minutes is not None or accelerator_path:
        raise ValueError(
            "`jcde speed device` takes no other part, and only it takes --minutes and "
            "--accelerator-path."
        )
    effort = Effort(runs, 10_000 if quick else 50_000, quick, tuple(row or ()))
    cores = "one core unless said" if hasattr(os, "sched_setaffinity") else "all cores"
    console = Console(markup=False, highlight=False, width=None if os.isatty(1) else sys.maxsize)
    console.print(
        f"JAX {jax.__version__} on {jax.devices()[0].device_kind} ({platform.machine()}, {cores}), "
        f"float64, {runs} runs.{' This is the quick version: its figures are rough.' * quick}"
    )
    for part in parts or PARTS:
        title, columns, rows = PARTS[part](effort)
        table = rich.table.Table(*columns, box=rich.box.MARKDOWN)
        for row in rows:
            table.add_row(*row)
        console.print(title, table, sep="\n")
