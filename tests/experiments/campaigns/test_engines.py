"""One campaign gives one runs.csv, wherever it runs and whatever is killed. Real processes."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time

import pytest

from jcde.experiments import load_campaign
from jcde.experiments.campaigns import engines

pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")  # Dask installs it

PATIENCE = 600
JCDE = sys.executable, "-m", "jcde.experiments"
LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


def wait_for(condition, process=None):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        assert process is None or process.poll() is None or condition(), process.log.read_text()
        time.sleep(0.05)
    return value


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture(scope="module")
def bench(models, own_algorithm):
    """Two jobs: the user's algorithm on a suite's problem and on the user's."""
    algorithm = "--algorithm", f"{own_algorithm}:CurrentToBest"
    sizes = "--runs", "3", "--max-evals", "2000"
    return "bench", "cec2006/g08", f"{models}:disc", *algorithm, *sizes, "--out"


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    """Starts a process. With `stall`, the first job on the user's problem waits to be killed."""
    home, started = tmp_path_factory.mktemp("processes"), []

    def start(*arguments, stall=None):
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(home / "compiled")}
        environment |= {"JAX_ENABLE_X64": "0", "DASK_TEMPORARY_DIRECTORY": str(home)}
        environment |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        environment |= {"STALL_LINK": str(stall)} if stall else {}
        log = home / f"{len(started)}.log"
        with log.open("w") as file:
            streams = {"stdout": file, "stderr": file}
            process = subprocess.Popen(
                list(map(str, arguments)), env=environment, start_new_session=True, **streams
            )
        process.log = log
        started.append(process)
        return process

    yield start
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def finish(process):
    assert process.wait(PATIENCE) == 0, process.log.read_text()


def stalled(link, process):
    wait_for(link.is_symlink, process)
    return int(os.readlink(link))


def tables(folder):
    return [(folder / name).read_text() for name in ("runs.csv", "checkpoints.csv")]


@pytest.fixture(scope="module")
def on_one_worker(start, bench, tmp_path_factory):
    out = tmp_path_factory.mktemp("one")
    finish(start(*JCDE, *bench, out, "--workers", 1))
    assert len(tables(out)[0].splitlines()) == 1 + 2 * 3
    return tables(out)


@pytest.mark.exhaustive
def test_two_workers_of_which_one_is_lost(start, bench, on_one_worker, tmp_path):
    process = start(*JCDE, *bench, tmp_path / "out", "--workers", 2, stall=tmp_path / "stall")
    worker = stalled(tmp_path / "stall", process)
    assert worker != process.pid
    os.kill(worker, signal.SIGKILL)
    finish(process)
    assert tables(tmp_path / "out") == on_one_worker


@pytest.mark.slow
def test_a_second_process_and_then_kill_9(start, bench, on_one_worker, command, tmp_path):
    out = tmp_path / "out"
    process = start(*JCDE, *bench, out, "--workers", 2, stall=tmp_path / "stall")
    worker = stalled(tmp_path / "stall", process)
    saved = wait_for(lambda: {f: f.read_bytes() for f in out.glob("parts/*.gz")}, process)

    second = command(*bench, out)
    assert second.status == 2 and f"Another process is using {out}" in second.err

    process.kill()
    process.wait()
    wait_for(lambda: has_ended(worker))
    assert len(load_campaign(out).outcomes) == 1
    resumed = start(*JCDE, *bench, out, "--workers", 1)
    finish(resumed)
    assert "1 of 2 jobs were saved before" in resumed.log.read_text()
    assert {file: file.read_bytes() for file in saved} == saved  # a part records its seconds
    assert tables(out) == on_one_worker


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(start, bench, on_one_worker, tmp_path):
    dask, file = (sys.executable, "-m", "dask"), tmp_path / "scheduler.json"
    scheduler = start(*dask, "scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", file)

    def read_address():
        with contextlib.suppress(FileNotFoundError, ValueError):
            return json.loads(file.read_text())["address"]

    address, stall = wait_for(read_address, scheduler), tmp_path / "stall"
    worker = *dask, "worker", address, *LOOPBACK, "--nthreads", 1, "--no-nanny"
    workers = [start(*worker, stall=stall) for _ in range(2)]
    process = start(*JCDE, *bench, tmp_path / "out", "--scheduler", address)
    lost = stalled(stall, process)
    assert lost in [worker.pid for worker in workers]
    os.kill(lost, signal.SIGKILL)
    finish(process)
    assert tables(tmp_path / "out") == on_one_worker
    for process in (*workers, scheduler):
        process.kill()


@pytest.mark.slow
def test_a_scheduler_that_does_not_answer(bench, command, tmp_path, monkeypatch):
    monkeypatch.setattr(engines, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = "tcp://{}:{}".format(*deaf.getsockname())
        ran = command(*bench, tmp_path, "--scheduler", address)
    assert ran.status == 2 and f"No Dask scheduler answers at {address}" in ran.err
