"""How many optima `certify` proves, and whether any bound is above a known feasible f."""

import collections
import math
from pathlib import Path

from jcde import Certificate, Problem, certify, problems, solve
from jcde.algorithms.protocol import Algorithm
from jcde.analysis.certify.translation import translate
from jcde.experiments.assess import minlplib
from jcde.experiments.assess.algebraic import read_model
from jcde.experiments.compare.tables import print_heading, print_row
from jcde.experiments.compare.trials import finished

PROBLEMS = [
    name for suite in ("cec2006", "engineering", "cec2020") for name in problems.names(suite)
]
models_in = minlplib.models_in

_SECONDS, _SECONDS_FOR_FILES = 10, 30
_OUTCOMES = "proved", "open", "refused", "bounds too high"
# Where no feasible point has the suite's `best_known`, or a better one is known; see the manual.
_KNOWN = {
    "cec2006/g20": math.inf,
    "cec2006/g22": 236.37031,
    "cec2020/RC13": 26887.42221075,
    "cec2020/RC18": 6059.714335,
    "cec2020/RC22": 0.52325,
    "cec2020/RC24": 2.5437856,
    "cec2020/RC28": 16958.202,
    "cec2020/RC30": 2.6585592,
    "cec2020/RC51": math.inf,
    "cec2020/RC54": 4240.543893,
    "cec2020/RC56": 14746.501557,
}


def measure(
    names: list[str],
    *,
    seed: int,
    folder: Path | None = None,
    max_seconds: float | None = None,
    max_evals: int = 1000,
    algorithm: Algorithm | None = None,
) -> None:
    if max_seconds is None:
        max_seconds = _SECONDS if folder is None else _SECONDS_FOR_FILES
    searcher = "Auto" if algorithm is None else type(algorithm).__name__
    print(
        f"{searcher} has {max_evals:,} evaluations, and then SCIP {max_seconds:g} s of wall time."
    )
    print("A bound is too high if it is above the known f by more than its tolerance.")
    print_heading(
        "problem", "outcome", "first f", "f", "bound", "known f", "gap", "SCIP, s", "note"
    )
    suites: dict[str, dict[str, list[str]]] = collections.defaultdict(
        lambda: {outcome: [] for outcome in _OUTCOMES}
    )
    for name in names:
        problem, known = _read(name, folder)
        suite, _, short_name = name.partition("/")
        try:
            translate(problem)  # spares the solve of a refused problem
            first = finished(solve(problem, seed, algorithm, max_evals=max_evals))
            certificate = certify(problem, first, max_seconds=max_seconds)
        except ValueError as refusal:
            suites[suite]["refused"].append(short_name)
            print_row(name, "refused", *[""] * 6, refusal)
            continue
        if certificate.interrupted:
            raise KeyboardInterrupt
        outcome = "proved" if certificate.proved else "open"
        is_too_high = certificate.bound > known + certificate.tolerance
        suites[suite][outcome].append(short_name)
        suites[suite]["bounds too high"] += [short_name] * is_too_high
        funs = (f"{r.fun:.8g}" if r.success else "infeasible" for r in (first, certificate.result))
        print_row(
            *(name, outcome, *funs, f"{certificate.bound:.8g}", f"{known:.8g}"),
            *(f"{certificate.gap:.1e}", f"{certificate.seconds:.1f}"),
            "The bound is too high." if is_too_high else _note(certificate),
        )
    print_heading("suite", "problems", *_OUTCOMES)
    for suite, outcomes in suites.items():
        proved, *others = outcomes.values()
        total = sum(name.startswith(f"{suite}/") for name in names)
        print_row(suite, total, len(proved), *(", ".join(each) or "none" for each in others))


def _read(name: str, folder: Path | None) -> tuple[Problem, float]:
    """The problem, and the least feasible f that is known for it."""
    if folder is not None:
        model = read_model(folder / f"{name.partition('/')[2]}.json")
        return model.problem(), model.best
    problem = problems.get(name)
    return problem, _KNOWN.get(name, math.inf if problem.best_known is None else problem.best_known)


def _note(certificate: Certificate) -> str:
    is_usual = certificate.proved and not certificate.infeasible
    return "" if is_usual else certificate.message.partition(". ")[0].rstrip(".") + "."
