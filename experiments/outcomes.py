"""What a campaign measures: the runs of one algorithm on one problem."""

import dataclasses
from typing import Any

import numpy as np

SUCCESS_TOLERANCE = 1e-4
# The c triple counts the violations above each of these.
VIOLATION_LEVELS = {"c1": 1.0, "c2": 1e-2, "c3": 1e-4}


@dataclasses.dataclass(frozen=True)
class Case:
    """A problem in one dimension, and the rules by which it is run.

    Attributes:
        problem: Its name, such as "cec2006/g07".
        suite: The suite's name, or None for the user's own problem.
        official: Whether it is a suite's problem with the organisers' data.
        checkpoints: The evaluation counts at which the suite's tables are taken.
        cumulative: As in `jcde.problems.Suite`.
        maximize: Whether a greater f is better.
    """

    problem: str
    dim: int
    suite: str | None
    official: bool
    best_known: float | None
    max_evals: int
    runs: int
    checkpoints: tuple[int, ...]
    cumulative: bool
    maximize: bool = False

    @property
    def sign(self) -> int:
        """The factor that makes a lesser f the better one."""
        return -1 if self.maximize else 1

    @property
    def name(self) -> str:
        """The name within its suite, such as "g07"."""
        return self.problem.removeprefix(f"{self.suite}/")

    @property
    def target(self) -> float | None:
        """A run succeeds at its first feasible point with f this good or better."""
        return None if self.best_known is None else self.best_known + self.sign * SUCCESS_TOLERANCE

    def __str__(self) -> str:
        return f"{self.problem} ({self.dim}D)"


@dataclasses.dataclass(frozen=True, eq=False)
class Outcome:
    """The runs of one algorithm on one case. Every array but `marks` has a row for each run.

    Attributes:
        algorithm: The algorithm's label.
        counters: The Result's `nfev`, `nfev_fd`, `njev`, `nit` and `status`; `nfev_to_success`
            and `nfev_fd_to_success`, which are NaN without a success; and every entry of `stats`.
            On CEC2020 also `fun_by_nfev_fd` and `mean_violation_by_nfev_fd`: the best point when
            `nfev_fd` reached the budget.
        marks: The evaluation counts of the history. The case's checkpoints are among them.
        history: Of the best point at each mark: `fun`; `violation`, as in the Result;
            `mean_violation`, the suites' v; `violated`, the number of violated constraints;
            and `c1`, `c2`, `c3`.
        x: The best point of each run, flat. A Choice is its number, or else its option's index.
        seconds: The time for all the runs together, compiling included.
        machine: The versions and the machine that made them.
    """

    algorithm: str
    case: Case
    counters: dict[str, np.ndarray]
    marks: np.ndarray
    history: dict[str, np.ndarray]
    x: np.ndarray
    seconds: float
    machine: dict[str, Any]

    def at(self, nfev: int | None = None) -> dict[str, np.ndarray]:
        """The history's entries, and `feasible`, at one of the marks; by default at the end."""
        places = np.flatnonzero(self.marks == (self.marks[-1] if nfev is None else nfev))
        if not len(places):
            raise ValueError(f"`nfev` must be one of {np.unique(self.marks).tolist()}, got {nfev}")
        values = {name: array[:, places[-1]] for name, array in self.history.items()}
        return values | {"feasible": values["violation"] == 0}
