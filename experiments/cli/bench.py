"""`jcde bench`."""

import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jcde.experiments.campaign import MAX_RUNS, run_campaign
from jcde.experiments.cli import lookup
from jcde.experiments.cli.options import ALGORITHM_HELP, Instance, Seed, count
from jcde.interfaces.arguments import MAX_EVALS


def bench(
    suites: Annotated[
        list[str], Argument(metavar="SUITE...", help="Suites, single problems, or model.py:name.")
    ],
    algorithm: Annotated[list[str], Option(help=f"Repeat it for each algorithm. {ALGORITHM_HELP}")],
    out: Annotated[Path, Option(help="The campaign's folder. The same command resumes it.")],
    only: Annotated[str | None, Option("--problems", help="Only these, as in g01,g07.")] = None,
    dim: Annotated[
        list[int] | None, Option(help="Repeat it for each dimension; by default, all of them.")
    ] = None,
    runs: Annotated[int | None, count(MAX_RUNS, "The runs of each problem; 25 by default.")] = None,
    max_evals: Annotated[
        int | None, count(MAX_EVALS, "A run's budget; the suite's by default.")
    ] = None,
    seed: Seed = 0,
    instance: Instance = None,
    workers: Annotated[int | None, Option(help="Worker processes; one a core by default.")] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster at this address.")
    ] = None,
) -> None:
    """Run a campaign: algorithms × problems × runs, saved as it goes."""
    labelled = [lookup.find_algorithm(text) for text in algorithm]
    if len(dict(labelled)) < len(labelled):
        raise ValueError("Two algorithms have one label: give one another, as in gde,label=Mine.")
    results = run_campaign(
        dict(labelled),
        lookup.find_problems(suites, only),
        out,
        dims=dim,
        runs=runs,
        max_evals=max_evals,
        seed=seed,
        instance=instance,
        workers=workers,
        scheduler=scheduler,
        progress=True,
    )
    total = sum(outcome.case.runs for outcome in results.outcomes)
    following = shlex.join(["jcde", "report", str(out)])
    print(f"{total:,} runs are in {out / 'runs.csv'}. For tables and figures: {following}")
