"""Comparing algorithms: Wilcoxon's and Friedman's tests, Holm's correction, the suites' ranks.

A `table` has a row for each problem, and in it the outcome of each algorithm.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from jcde.experiments.outcomes import Case, Outcome
from jcde.experiments.statistics import order_keys, run_order, summarise

LEVEL = 0.05
# Without these, rounding in the last digits would decide between runs that found one optimum.
RELATIVE_TIE = 1e-10
NEGLIGIBLE_ERROR = 1e-8


class Duel(NamedTuple):
    """One algorithm against another on one problem. `sign` is 1 if its runs rank better."""

    sign: int
    p: float


class Friedman(NamedTuple):
    """Each algorithm's mean rank, and its p value against the best one, with Holm's correction.

    `p` is that of the hypothesis that all are alike; it needs three algorithms and two problems.
    """

    mean_ranks: np.ndarray
    p: float
    against_best: np.ndarray


def rank_rows(keys: Any) -> np.ndarray:
    """The ranks of rows in dictionary order, from 1. Rows that nearly agree share their ranks."""
    keys = np.nan_to_num(np.asarray(keys, float), nan=np.inf, posinf=np.inf)
    order = np.lexsort(keys.T[::-1])
    same = np.isclose(keys[order[1:]], keys[order[:-1]], rtol=RELATIVE_TIE, atol=0).all(axis=1)
    classes = np.empty(len(keys))
    classes[order] = np.cumsum(np.append(True, ~same))
    return stats.rankdata(classes)


def ignores_small_errors(case: Case) -> bool:
    """The CEC suites count an error below `NEGLIGIBLE_ERROR` as none."""
    return case.best_known is not None and case.suite not in (None, "engineering")


def _keys(outcome: Outcome) -> np.ndarray:
    keys, case = order_keys(outcome.at(), outcome.case.sign), outcome.case
    if ignores_small_errors(case):
        solved = (keys[:, 0] == 0) & (abs(keys[:, -1] - case.best_known) <= NEGLIGIBLE_ERROR)
        keys[solved, -1] = case.best_known
    return keys


def pooled_ranks(outcomes: Sequence[Outcome]) -> list[np.ndarray]:
    """The rank of every run among all the runs on one problem. Infeasible ones come last."""
    ranks = rank_rows(np.concatenate([_keys(outcome) for outcome in outcomes]))
    return np.split(ranks, np.cumsum([outcome.case.runs for outcome in outcomes])[:-1])


def wilcoxon(first: Outcome, second: Outcome) -> Duel:
    """The two-sided rank-sum test, since runs are not paired."""
    a, b = pooled_ranks([first, second])
    sign = int(np.sign(b.mean() - a.mean()))
    return Duel(sign, float(stats.mannwhitneyu(a, b).pvalue) if sign else 1.0)


def holm(p_values: Any) -> np.ndarray:
    """The p values, adjusted by Holm's step-down rule. SciPy has no function for it."""
    p_values = np.asarray(p_values, float)
    order = np.argsort(p_values)
    adjusted = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)]


def verdicts(duels: Sequence[Duel], *, corrected: bool = False) -> list[str]:
    """A win, a tie or a loss for each; `corrected` applies Holm's correction over them all."""
    p_values = holm([duel.p for duel in duels]) if corrected else [duel.p for duel in duels]
    return [
        "tie" if p >= LEVEL else "win" if duel.sign > 0 else "loss"
        for duel, p in zip(duels, p_values, strict=True)
    ]


def problem_ranks(row: Sequence[Outcome]) -> np.ndarray:
    """The algorithms' ranks on one problem, by the mean rank of their runs."""
    return stats.rankdata([ranks.mean() for ranks in pooled_ranks(row)])


def friedman(table: Sequence[Sequence[Outcome]]) -> Friedman:
    ranks = np.array([problem_ranks(row) for row in table])
    problems, algorithms = ranks.shape
    p = math.nan
    if algorithms > 2 and problems > 1:
        p = float(stats.friedmanchisquare(*ranks.T).pvalue) if np.ptp(ranks) else 1.0
    means = ranks.mean(axis=0)
    z = (means - means.min()) / math.sqrt(algorithms * (algorithms + 1) / (6 * problems))
    others, against_best = np.arange(algorithms) != means.argmin(), np.full(algorithms, np.nan)
    against_best[others] = holm(2 * stats.norm.sf(z[others]))
    return Friedman(means, p, against_best)


def official_score(table: Sequence[Sequence[Outcome]]) -> np.ndarray | None:
    """CEC2010's mean rank or CEC2017's total rank of each algorithm; other suites set no rule."""

    def by_means(outcome: Outcome) -> tuple[float, ...]:
        row, mean = summarise(outcome), float(_keys(outcome)[:, -1].mean())
        if outcome.case.suite == "cec2017":
            return -row.feasible_rate, row.mean_violation, mean
        rest = {1.0: mean, 0.0: row.mean_violation}.get(row.feasible_rate, 0.0)
        return -row.feasible_rate, rest

    def by_median(outcome: Outcome) -> np.ndarray:
        return _keys(outcome)[run_order(outcome)[(outcome.case.runs - 1) // 2]]

    def ranks(key: Any) -> np.ndarray:
        return np.array([rank_rows([key(outcome) for outcome in row]) for row in table])

    suite = table[0][0].case.suite
    if suite == "cec2010":
        return ranks(by_means).mean(axis=0)
    return (ranks(by_means) + ranks(by_median)).sum(axis=0) if suite == "cec2017" else None
