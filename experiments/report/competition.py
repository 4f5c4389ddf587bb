"""The rules by which the CEC2020 competition ranked its entries, and those entries' results."""

import bisect
import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jcde.experiments import published
from jcde.experiments.outcomes import Outcome
from jcde.experiments.significance import NEGLIGIBLE_ERROR
from jcde.problems import SUITES

# Some entries give seven digits, and this is half a unit in the last of them.
RELATIVE_TIE = 5e-7
_SHARES = (0.5, 0.3, 0.2)  # of the best run, the mean and the median run in the score


class Value(NamedTuple):
    """f and the mean violation v, which is 0 if feasible. They are NaN for a missing result."""

    fun: float
    violation: float


class Standing(NamedTuple):
    """An entry's results on one problem."""

    best: Value
    mean: Value
    median: Value


def standing(fun: np.ndarray, violation: np.ndarray) -> Standing:
    """Of some runs. They are ordered by v and then f, and one that is not finite comes last."""
    finite = np.isfinite(fun) & np.isfinite(violation)
    runs = np.where(finite, [fun, violation], np.nan).astype(float)
    runs = runs[:, np.lexsort(runs)]
    chosen = runs[:, 0], runs.mean(axis=1), runs[:, (len(fun) - 1) // 2]
    return Standing(*(Value(*pair.tolist()) for pair in chosen))


def standings_by_count(outcome: Outcome) -> dict[str, Standing]:
    """With the budget on `nfev`, where a Jacobian is one evaluation, and on `nfev_fd`."""
    end, counters = outcome.at(), outcome.counters
    return {
        "nfev": standing(end["fun"], end["mean_violation"]),
        "nfev_fd": standing(counters["fun_by_nfev_fd"], counters["mean_violation_by_nfev_fd"]),
    }


@functools.cache
def _rows() -> list[published.Row]:
    return published.rows("entries_cec2020")


def _value(row: published.Row, fun: str, violation: str) -> Value:
    return Value(
        *(math.nan if row[name] is None else float(row[name]) for name in (fun, violation))
    )


def entries() -> dict[str, dict[str, Standing]]:
    """Each entry's standing on each problem, with the entries in their official order."""
    found: dict[str, dict[str, Standing]] = {}
    for row in _rows():
        found.setdefault(row["algorithm"], {})[row["problem"]] = Standing(
            _value(row, "best", "best_vbar"),
            _value(row, "mean", "mean_vbar"),
            _value(row, "median", "vbar"),
        )
    return found


def _ties(value: float, other: float) -> bool:
    return abs(value - other) <= max(RELATIVE_TIE * abs(other), NEGLIGIBLE_ERROR)


def verdict(value: Value, other: Value) -> str:
    """Whether it is ahead, level or behind: by feasibility, then by f if feasible, or else by v."""
    if not np.isfinite(value).all():
        return "behind"
    if (value.violation == 0) != (other.violation == 0):
        return "ahead" if value.violation == 0 else "behind"
    ours, theirs = (v.violation or v.fun for v in (value, other))
    return "level" if _ties(ours, theirs) else "ahead" if ours < theirs else "behind"


def best_median(problem: str) -> tuple[str, Value]:
    """The best comparable median run, and whose it is. A tie goes to the better entry."""
    medians = {
        row["algorithm"]: _value(row, "median", "vbar")
        for row in _rows()
        if row["problem"] == problem and row["comparable"]
    }
    least = min(medians.values(), key=lambda value: (value.violation, value.fun))
    return next(
        (entry, value)
        for entry, value in medians.items()
        if value.violation == least.violation and _ties(value.fun, least.fun)
    )


def scores(
    field: Sequence[Mapping[str, Standing]], problems: Sequence[str], *, ties: bool = False
) -> np.ndarray:
    """A row for each entry: its scores for best, mean and median, and in all. The least wins.

    The official rule stretches the entries' values on a problem to fill [0, 1], even if they differ
    only in how they were rounded. With `ties`, values that are level with the least count as that.
    """
    sizes = [size for size, _ in SUITES["cec2020"].larger]
    dims = {row["problem"]: row["dim"] for row in _rows()}
    weights = np.array([1 + bisect.bisect_left(sizes, dims[problem]) for problem in problems])
    results = np.array([[entry[problem] for entry in field] for problem in problems])
    scaled = np.array([[_scaled(row[:, part], ties) for part in range(3)] for row in results])
    parts = np.average(scaled, axis=0, weights=weights).T
    return np.column_stack([parts, parts @ _SHARES])


def _scaled(values: np.ndarray, ties: bool) -> np.ndarray:
    fun, violation = values.T
    feasible = violation == 0
    adjusted = np.where(feasible, fun, max(fun[feasible], default=0) + violation)
    least = np.nanmin(adjusted)
    if ties:
        leader = Value(*values[np.lexsort((fun, violation))[0]])
        level = [verdict(Value(*value), leader) == "level" for value in values]
        adjusted = np.where(level, least, adjusted)
    return np.nan_to_num((adjusted - least) / (np.nanmax(adjusted) - least or 1), nan=1)
