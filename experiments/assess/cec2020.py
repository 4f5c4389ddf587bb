"""Auto on the real-world problems of CEC2020, against the competition's eight entries."""

import contextlib
import tempfile
from pathlib import Path
from typing import Any

from jcde import Auto, problems
from jcde.experiments.campaign import run_campaign
from jcde.experiments.compare.tables import print_heading, print_row
from jcde.experiments.report.competition_tables import competition_tables
from jcde.experiments.report.groups import sort_into_groups
from jcde.experiments.report.table import Table
from jcde.experiments.reproduce.markdown import markdown

PROBLEMS = problems.names("cec2020")


def measure(
    names: list[str],
    *,
    seed: int,
    runs: int = 25,
    max_evals: int | None = None,
    out: Path | None = None,
    workers: int | None = None,
) -> None:
    with contextlib.nullcontext(out) if out else tempfile.TemporaryDirectory() as folder:
        campaign = run_campaign(
            {"Auto": Auto()},
            names,
            folder,
            runs=runs,
            max_evals=max_evals,
            seed=seed,
            workers=workers,
            progress=True,
        )
    (group,) = sort_into_groups([campaign])
    budget = f"{max_evals:,} evaluations" if max_evals else "the official budget"
    print(f"Runs of each problem: {runs}, with {budget}.")
    summary, scores, medians = competition_tables(group)
    for table in medians, scores, summary:
        print(f"\n{markdown(table)}")
    _print_summary(scores, medians)


def _print_summary(scores: Table, medians: Table) -> None:
    print_heading(
        "Auto, counted by",
        *("official score", "the best entry's", "level with or ahead of all entries", "behind on"),
    )
    for count, result in ("nfev", "result"), ("nfev_fd", "result by nfev_fd"):
        field = {r["entry"]: r["score"] for r in _rows(scores) if r["with"] == f"Auto by {count}"}
        own, best = field.pop("Auto"), min(field, key=field.__getitem__)
        behind = [row["problem"] for row in _rows(medians) if row[result] == "behind"]
        level = f"{len(medians.rows) - len(behind)} of {len(medians.rows)}"
        print_row(
            f"`{count}`", f"{own:.4f}", f"{field[best]:.4f} ({best})", level, ", ".join(behind)
        )


def _rows(table: Table) -> list[dict[str, Any]]:
    return [dict(zip(table.columns, row, strict=True)) for row in table.rows]
