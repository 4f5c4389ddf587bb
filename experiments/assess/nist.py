"""NIST's nonlinear regressions from their far starts, beside SciPy's `least_squares`."""

import json
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import jcde
from jcde.experiments.assess.formulas import Formula
from jcde.experiments.compare.tables import print_heading, print_row
from jcde.experiments.compare.trials import finished

_DIGITS = 3  # to which the standard errors should agree


class Fit(NamedTuple):
    """One entry of nist.json. `x` is the predictor, or has a row for each of several."""

    formula: str
    starts: np.ndarray
    certified: np.ndarray
    standard_errors: np.ndarray
    sum_of_squares: float
    x: np.ndarray
    y: np.ndarray

    def residuals(self, library: Any) -> Callable:
        model = Formula(self.formula, len(self.certified), "b", {"x": self.x, "pi": math.pi})
        return lambda b: model(b, library) - self.y

    def is_reached(self, sum_of_squares: float) -> bool:
        """To six digits, or to the rounding of the data where the sum is about 0."""
        return bool(sum_of_squares <= self.sum_of_squares * (1 + 1e-6) + 1e-20)


class Run(NamedTuple):
    reached: bool
    nfev: int
    nfev_fd: int
    seconds: float
    digits: float = np.nan


def read_fits(folder: Path) -> dict[str, Fit]:
    path = folder / "nist.json"
    try:
        return {
            name: Fit(entry["formula"], *(np.array(entry[key], float) for key in Fit._fields[1:]))  # type: ignore[arg-type]
            for name, entry in json.loads(path.read_text(encoding="utf-8")).items()
        }
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(
            f"{path} must map each fit's name to its {', '.join(Fit._fields)}: {error!r}"
        ) from error


def models_in(folder: Path) -> list[str]:
    return [f"nist/{name}" for name in read_fits(folder)]


def measure(names: list[str], *, folder: Path, seed: int, runs: int = 1) -> None:
    print(
        "A run succeeds if it reaches six digits of the certified sum of squares, with no bounds."
    )
    print("Evaluations are medians of `nfev`, and in brackets with each Jacobian as differences.")
    print("Digits are the fewest to which a standard error agrees with the certified one.")
    solvers = {"Auto": jcde.Auto(), "SQP": jcde.SQP()}
    print_heading("fit", "parameters", "rows", *solvers, "`least_squares`", "digits")
    fits, table = read_fits(folder), dict[str, list[Run]]()
    for name in names:
        fit = fits[name.partition("/")[2]]
        row = {label: _runs(fit, solver, seed, runs) for label, solver in solvers.items()}
        row["`least_squares`"] = [_scipy(fit)]
        for label, done in row.items():
            table.setdefault(label, []).extend(done)
        cells = (f"{_successes(done)} in {_cost(done)}" for done in row.values())
        digits = f"{np.min([run.digits for run in row['Auto']]):.1f}"
        print_row(name.partition("/")[2], len(fit.certified), len(fit.y), *cells, digits)

    print("\nTimes are CPU seconds after compiling, and `least_squares` has an exact Jacobian.")
    print_heading("solver", "successes", "evaluations", "a run, s", f"errors to {_DIGITS} digits")
    for label, done in table.items():
        agree = f"{sum(run.digits >= _DIGITS for run in done)}/{len(done)}"
        seconds = f"{np.median([run.seconds for run in done]):.4f}"
        print_row(label, _successes(done), _cost(done), seconds, agree if label in solvers else "")


def _runs(fit: Fit, algorithm: Any, seed: int, runs: int) -> list[Run]:
    problem = jcde.Problem.least_squares(fit.residuals(jnp), [None] * len(fit.certified), None)
    keys, done = [jax.random.fold_in(jax.random.key(seed), run) for run in range(runs)], []
    for key in [keys[0], *keys]:  # the first compiles
        began = time.process_time()
        result = finished(jcde.solve(problem, key, algorithm, x0=fit.starts[0]))
        seconds = time.process_time() - began
        digits = _digits(fit, result.x, jcde.uncertainty(problem, result).standard_errors)
        reached = bool(result.success) and fit.is_reached(float(result.fun))
        done.append(Run(reached, int(result.nfev), int(result.nfev_fd), seconds, digits))
    return done[1:]


def _digits(fit: Fit, x: Any, errors: Any) -> float:
    """Like terms of a model may come out in any order, so each parameter is matched by its size."""
    ours, certified = np.argsort(np.abs(x)), np.argsort(np.abs(fit.certified))
    gaps = np.abs(np.asarray(errors)[ours] / fit.standard_errors[certified] - 1)
    return float(np.clip(-np.log10(np.nan_to_num(gaps.max(), nan=1) + 1e-11), 0, None))


def _scipy(fit: Fit) -> Run:
    residuals, start = jax.jit(fit.residuals(jnp)), fit.starts[0]
    jacobian = jax.jit(jax.jacfwd(residuals))
    jax.block_until_ready((residuals(start), jacobian(start)))
    began = time.process_time()
    with np.errstate(all="ignore"):
        found = least_squares(residuals, start, jacobian)
    seconds = time.process_time() - began
    nfev_fd = found.nfev + len(start) * found.njev
    return Run(fit.is_reached(2 * found.cost), found.nfev, nfev_fd, seconds)


def _successes(done: list[Run]) -> str:
    return f"{sum(run.reached for run in done)}/{len(done)}"


def _cost(done: list[Run]) -> str:
    nfev, nfev_fd = np.median([(run.nfev, run.nfev_fd) for run in done], axis=0)
    return f"{nfev:,.0f} ({nfev_fd:,.0f})"
