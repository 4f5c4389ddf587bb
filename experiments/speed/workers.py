"""How much sooner a black box that sleeps is solved with many workers than with one."""

import time
from collections.abc import Callable

import numpy as np

import jcde
from jcde.experiments.speed.timing import Effort, Table, in_new_process, timed

_WORKERS = 16
_SLEEP, _QUICK_SLEEP = 0.02, 0.001  # seconds a call; the first dwarfs the search's own work
_RUGGED_BUDGET = 3000  # room for the opening and a round of evolution


def _bowl(x: np.ndarray) -> float:
    return np.arange(1, len(x) + 1) @ (x - 1) ** 2


def _rastrigin(x: np.ndarray) -> float:
    return (x * x - 10 * np.cos(2 * np.pi * x) + 10).sum()


_CASES: dict[str, tuple[Callable, int, int | None]] = {
    "smooth, 2 variables": (_bowl, 2, None),
    "smooth, 10 variables": (_bowl, 10, None),
    "rugged, 3 variables": (_rastrigin, 3, _RUGGED_BUDGET),
}


def _measure(name: str, effort: Effort) -> list[list[str]]:
    objective, dim, budget = _CASES[name]

    def run(batch_size: int | None, workers: int, sleep: float) -> tuple[float, jcde.Result]:
        def model(x: np.ndarray) -> tuple:
            time.sleep(sleep)
            return objective(x), x.sum() - 1, None

        problem = jcde.Problem.from_model(model, [-4.0] * dim, 5, black_box=True)
        auto = jcde.Auto(batch_size=batch_size)
        return timed(lambda: jcde.solve(problem, 0, auto, max_evals=budget, workers=workers))

    for batch_size in (None, _WORKERS):
        run(batch_size, 1, 0)  # compiles
    setups = (None, 1), (None, _WORKERS), (_WORKERS, _WORKERS)
    sleep = _QUICK_SLEEP if effort.quick else _SLEEP
    runs = [run(batch_size, workers, sleep) for batch_size, workers in setups]
    return [
        [
            f"{name}, batch_size={batch_size}, workers={workers}",
            f"{float(result.fun):.6g}",
            f"{int(result.nfev):,}",
            f"{seconds:.2f}",
            f"{runs[0][0] / seconds:.1f}×",
        ]
        for (batch_size, workers), (seconds, result) in zip(setups, runs, strict=True)
    ]


def table(effort: Effort) -> Table:
    names = list(_CASES)[: 1 if effort.quick else None]
    sleep = _QUICK_SLEEP if effort.quick else _SLEEP
    return Table(
        f"Auto on a black box that sleeps for {1000 * sleep:g} ms a call, after compiling.",
        ["problem", "f", "calls", "seconds", "sooner"],
        [row for name in names for row in in_new_process(_measure, name, effort, one_core=False)],
    )
