"""Where a campaign's jobs run: in this process, in worker processes, or on a Dask cluster.

Each engine yields every job as it ends, with its outcome or with a line on why it failed.
"""

import collections
import itertools
import os
import signal
import threading
import time
import warnings
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from typing import Any

import cloudpickle
import jax

from jcde.backend import cores
from jcde.backend.compiling import Kept
from jcde.experiments.campaigns.jobs import Job
from jcde.experiments.campaigns.user_code import explain
from jcde.experiments.outcomes import Outcome

Ended = Generator[tuple[Job, Outcome | str], None, None]

_ATTEMPTS = 3
_CONNECT_SECONDS = 10
_JOBS_BETWEEN_CLEARING = 20
_DIED = "its worker process kept dying, perhaps from lack of memory or a crash in native code"
_jobs_done = itertools.count(1)


def _attempt(job: Job) -> Outcome | str:
    # Compiled programs would pile up until the process ran out of memory maps.
    if next(_jobs_done) % _JOBS_BETWEEN_CLEARING == 0:
        jax.clear_caches()
        Kept.forget_all()
    try:
        # The cores are for the jobs, and the rounding must not depend on how many there are.
        with cores.one_blas_thread():
            return job.run()
    except (Exception, SystemExit) as error:
        if os.environ.get("JCDE_TRACEBACK"):
            raise
        return explain(error)


def _attempt_packed(packed: bytes, x64: bool, share: int = 1) -> Outcome | str:
    jax.config.update("jax_enable_x64", x64)  # first, or unpacking would round the job's arrays
    try:
        job = cloudpickle.loads(packed)
    except ImportError as error:
        return f"a worker lacks a module that it needs: {error}"
    with cores.limited_to(share):  # or the workers would crowd each other
        return _attempt(job)


def _pack(job: Job) -> tuple[bytes, bool]:
    try:
        return cloudpickle.dumps(job), jax.dtypes.canonicalize_dtype(float).itemsize == 8
    except Exception as error:
        raise TypeError(
            f"{job} cannot be sent to another process ({error}). With one worker it need not be."
        ) from error


def in_this_process(jobs: Sequence[Job]) -> Ended:
    for job in jobs:
        yield job, _attempt(job)


def _start_worker(parent: int, settings: dict[str, Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    for name, value in settings.items():
        jax.config.update(name, value)

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def in_processes(jobs: Sequence[Job], workers: int) -> Ended:
    """Each worker is a pool of its own, so that losing one spoils no other's job."""
    from loky import ProcessPoolExecutor

    cache = {
        name: value
        for name, value in jax.config.values.items()
        if name.startswith(("jax_compilation_cache_", "jax_persistent_cache_"))
    }
    waiting, deaths = collections.deque(jobs), collections.Counter[Job]()
    share = max(cores.available() // min(workers, len(jobs)), 1)
    idle: list[Any] = []
    running: dict[Any, tuple[Job, Any]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                packed = _pack(waiting[0])
                if not idle:
                    start = {"initializer": _start_worker, "initargs": (os.getpid(), cache)}
                    idle.append(ProcessPoolExecutor(1, **start))
                try:
                    future = idle[-1].submit(_attempt_packed, *packed, share)
                except BrokenExecutor:  # it died between two jobs
                    idle.pop()
                    continue
                running[future] = waiting.popleft(), idle.pop()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, pool = running.pop(future)
                if not isinstance(future.exception(), BrokenExecutor):
                    idle.append(pool)
                    yield job, future.result()
                    continue
                deaths[job] += 1
                if deaths[job] < _ATTEMPTS:
                    waiting.appendleft(job)
                else:
                    yield job, _DIED
    finally:
        for pool in idle + [pool for _, pool in running.values()]:
            pool.shutdown(kill_workers=True)


def on_dask(jobs: Sequence[Job], address: str) -> Ended:
    """Dask itself gives the jobs of a lost worker to the others."""
    try:
        import distributed
    except ImportError as error:
        raise ValueError("A scheduler needs Dask: install jcde's extra `cluster`.") from error

    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"No Dask scheduler answers at {address} ({error}). `dask scheduler` starts one."
        ) from error
    with client:
        if not client.nthreads():
            warnings.warn(
                f"The scheduler has no workers yet, so the jobs wait: `dask worker {address}` "
                "starts one.",
                stacklevel=2,
            )
        futures = {
            client.submit(_attempt_packed, *_pack(job), pure=False, priority=-place): job
            for place, job in enumerate(jobs)
        }
        for future in distributed.as_completed(futures, loop=client.loop):
            job = futures.pop(future)
            try:
                yield job, future.result()
            except distributed.KilledWorker:
                yield job, _DIED
            except Exception as error:
                raise ConnectionError(
                    f"The Dask cluster at {address} failed: {explain(error)} "
                    "What had finished is saved, and the same command resumes."
                ) from error
