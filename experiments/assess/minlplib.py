"""Auto with no options on a folder of algebraic models, beside SCIP."""

import collections
import importlib.util
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jcde import Status, solve
from jcde.experiments.assess.algebraic import AlgebraicModel, read_model
from jcde.experiments.compare.tables import print_heading, print_row
from jcde.experiments.compare.trials import finished, timed_compiling

KINDS = ("continuous", "mixed")
_TOLERANCE = 1e-4  # of the optimum, or absolute if that is below 1
_SCIP_SECONDS = 60


class Run(NamedTuple):
    reached: bool
    fun: float  # infinite if the run is infeasible
    nfev: int
    status: str
    seconds: float
    compile_seconds: float


class Scip(NamedTuple):
    """`seconds` is NaN if SCIP did not run, and `optimum` None if it proved none."""

    seconds: float = np.nan
    optimum: float | None = None


def models_in(folder: Path) -> list[str]:
    names = sorted(f"minlplib/{path.stem}" for path in folder.glob("*.json"))
    if not names:
        raise ValueError(f"{folder} must be a folder with models in .json files.")
    return names


def measure(
    names: list[str],
    *,
    folder: Path,
    seed: int,
    runs: int = 3,
    kind: str | None = None,
    max_seconds: float | None = None,
) -> None:
    if kind not in (None, *KINDS):
        raise ValueError(f"--kind must be {' or '.join(KINDS)}, got {kind!r}.")
    models = [read_model(folder / f"{name.partition('/')[2]}.json") for name in names]
    models = [model for model in models if kind in (None, _kind(model))]
    if not models:
        raise ValueError(f"None of these models in {folder} is {kind}.")

    print(
        f"A run succeeds if it is feasible and within {_TOLERANCE} · max(1, |f*|) of the optimum."
    )
    print("f, `nfev` and a run's time are medians. Times are CPU seconds.")
    print_heading(
        *("model", "variables", "integer", "successes", "f", "f*", "`nfev`", "status"),
        *("a run, s", "compiling, s", "SCIP, s"),
    )
    by_kind: dict[str, dict[str, tuple[list[Run], Scip]]] = collections.defaultdict(dict)
    for model in models:
        done, scip = _runs(model, runs, seed, max_seconds), _scip(model)
        by_kind[_kind(model)][model.name] = done, scip
        median_f = sorted(run.fun for run in done)[(runs - 1) // 2]
        statuses = collections.Counter(run.status for run in done).most_common()
        print_row(
            *(model.name, len(model.whole), sum(model.whole), _share([r.reached for r in done])),
            *(f"{median_f:.7g}" if np.isfinite(median_f) else "infeasible", f"{model.best:.7g}"),
            f"{np.median([run.nfev for run in done]):,.0f}",
            ", ".join(f"{count} {status}" for status, count in statuses),
            f"{np.median([run.seconds for run in done]):.2f}",
            f"{done[-1].compile_seconds:.1f}",
            _shown(scip, model),
        )
    _print_totals(by_kind)


def _kind(model: AlgebraicModel) -> str:
    return KINDS[any(model.whole)]


def _runs(model: AlgebraicModel, runs: int, seed: int, max_seconds: float | None) -> list[Run]:
    problem, target = model.problem(), model.best + _TOLERANCE * max(1, abs(model.best))
    keys = [jax.random.fold_in(jax.random.key(seed), run) for run in range(runs)]
    compiling, done = 0.0, []
    for key in keys:
        began = time.process_time()
        with timed_compiling() as waits:
            result = finished(solve(problem, key, max_seconds=max_seconds))
        seconds, status = time.process_time() - began - sum(waits), Status(int(result.status)).name
        compiling += sum(waits)
        fun = float(result.fun) if result.success else np.inf
        done.append(Run(fun <= target, fun, int(result.nfev), status, seconds, compiling))
    return done


def _scip(model: AlgebraicModel) -> Scip:
    if importlib.util.find_spec("pyscipopt") is None:
        return Scip()
    try:
        optimum, seconds = model.solve_with_scip(_SCIP_SECONDS)
    except (TypeError, ValueError, NotImplementedError):  # such as a variable in an exponent
        return Scip()
    return Scip(seconds, optimum)


def _shown(scip: Scip, model: AlgebraicModel) -> str:
    if scip.optimum is None:
        return "" if np.isnan(scip.seconds) else f"{scip.seconds:.2f}, no optimum"
    agrees = abs(scip.optimum - model.best) <= _TOLERANCE * max(1, abs(model.best))
    return f"{scip.seconds:.2f}" if agrees else f"{scip.seconds:.2f}, at {scip.optimum:.7g}"


def _share(flags: list[bool]) -> str:
    return f"{sum(flags)}/{len(flags)}"


def _print_totals(by_kind: dict[str, dict[str, tuple[list[Run], Scip]]]) -> None:
    print_heading(
        *("models", "solved in every run", "successes", "a run, s", "with compiling, s"),
        *("SCIP proves", "SCIP, s", "Auto misses"),
    )
    for kind, models in sorted(by_kind.items()):
        done = [run for runs, _ in models.values() for run in runs]
        scips = [scip for _, scip in models.values() if not np.isnan(scip.seconds)]
        missed = [name for name, (runs, _) in models.items() if not all(r.reached for r in runs)]
        print_row(
            kind,
            _share([name not in missed for name in models]),
            _share([run.reached for run in done]),
            f"{np.median([run.seconds for run in done]):.2f}",
            f"{np.median([run.seconds + run.compile_seconds for run in done]):.2f}",
            _share([scip.optimum is not None for scip in scips]) if scips else "",
            f"{np.median([scip.seconds for scip in scips]):.2f}" if scips else "",
            ", ".join(missed),
        )
