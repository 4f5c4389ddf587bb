"""The tables that compare algorithms. They use the problems that every algorithm has finished."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jcde.experiments import significance
from jcde.experiments.report.groups import Group
from jcde.experiments.report.table import Table
from jcde.experiments.significance import LEVEL, verdicts, wilcoxon
from jcde.experiments.statistics import success, summarise

_SCORES = {"cec2010": "mean rank", "cec2017": "total rank"}


def _ties(group: Group) -> str:
    rule = f"Values within a relative {significance.RELATIVE_TIE:g} count as ties"
    if any(significance.ignores_small_errors(row[0].case) for row in group.complete):
        rule += f", and so do all within {significance.NEGLIGIBLE_ERROR:g} of the best known f"
    return f"{rule}, so a test on the raw values may give another p."


def ranking_table(group: Group) -> Table:
    table, labels = group.complete, group.algorithms
    by_algorithm = list(zip(*table, strict=True))
    known = [i for i, row in enumerate(table) if row[0].case.best_known is not None]
    feasible = [np.mean([summarise(o).feasible_rate for o in own]) for own in by_algorithm]
    columns: dict[tuple[str, str], Any] = {("feasible %", ".1f"): 100 * np.array(feasible)}
    caption = f"Over {len(table)} problem{'s' * (len(table) > 1)}."
    if known:
        solved = [np.mean([success(own[i]).rate for i in known]) for own in by_algorithm]
        columns["success %", ".1f"] = 100 * np.array(solved)
        caption += " Success: feasible and within 0.0001 of the best known f"
        caption += "." if len(known) == len(table) else f", on the {len(known)} with such a value."
    order: Any = range(len(labels))
    if len(labels) > 1:
        test = significance.friedman(table)
        columns["Friedman rank", ".2f"] = test.mean_ranks
        columns["p (Holm)", ".2g"] = test.against_best
        order = np.argsort(test.mean_ranks, kind="stable")
        caption += " Friedman rank: the algorithm's mean place over the problems; 1 is best."
        caption += f" {_ties(group)}"
        caption += "" if math.isnan(test.p) else f" Friedman's test gives p = {test.p:.2g}."
        caption += " p (Holm): against the first row, with Holm's correction."
        if (score := significance.official_score(table)) is not None:
            suite = str(group.case.suite)
            columns[f"{suite.upper()} {_SCORES[suite]}", ".4g"] = score
    return Table(
        f"{group.name}-ranking",
        f"{group.title}: summary",
        caption,
        {"algorithm": ""} | dict(columns.keys()),
        [[labels[i], *(float(values[i]) for values in columns.values())] for i in order],
    )


def wilcoxon_tables(group: Group) -> Iterator[Table]:
    table, labels = group.complete, group.algorithms
    totals, details = [], []
    for i, j in itertools.combinations(range(len(labels)), 2):
        duels = [wilcoxon(row[i], row[j]) for row in table]
        plain, corrected = verdicts(duels), verdicts(duels, corrected=True)
        counts = [said.count(w) for said in (plain, corrected) for w in ("win", "tie", "loss")]
        totals.append([labels[i], labels[j], *counts])
        adjusted = significance.holm([duel.p for duel in duels]).tolist()
        for k, row in enumerate(table):
            names = f"{labels[i]} against {labels[j]}", row[0].case.name
            details.append([*names, duels[k].p, plain[k], adjusted[k], corrected[k]])
    caption = (
        f"The two-sided rank-sum test on each problem, at the level {LEVEL}. Infeasible runs "
        f"rank last. {_ties(group)} Holm: with Holm's correction over the problems."
    )
    words = ("wins", "ties", "losses")
    yield Table(
        f"{group.name}-wilcoxon",
        f"{group.title}: Wilcoxon tests",
        caption,
        {"algorithm": "", "against": ""} | {w + end: "d" for end in ("", " (Holm)") for w in words},
        totals,
    )
    yield Table(
        f"{group.name}-wilcoxon-by-problem",
        f"{group.title}: Wilcoxon tests by problem",
        caption,
        {
            "pair": "",
            "problem": "",
            "p": ".2g",
            "result": "",
            "p (Holm)": ".2g",
            "result (Holm)": "",
        },
        details,
        folded=True,
    )
