"""Auto on the real-world problems of CEC2020, against the competition's eight entries."""

import contextlib
import tempfile
from pathlib import Path

from jcde import Auto, problems
from jcde.experiments.campaign import run_campaign
from jcde.experiments.report.competition_tables import competition_tables
from jcde.experiments.report.groups import sort_into_groups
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
    for table in reversed(competition_tables(group)):
        print(f"\n{markdown(table)}")
