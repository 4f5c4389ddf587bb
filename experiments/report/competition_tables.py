"""The tables that put a campaign on CEC2020 among the competition's entries."""

from collections.abc import Iterator
from typing import Any

from scipy.stats import rankdata

from jcde.experiments import published
from jcde.experiments.report import competition
from jcde.experiments.report.competition import RELATIVE_TIE, Standing, Value
from jcde.experiments.report.groups import Group
from jcde.experiments.report.table import Table
from jcde.experiments.significance import NEGLIGIBLE_ERROR
from jcde.problems import SUITES

_COUNTS = (
    "By nfev, a Jacobian is one evaluation, as it was for the entries. By nfev_fd, a run ends "
    "where finite differences would have spent its budget."
)
_LEVEL = f"within {RELATIVE_TIE:g}, relative, or {NEGLIGIBLE_ERROR:g}"
_CREDIT = f"Entries: {published.SOURCES['entries_cec2020']}."

# For each algorithm and way of counting, its standing on each problem.
Contestants = dict[tuple[str, str], dict[str, Standing]]


def competition_tables(group: Group) -> list[Table]:
    """The summary, the scores in full, and the median runs; none for another suite."""
    if group.case.suite != "cec2020":
        return []
    ours: Contestants = {}
    for outcome in group.outcomes:
        for count, standing in competition.standings_by_count(outcome).items():
            ours.setdefault((outcome.algorithm, count), {})[outcome.case.name] = standing
    return [*_score_tables(group, ours), _median_table(group, ours)]


def _score_tables(group: Group, ours: Contestants) -> Iterator[Table]:
    entries = competition.entries()
    summary: list[list[Any]] = []
    details: list[list[Any]] = []
    bold = set()
    for (label, count), own in ours.items():
        field, problems = [*entries.values(), own], list(own)
        scores = competition.scores(field, problems)
        tied = competition.scores(field, problems, ties=True)[:, -1]
        ranks, tied_ranks = (rankdata(s, "min").astype(int).tolist() for s in (scores[:, -1], tied))
        rows = [
            [name, *scores[i].tolist(), ranks[i], float(tied[i]), tied_ranks[i]]
            for i, name in enumerate([*entries, label])
        ]
        for row in sorted(rows, key=lambda row: row[4]):
            if row is rows[-1]:
                bold.add((len(details), 1))
            details.append([f"{label} by {count}", *row])
        verdicts = [
            competition.verdict(standing.median, competition.best_median(problem)[1])
            for problem, standing in own.items()
        ]
        level = len(own) - verdicts.count("behind")
        summary.append([label, count, len(own), level, verdicts.count("ahead"), *rows[-1][4:]])

    results = {"score": ".4f", "rank": "d", "score with ties": ".4f", "rank with ties": "d"}
    caption = (
        "Each algorithm is scored by the official rule as a ninth entry; the least score wins. "
        f"With ties, results {_LEVEL} of the best count as the best. {_COUNTS}"
    )
    total = len(SUITES["cec2020"].problems)
    if any(len(own) < total for own in ours.values()):
        caption += f" The scores cover only the problems that were run, of {total}."
    yield Table(
        f"{group.name}-competition",
        f"{group.title}: against the competition's eight entries",
        f"Level or ahead: the median run, against the best comparable median. {caption}",
        {"algorithm": "", "count": "", "problems": "d", "level or ahead": "d", "ahead": "d"}
        | results,
        summary,
    )
    yield Table(
        f"{group.name}-scores",
        f"{group.title}: the official scores",
        f"The score is 0.5 best + 0.3 mean + 0.2 median, and depends on who takes part. {_CREDIT}",
        {"with": "", "entry": ""} | dict.fromkeys(Standing._fields, ".4f") | results,
        details,
        bold,
    )


def _cell(value: Value) -> str | float:
    return value.fun if value.violation == 0 else f"v = {value.violation:.6g}"


def _median_table(group: Group, ours: Contestants) -> Table:
    rows = []
    for outcome in group.outcomes:
        name, label = outcome.case.name, outcome.algorithm
        entry, goal = competition.best_median(name)
        row: list[Any] = [name, label, outcome.case.runs, _cell(goal), entry]
        for count in ("nfev", "nfev_fd"):
            median = ours[label, count][name].median
            row += [_cell(median), competition.verdict(median, goal)]
        rows.append(row)
    return Table(
        f"{group.name}-medians",
        f"{group.title}: the median run against the entries' best",
        f"Values are f, or the mean violation v of an infeasible run. Level is {_LEVEL}. Entries "
        "that solved an older version of a problem, or claim less than its optimum, are left out.",
        {"problem": "", "algorithm": "", "runs": "d", "best median": ".8g", "entry": ""}
        | {"by nfev": ".8g", "result": "", "by nfev_fd": ".8g", "result by nfev_fd": ""},
        rows,
    )
