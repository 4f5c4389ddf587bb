"""`jcde assess`: the figures of the manual's results."""

import inspect
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jcde.backend.cores import one_blas_thread
from jcde.experiments.assess import cec2006, cec2010, cec2017, cec2020, minlplib, nist, proofs
from jcde.experiments.campaign import MAX_RUNS, MAX_WORKERS
from jcde.experiments.campaigns.user_code import nearest
from jcde.experiments.cli import lookup
from jcde.experiments.cli.options import Instance, Seed, count
from jcde.interfaces.arguments import MAX_EVALS
from jcde.modelling.checks import check_number

_STUDIES = {
    study.__name__.rpartition(".")[2]: study
    for study in (cec2006, cec2010, cec2017, cec2020, minlplib, nist, proofs)
}


def assess(
    study: Annotated[str, Argument(help=f"One of {', '.join(_STUDIES)}.")],
    folder: Annotated[
        Path | None,
        Argument(metavar="[FOLDER]", help="minlplib, nist, proofs: the models' JSON files."),
    ] = None,
    only: Annotated[str | None, Option("--problems", help="Only these, as in g01,g07.")] = None,
    runs: Annotated[
        int | None,
        count(MAX_RUNS, "The runs on each problem: 25; minlplib 3, nist 1."),
    ] = None,
    instance: Instance = None,
    seed: Seed = 0,
    kind: Annotated[
        str | None, Option(help="minlplib: only the `continuous` or the `mixed` models.")
    ] = None,
    max_seconds: Annotated[
        float | None, Option(min=0, help="minlplib, proofs: a run's time limit.")
    ] = None,
    max_evals: Annotated[int | None, count(MAX_EVALS, "cec2020, proofs: another budget.")] = None,
    algorithm: Annotated[
        str | None, Option(help="proofs: what solves first, in place of `auto`.")
    ] = None,
    out: Annotated[
        Path | None, Option(help="cec2020: keep the campaign in this folder, and resume it.")
    ] = None,
    workers: Annotated[
        int | None,
        Option(min=1, max=MAX_WORKERS, help="cec2020: processes; one a core by default."),
    ] = None,
) -> None:
    """Measure Auto or `certify` on a suite."""
    if study not in _STUDIES:
        raise ValueError(f"Unknown study {study!r}; {nearest(study, _STUDIES)}.")
    check_number("--seed", seed, 0, 2**63 - 1, whole=True)
    module = _STUDIES[study]
    if module in (minlplib, nist) and folder is None:
        raise ValueError(f"Name the folder of the models: jcde assess {study} FOLDER.")
    options = {
        "folder": folder,
        "runs": runs,
        "instance": instance,
        "kind": kind,
        "max_seconds": max_seconds,
        "max_evals": max_evals,
        "algorithm": None if algorithm is None else lookup.find_algorithm(algorithm)[1],
        "out": out,
        "workers": workers,
    }
    given = {name: value for name, value in options.items() if value is not None}
    for name in sorted(given.keys() - inspect.signature(module.measure).parameters):
        option = "a folder" if name == "folder" else f"--{name.replace('_', '-')}"
        raise ValueError(f"The study {study} does not take {option}.")

    available = module.models_in(folder) if folder else module.PROBLEMS
    names = list(dict.fromkeys(lookup.find_problems(available, only)))
    if not names or any(name not in available for name in names):
        raise ValueError(f"--problems must name problems of the study {study}, got {only!r}.")
    with one_blas_thread():
        module.measure(names, seed=seed, **given)
