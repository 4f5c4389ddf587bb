"""`run_campaign`: algorithms × problems × runs, saved as it goes."""

import collections
import contextlib
import math
import os
import shlex
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from pathlib import Path

import jax

from jcde import problems as catalog
from jcde.algorithms.protocol import Algorithm
from jcde.backend import cores
from jcde.experiments.campaigns import engines
from jcde.experiments.campaigns.exports import export
from jcde.experiments.campaigns.fingerprint import describe, fingerprint
from jcde.experiments.campaigns.jobs import Job
from jcde.experiments.folder import (
    CampaignError,
    Folder,
    Results,
    Settings,
    load_campaign,
    open_folder,
)
from jcde.experiments.outcomes import Case, Outcome
from jcde.interfaces.arguments import MAX_EVALS, read_algorithm
from jcde.modelling.checks import check_number, read_count
from jcde.modelling.problem import Problem
from jcde.problems import SUITES, Benchmark

MAX_RUNS = 10_000
MAX_WORKERS = 1024


def run_campaign(
    algorithms: Mapping[str, Algorithm],
    problems: Sequence[str | Problem],
    out: str | os.PathLike,
    *,
    dims: Sequence[int] | None = None,
    runs: int | None = None,
    max_evals: int | None = None,
    seed: int = 0,
    instance: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Results:
    """Run every algorithm on every problem. The same call on the same folder resumes.

    The runs of each pair are `solve(problem, seed, algorithm, max_evals=..., runs=...)`, in the
    precision that JAX is set to, whichever worker makes them.

    Args:
        algorithms: Algorithm objects, by their labels.
        problems: Suites ("cec2006"), their problems ("cec2006/g07"), or Problems with names.
        out: The folder.
        dims: The dimensions of CEC2010 and CEC2017 problems; by default all the official ones.
        runs: The runs of each pair; by default the suite's 25.
        max_evals: The budget of a run; by default the suite's, or 100,000 outside the suites.
        seed: The key of every `solve`.
        instance: As in `jcde.problems.get`.
        workers: The worker processes; by default one a core. With 1, all runs in this process.
        scheduler: The address of a Dask scheduler, to use its workers instead.
        progress: Show progress on standard error.

    Raises:
        CampaignError: The folder is in use, has other settings or cannot be written; or a problem
            or an algorithm raised, in which case all the other pairs were finished first.
    """
    check_number("seed", seed, 0, 2**63 - 1, whole=True)
    runs = None if runs is None else read_count("runs", runs, MAX_RUNS)
    max_evals = None if max_evals is None else read_count("max_evals", max_evals, MAX_EVALS)
    workers = None if workers is None else read_count("workers", workers, MAX_WORKERS)
    if workers and scheduler:
        raise ValueError("Give `workers` or `scheduler`, not both: a cluster has its own workers.")
    if not isinstance(algorithms, Mapping) or not algorithms:
        raise TypeError(f"`algorithms` must be a dict such as {{'GDE': GDE()}}, got {algorithms!r}")
    _check_names("algorithm", list(algorithms))
    algorithms = {label: read_algorithm(algorithm) for label, algorithm in algorithms.items()}
    found = list(_problems(problems, dims, instance))
    cases = tuple(_case(problem, runs, max_evals) for problem in found)
    _check_names("problem", [str(case) for case in cases])

    settings = Settings(
        seed=int(seed),
        precision=jax.dtypes.canonicalize_dtype(float).name,
        algorithms={label: describe(algorithm) for label, algorithm in algorithms.items()},
        cases=cases,
    )
    jobs = [
        Job(label, algorithm, case, problem, settings.seed)
        for label, algorithm in algorithms.items()
        for case, problem in zip(cases, found, strict=True)
    ]
    with open_folder(Path(out).expanduser(), settings, _command()) as folder:
        _finish(folder, jobs, lambda left: _engine(left, workers, scheduler), progress)
        return load_campaign(folder.path)


def _check_names(kind: str, names: list[str]) -> None:
    if not names:
        raise ValueError(f"A campaign needs at least one {kind}.")
    for name, count in collections.Counter(names).items():
        if not (isinstance(name, str) and name.strip() and name.isprintable() and len(name) <= 200):
            raise ValueError(
                f"Each {kind} needs a name of one line, up to 200 letters: {name!r:.60}"
            )
        if count > 1:
            raise ValueError(f"The {kind} {name} is given {count} times: each needs its own name.")


def _problems(
    given: Sequence[str | Problem], dims: Sequence[int] | None, instance: int | None
) -> Iterator[Problem]:
    scaled = False
    for item in [given] if isinstance(given, str | Problem) else given:
        if isinstance(item, Problem) and item.name:
            yield item
        elif isinstance(item, str):
            suite = SUITES.get(item.partition("/")[0].lower())
            for name in [item] if "/" in item or not suite else suite.problems:
                if suite and suite.dims:
                    scaled = True
                    yield from (catalog.get(name, dim, instance) for dim in dims or suite.dims)
                else:
                    yield catalog.get(name)
        else:
            raise TypeError(f"A problem must be a name, or a Problem with a `name`, got {item!r}")
    if not scaled and (dims or instance is not None):
        raise ValueError("Only CEC2010 and CEC2017 have a choice of dimension and of instance.")


def _case(problem: Problem, runs: int | None, max_evals: int | None) -> Case:
    name = str(problem.name)
    prefix = name.partition("/")[0]
    suite = prefix if isinstance(problem, Benchmark) and prefix in SUITES else None
    rules = SUITES[suite or "engineering"]
    budget = max_evals or rules.budget(problem.dim)
    best_known = getattr(problem, "best_known", None)
    if best_known is not None:
        best_known = float(best_known)
        check_number(f"best_known of {name}", best_known, -math.inf)
    checkpoints = {math.ceil(Fraction(str(share)) * budget) for share in rules.checkpoints}
    return Case(
        problem=name,
        dim=problem.dim,
        suite=suite,
        official=suite is not None and getattr(problem, "instance", None) is None,
        best_known=best_known,
        max_evals=budget,
        runs=runs or rules.runs,
        checkpoints=tuple(sorted(checkpoints)),
        cumulative=rules.cumulative,
        maximize=problem.maximize is True,
    )


def _command() -> str:
    program = Path(sys.argv[0])
    is_ours = program.stem == "jcde" or program.parts[-2:] == ("experiments", "__main__.py")
    return shlex.join([*(["jcde"] if is_ours else ["python", program.name]), *sys.argv[1:]])


def _engine(jobs: list[Job], workers: int | None, scheduler: str | None) -> engines.Ended:
    # The longest first, so that no worker is left alone with one at the end.
    longest_first = sorted(jobs, key=lambda job: -job.case.max_evals * job.case.dim)
    if scheduler and jobs:
        return engines.on_dask(longest_first, scheduler)
    if workers is None:
        # One process takes all of an accelerator's memory, and uses every device itself.
        workers = cores.available() if jax.default_backend() == "cpu" else 1
    if min(workers, len(jobs)) <= 1:
        return engines.in_this_process(jobs)
    return engines.in_processes(longest_first, workers)


def _code(job: Job) -> str:
    return fingerprint((job.algorithm, None if job.case.suite else job.problem))


def _saved(folder: Folder, job: Job, code: str) -> Outcome | None:
    try:
        part = folder.read(job.label, job.case)
    except CampaignError:
        return None  # a damaged part is made again
    if part and part[1] != code:
        raise CampaignError(
            f"The code or the data of {job} has changed since its runs were saved in "
            f"{folder.path}. Undo the change to resume, or use another folder."
        )
    return part[0] if part else None


def _finish(
    folder: Folder, jobs: list[Job], engine: Callable[[list[Job]], engines.Ended], progress: bool
) -> None:
    """Do the jobs that the folder lacks."""
    codes = {job: _code(job) for job in jobs}
    outcomes = {job: _saved(folder, job, codes[job]) for job in jobs}
    left = [job for job in jobs if outcomes[job] is None]
    failures, export_due = [], 0.0

    def export_all() -> None:
        export(folder.path, [outcome for outcome in outcomes.values() if outcome])

    with (
        _progress(len(jobs), len(jobs) - len(left), progress) as show,
        contextlib.closing(engine(left)) as ended,
    ):
        try:
            for job, outcome in ended:
                if isinstance(outcome, str):
                    failures.append(f"{job} failed: {outcome}")
                    show(failures[-1])
                    continue
                folder.save(outcome, codes[job])
                outcomes[job] = outcome
                show(f"{job}: {outcome.at()['feasible'].sum()} of {job.case.runs} runs feasible")
                if (began := time.monotonic()) >= export_due:
                    export_all()
                    # The tables grow, and writing them should stay a small share of the time.
                    export_due = began + 50 * (time.monotonic() - began)
        except BaseException:
            with contextlib.suppress(CampaignError):
                export_all()
            raise
    export_all()
    if failures:
        raise CampaignError(
            f"{failures[0].rstrip('.')}. {folder.path} holds {len(jobs) - len(failures)} of "
            f"{len(jobs)} jobs; mend the fault, and the same command does the rest."
        )


@contextlib.contextmanager
def _progress(total: int, done: int, shown: bool) -> Iterator[Callable[[str], None]]:
    """A line for each job, as a log needs, and on a terminal a bar beneath them."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    console = Console(stderr=True, quiet=not shown, markup=False, highlight=False, emoji=False)
    columns = BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    visible = shown and console.is_terminal
    with Progress(*columns, console=console, disable=not visible, transient=True) as bar:
        task = bar.add_task("", total=total, completed=done)
        if done:
            console.print(f"{done} of {total} jobs were saved before.")

        def show(line: str) -> None:
            bar.advance(task)
            console.print(f"[{bar.tasks[0].completed:.0f}/{total}] {line}", soft_wrap=True)

        yield show
