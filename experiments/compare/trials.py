"""Runs to a target, measured in one way for jcde's algorithms and for the peers."""

import contextlib
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jcde.algorithms.protocol import Algorithm
from jcde.backend.compiling import watched_by
from jcde.experiments.compare.meter import Finished, Meter
from jcde.experiments.compare.peers import Peer
from jcde.experiments.outcomes import SUCCESS_TOLERANCE
from jcde.interfaces.solve import solve
from jcde.modelling.problem import Problem
from jcde.result import Result
from jcde.status import Status


class Trials(NamedTuple):
    """Some runs on one problem. Derivatives count as finite differences; times are CPU seconds."""

    succeeded: np.ndarray
    evaluations: np.ndarray
    seconds: float
    compile_seconds: float

    @property
    def cost(self) -> float:
        """The mean evaluations of the runs that succeeded, or NaN."""
        return float(self.evaluations[self.succeeded].mean()) if self.succeeded.any() else np.nan

    def __str__(self) -> str:
        count = f"{self.succeeded.sum()}/{len(self.succeeded)}"
        return f"{count} in {self.cost:,.0f}" if self.succeeded.any() else count


def target_of(problem: Problem) -> float:
    """The f that is a success, in the search's terms."""
    best_known = getattr(problem, "best_known", None)
    if best_known is None:
        raise ValueError(
            f"{problem.name} has no `best_known`, so success on it is not defined. Set that "
            "attribute, or compare final values with `jcde bench`."
        )
    return (-best_known if problem.maximize else best_known) + SUCCESS_TOLERANCE


def finished(result: Result) -> Any:
    """The result on the host. `solve` absorbs Ctrl-C, which here must end the whole table."""
    if np.any(np.asarray(result.status) == Status.INTERRUPTED):
        raise KeyboardInterrupt
    return jax.device_get(result)


@contextlib.contextmanager
def timed_compiling() -> Iterator[list[float]]:
    """The CPU seconds of each wait for a program. Waits that overlap count once."""
    waits: list[float] = []
    depth, began = 0, 0.0

    @contextlib.contextmanager
    def compiling(purpose: str) -> Iterator[None]:
        nonlocal depth, began
        began, depth = began if depth else time.process_time(), depth + 1
        try:
            yield
        finally:
            depth -= 1
        if not depth:
            waits.append(time.process_time() - began)

    with watched_by(compiling):
        yield waits


def run_trials(
    solver: Algorithm | Peer, problem: Problem, runs: int, budget: int, seed: int
) -> Trials:
    target, began = target_of(problem), time.process_time()
    problem = problem.searched()  # the peers know only numbers, and only minimise
    if isinstance(solver, Peer):
        meters = [Meter(problem, budget, target) for _ in range(runs)]
        compiled = time.process_time()
        for run, meter in enumerate(meters):
            run_peer(solver, meter, np.random.default_rng([seed, run]))
        succeeded = np.array([meter.succeeded for meter in meters])
        evaluations = np.array([meter.nfev for meter in meters])
    else:
        with timed_compiling() as waits:
            result = finished(
                solve(problem, seed, solver, runs=runs, max_evals=budget, target=target)
            )
        compiled, evaluations = began + sum(waits), result.nfev_fd
        succeeded = (result.status == Status.TARGET_REACHED) & (evaluations <= budget)
    return Trials(succeeded, evaluations, time.process_time() - compiled, compiled - began)


def run_peer(peer: Peer, meter: Meter, rng: np.random.Generator) -> None:
    with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
        before = -1
        while meter.nfev > before:  # a box with one point has nothing new to try
            before = meter.nfev
            peer.attempt(meter, int(rng.integers(2**31)))
