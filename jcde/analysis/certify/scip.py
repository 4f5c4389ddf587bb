"""SCIP in a process of its own.

There it cannot print to the user's terminal or take over Ctrl-C, and if it crashes or overruns its
time, the bound so far is still at hand.
"""

import contextlib
import dataclasses
import importlib
import math
import os
import pickle
import queue
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

FINEST_TOLERANCE = 1e-9  # on feasibility, that SCIP's LP solver can keep
_WORKER = Path(__file__).with_name("worker.py")
_GRACE = 2.0  # seconds past the limit, for SCIP to stop by itself
_POLL = 0.1


@dataclasses.dataclass
class Report:
    """What SCIP has found so far, in the terms of the formulation.

    Attributes:
        status: "starting", "running", one of SCIP's own, or "failed" with the reason in `error`.
    """

    status: str = "starting"
    bound: float = -math.inf
    fun: float = math.inf
    solution: dict[int, float] | None = None
    seconds: float = 0.0
    error: str = ""

    @property
    def is_finished(self) -> bool:
        """Whether SCIP closed its own gap."""
        return self.status in ("optimal", "gaplimit")

    def raise_if_interrupted(self) -> None:
        if self.status == "userinterrupt":
            raise KeyboardInterrupt


def require_scip() -> None:
    try:
        importlib.import_module("pyscipopt")
    except ImportError as error:
        raise ImportError(
            'certify needs PySCIPOpt: install jcde\'s extra `certify`, by pip install ".[certify]" '
            "in its checkout, or run pip install pyscipopt"
        ) from error


def run_scip(
    task: dict[str, Any],
    parameters: dict[str, Any],
    seconds: float,
    show: Callable[[Report], None] = lambda _: None,
) -> Report:
    report = Report()
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    with (
        tempfile.TemporaryFile() as printed,
        subprocess.Popen(
            [sys.executable, "-P", str(_WORKER)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=printed,
            env=environment,
            start_new_session=True,  # out of reach of the terminal's Ctrl-C
        ) as process,
    ):
        updates: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        message = pickle.dumps(task | {"parameters": parameters, "seconds": seconds})
        pipes = process.stdin, process.stdout
        talker = threading.Thread(target=_talk, args=(*pipes, message, updates.put), daemon=True)
        try:
            talker.start()
            _follow(report, updates, seconds, show)
        except KeyboardInterrupt:
            report.status = "userinterrupt"
        finally:
            process.kill()
            talker.join()
            with contextlib.suppress(OSError):
                process.communicate()
        if report.status == "failed":
            printed.seek(0)
            lines = printed.read().decode(errors="replace").strip().splitlines()
            report.error = lines[-1] if lines else f"exit status {process.returncode}"
    return report


def _talk(tasks: IO[bytes], reports: IO[bytes], message: bytes, deliver: Callable) -> None:
    with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
        tasks.write(message)
        tasks.flush()
        while True:
            deliver(pickle.load(reports))
    deliver({"status": "failed"})  # read only if no last report came before it


def _follow(
    report: Report, updates: queue.SimpleQueue, seconds: float, show: Callable[[Report], None]
) -> None:
    began = math.inf
    while report.status in ("starting", "running"):
        with contextlib.suppress(queue.Empty):
            vars(report).update(updates.get(timeout=_POLL))
            began = min(began, time.monotonic())
            show(report)
        if report.status == "running" and time.monotonic() - began > seconds + _GRACE:
            report.status, report.seconds = "timelimit", time.monotonic() - began
