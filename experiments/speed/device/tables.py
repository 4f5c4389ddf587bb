"""The command's two tables, written a row at a time and within its time limit."""

import contextlib
import platform
import queue
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import NamedTuple

import jax

import jcde
from jcde.backend import cores
from jcde.experiments.compare.tables import print_heading, print_row
from jcde.experiments.speed.device.batches import Timed, all_batches
from jcde.experiments.speed.device.checks import Check, all_checks
from jcde.experiments.speed.device.worker import Failure, Worker
from jcde.run.memory import host_memory_bytes

SIZES = 1, 1000, 100_000
_CHECKS_SHARE = 0.75  # of the time, at most
_MARGIN = 0.96  # of the time; the rest is for starting and ending
_MOST_WORKERS = 8  # each holds some hundred MiB of a GPU's memory
_WORKER_BYTES = 3 * 2**30  # of the host, to compile Auto for an accelerator
_RIGHT = "right"


class Device(NamedTuple):
    platform: str
    kind: str
    number: int


def _default_device() -> Device:
    device = jax.devices()[0]
    return Device(device.platform, device.device_kind, jax.device_count())


def check_and_time(minutes: float, as_accelerator: bool, quick: bool) -> bool:
    """Prints the tables. Returns whether every check was right, and no timing raised."""
    began, seconds = time.monotonic(), 60 * minutes * _MARGIN
    # This process leaves the device to its workers.
    with Worker("off") as worker:
        try:
            device = worker.call(seconds, _default_device)
        except (Failure, TimeoutError) as error:
            raise ValueError(f"JAX found no device in time. {error}") from error
    print(
        f"jcde {jcde.__version__} and JAX {jax.__version__} on {device.number} × {device.kind}, "
        f"with {cores.available()} cores ({platform.machine()})."
        + " The code is that of an accelerator." * as_accelerator
        + " This is the quick version, with GDE and SQP alone." * quick
    )
    checks, batches = all_checks(), all_batches()
    if quick:
        checks = [check for check in checks if check.name in ("GDE", "SQP")]
        batches = {name: work for name, work in batches.items() if name[:3] in ("GDE", "SQP")}
    most = 1 if device.platform == "tpu" else _MOST_WORKERS  # a TPU serves one process
    count = max(int(min(cores.available(), most, host_memory_bytes() / _WORKER_BYTES)), 1)
    faults = run_checks(checks, count, as_accelerator, began + _CHECKS_SHARE * seconds)
    sizes = SIZES[:2] if quick else SIZES
    faults += run_timings(batches, sizes, device, as_accelerator, began + seconds)
    taken = f"{(time.monotonic() - began) / 60:.1f} minutes"
    if faults:
        print(f"\nAfter {taken}, these did not pass:", *(f"- {f}" for f in faults), sep="\n")
    else:
        print(f"\nAll {len(checks)} checks passed, in {taken} with the timings.")
    return not faults


def run_checks(checks: Sequence[Check], count: int, as_accelerator: bool, end: float) -> list[str]:
    """On so many processes, until the clock shows `end`. Returns the faults."""
    free, faults = queue.SimpleQueue[Worker](), []

    def verdict(check: Check) -> tuple[Check, str, float]:
        worker, began = free.get(), time.monotonic()
        try:
            worker.call(end - began, check.run)
            text = _RIGHT
        except Failure as failure:
            text = f"FAILED: {failure}"
        except TimeoutError:
            text = "NOT CHECKED: the time ran out, so raise --minutes"
        finally:
            free.put(worker)
        return check, text, time.monotonic() - began

    print_heading("algorithm", "precision", "with", "answer", "s, with compiling")
    with contextlib.ExitStack() as stack:
        cache = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        for _ in range(count):
            free.put(stack.enter_context(Worker(cache, as_accelerator)))
        threads = ThreadPoolExecutor(count)
        stack.callback(threads.shutdown, wait=False, cancel_futures=True)
        for future in as_completed([threads.submit(verdict, check) for check in checks]):
            check, text, seconds = future.result()
            print_row(check.name, check.precision, check.uses, text, f"{seconds:.1f}")
            if text != _RIGHT:
                faults.append(f"{check.name} in {check.precision}, with {check.uses}")
    return faults


class _Timer:
    """Times batches on one device, and keeps what went wrong."""

    def __init__(self, worker: Worker, is_cpu: bool) -> None:
        self._worker, self._is_cpu = worker, is_cpu
        self._seconds_a_solve: dict[str, float] = {}
        self.faults: list[str] = []

    def timing(self, name: str, work: Callable, size: int, seconds: float) -> Timed | str:
        """The times, or why there are none."""
        # A CPU is full at 1,000 solves, so their time says what more would take.
        expected = size * self._seconds_a_solve.get(name, 0)
        if expected > seconds / 2 > 0:
            return f"not run: it would take about {expected:,.0f} s"
        try:
            found = self._worker.call(seconds, work, size)
        except TimeoutError:
            return "the time ran out"
        except Failure as failure:
            self.faults.append(f"{name}, in a batch of {size:,}")
            return f"FAILED: {failure}"
        if self._is_cpu and size > 1:
            self._seconds_a_solve[name] = found.seconds / size
        return found


def run_timings(
    batches: dict[str, Callable],
    sizes: Sequence[int],
    device: Device,
    as_accelerator: bool,
    end: float,
) -> list[str]:
    """One after another, in float64, until the clock shows `end`. Returns the faults."""
    is_cpu = device.platform == "cpu"
    has_rival = as_accelerator or not is_cpu
    columns = ["batch", "size", "compile s", "µs a solve", "ns an evaluation", "feasible"]
    print_heading(*columns, *["µs a solve on all the cores", "times as fast"] * has_rival)
    with (
        Worker("off", as_accelerator) as on_device,
        Worker("off", cpu_only=True) as on_cpu,
    ):
        own, rival = _Timer(on_device, is_cpu), _Timer(on_cpu, is_cpu=True)
        for done, (name, work) in enumerate(batches.items()):
            for size in sizes:
                # Each kind of batch may take twice its share of the time that is left.
                share = min(2 / (len(batches) - done), 1)
                found = own.timing(name, work, size, share * (end - time.monotonic()))
                cells = _cells(found, size)
                if has_rival:
                    other = rival.timing(name, work, size, share * (end - time.monotonic()) / 2)
                    cells += _beside(found, other, size)
                print_row(name, f"{size:,}", *cells)
    return own.faults + [f"{fault}, on the CPU" for fault in rival.faults]


def _figure(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def _cells(found: Timed | str, size: int) -> list[str]:
    if isinstance(found, str):
        return ["", found, "", ""]
    return [
        f"{found.compile_seconds:.1f}",
        _figure(1e6 * found.seconds / size),
        _figure(1e9 * found.seconds / found.evaluations),
        "" if found.succeeded is None else f"{found.succeeded:,}",
    ]


def _beside(found: Timed | str, other: Timed | str, size: int) -> list[str]:
    if isinstance(other, str):
        return [other, ""]
    ratio = "" if isinstance(found, str) else _figure(other.seconds / found.seconds)
    return [_figure(1e6 * other.seconds / size), ratio]
