"""The suites' statistics of one algorithm's runs on one problem."""

import math
from typing import NamedTuple

import numpy as np

from jcde.experiments.outcomes import Outcome


class Spread(NamedTuple):
    """Of an even number of runs, the median is the better of the middle two: it is always a run."""

    best: float
    median: float
    worst: float
    mean: float
    std: float


class Summary(NamedTuple):
    """A row of a suite's table.

    Attributes:
        fun: Of f, in the order of `run_order`, so the worst may be below the best.
        violated: The number of violated constraints in the best, the median and the worst run.
        c: The c triple of the median run.
        median_violation: The mean violation v of the median run.
        mean_violation: The mean of v over the runs.
        feasible_rate: The share of feasible runs, from 0 to 1.
    """

    fun: Spread
    violated: tuple[int, ...]
    c: tuple[int, ...]
    median_violation: float
    mean_violation: float
    feasible_rate: float


class Success(NamedTuple):
    """How often and how soon runs came within 1e-4 of the best known f.

    Attributes:
        rate: The share of successful runs, from 0 to 1.
        evaluations: To the first success, over the successful runs; NaN without one.
        performance: Their mean, divided by the rate.
    """

    rate: float
    evaluations: Spread
    performance: float


def order_keys(values: dict[str, np.ndarray], sign: int = 1) -> np.ndarray:
    """Rows that sort as runs rank: feasible ones by sign·f, then others by v; NaN comes last."""
    finite = np.isfinite(values["fun"]) & np.isfinite(values["violation"])
    keys = np.stack([~values["feasible"], values["mean_violation"], sign * values["fun"]], axis=-1)
    return np.where(finite[:, None], keys, np.inf)


def run_order(outcome: Outcome, nfev: int | None = None) -> np.ndarray:
    """The runs from best to worst, after `nfev` evaluations or at the end."""
    return np.lexsort(order_keys(outcome.at(nfev), outcome.case.sign).T[::-1])


def _places(count: int) -> list[int]:
    return [0, (count - 1) // 2, count - 1]


def spread(ordered: np.ndarray, ddof: int = 1) -> Spread:
    """Of values in order from best to worst. The variance is divided by their number − `ddof`."""
    if not len(ordered):
        return Spread(*[math.nan] * 5)
    with np.errstate(invalid="ignore", over="ignore"):
        # About the first value, so that equal runs have a deviation of exactly 0.
        std = np.std(ordered - ordered[0], ddof=ddof) if len(ordered) > ddof else math.nan
        return Spread(*map(float, (*ordered[_places(len(ordered))], np.mean(ordered), std)))


def summarise(
    outcome: Outcome, nfev: int | None = None, *, error: bool = False, ddof: int = 1
) -> Summary:
    """The table's row after `nfev` evaluations or at the end; with `error`, of f − best known."""
    if error and outcome.case.best_known is None:
        raise ValueError(f"{outcome.case} has no best known f from which to take an error")
    values, order = outcome.at(nfev), run_order(outcome, nfev)
    shown = order[_places(len(order))]
    return Summary(
        fun=spread(values["fun"][order] - (outcome.case.best_known if error else 0), ddof),
        violated=tuple(values["violated"][shown].tolist()),
        c=tuple(int(values[name][shown[1]]) for name in ("c1", "c2", "c3")),
        median_violation=float(values["mean_violation"][shown[1]]),
        mean_violation=float(values["mean_violation"].mean()),
        feasible_rate=float(values["feasible"].mean()),
    )


def success(outcome: Outcome, *, finite_differences: bool = False) -> Success:
    """With `finite_differences`, exact Jacobians are charged as `Result.nfev_fd` charges them."""
    counts = outcome.counters["nfev_fd_to_success" if finite_differences else "nfev_to_success"]
    evaluations = spread(np.sort(counts[np.isfinite(counts)]))
    rate = float(np.isfinite(counts).mean())
    return Success(rate, evaluations, evaluations.mean / rate if rate else math.nan)
