"""`jcde reproduce`: a paper's experiment, with its tables printed and saved."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jcde import Problem, problems
from jcde.experiments.campaign import run_campaign
from jcde.experiments.campaigns.user_code import nearest
from jcde.experiments.folder import write
from jcde.experiments.report.table import Table
from jcde.experiments.reproduce.markdown import markdown, paragraph
from jcde.experiments.reproduce.papers import PAPERS, Paper
from jcde.experiments.reproduce.results import result_tables, verdict_table
from jcde.experiments.reproduce.timing import timing_table
from jcde.problems import SUITES, DataError

QUICK_RUNS = 10
_GENERATED = (
    "The official data could not be had, so these problems have generated data. The results are "
    "not comparable with the published ones, and get no verdicts."
)


def reproduce(
    name: Annotated[str, Argument(metavar="PAPER", help=f"One of {', '.join(PAPERS)}.")],
    out: Annotated[Path, Option(help="The folder. The same command resumes, or redoes tables.")],
    quick: Annotated[
        bool, Option("--quick", help="A small version, with a few problems and runs.")
    ] = False,
    seed: Annotated[int, Option(help="The seed of all random numbers.")] = 0,
    workers: Annotated[int | None, Option(help="Worker processes; one a core by default.")] = None,
) -> None:
    """Repeat a paper's experiment, and print its tables with ours beside the published."""
    if name.lower() not in PAPERS:
        raise ValueError(f"Unknown paper {name!r}; {nearest(name, PAPERS)}.")
    paper, out = PAPERS[name.lower()], out.expanduser()
    cases = _quick_problems(paper) if quick else _all_problems(paper)
    runs = QUICK_RUNS if quick else paper.runs
    outcomes = [
        outcome
        for campaign in paper.campaigns
        for outcome in run_campaign(
            campaign.algorithms,
            cases,
            out / campaign.folder,
            runs=runs,
            max_evals=campaign.max_evals,
            seed=seed,
            workers=workers,
            progress=True,
        ).outcomes
    ]

    tables = [*result_tables(paper, outcomes), *(measure(outcomes) for measure in paper.measures)]
    if paper.timing:
        print("Taking the timing ratios.", file=sys.stderr)
        (algorithm,) = paper.campaigns[0].algorithms.values()
        tables.append(timing_table(paper.timing, algorithm, cases, outcomes, out / "timing.json"))
    tables = [table for table in (*tables, verdict_table(tables)) if table.rows]

    scope = f"This is the whole experiment: {len(cases)} cases, {runs} runs of each, seed {seed}."
    if quick:
        scope = (
            f"This is a small version (--quick): {len(cases)} of the paper's cases, and {runs} "
            f"runs of each where it has {paper.runs}. Leave out --quick for the whole experiment."
        )
    notes = [scope] if outcomes[0].case.official else [scope, _GENERATED]
    opening = [f"# Reproduction of {name.lower()}", f"The published figures: {paper.source}."]
    for table in tables:
        write(out / "tables" / f"reproduction-{table.name}.csv", table.csv())
        write(out / "tables" / f"reproduction-{table.name}.tex", table.latex())
    write(out / "reproduction.md", _page(opening + notes, tables).encode())
    print(_page(opening, [table for table in tables if not table.folded]))
    print(*map(paragraph, notes), f"Saved in {out / 'reproduction.md'} and tables/.", sep="\n")


def _all_problems(paper: Paper) -> list[Problem]:
    dims = SUITES[paper.problems[0].partition("/")[0]].dims or (None,)
    return [problems.get(name, dim) for name in paper.problems for dim in dims]


def _quick_problems(paper: Paper) -> list[Problem]:
    try:
        return [problems.get(name) for name in paper.quick_problems]
    except DataError as error:
        print(f"{error} Going on with generated data.", file=sys.stderr)
        return [problems.get(name, instance=0) for name in paper.quick_problems]


def _page(paragraphs: Sequence[str], tables: Sequence[Table]) -> str:
    return "\n\n".join([*map(paragraph, paragraphs), *map(markdown, tables)]) + "\n"
