"""Auto against pycma on COCO's bbob-mixint in 10D, as black boxes.

T. Tušar, D. Brockhoff and N. Hansen, "Mixed-integer benchmark problems for single- and
bi-objective optimization", 2019. Eight of the ten variables are integers, with 2 to 16 values.
"""

import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jcde import Problem, solve
from jcde.experiments.compare.tables import print_heading, print_row
from jcde.experiments.compare.trials import finished

PROBLEMS = [f"mixint/f{number:02}" for number in range(1, 25)]
TARGETS = 10.0 ** np.arange(2, -7, -1)  # above the optimum
_DIM = 10
_EARLY, _BUDGET = 500, 10_000
_MAX_INSTANCES = 999  # COCO's limit on a range
_CMA_STEP = 0.2  # of each variable's range, as in COCO's own examples


class Recorder:
    """One of COCO's functions, and the error of each call to it.

    One recorder serves all the functions, so that the search is compiled once.
    """

    def begin(self, function: Any, optimum: float) -> None:
        self.function, self.optimum = function, optimum
        self.errors: list[float] = []

    def __call__(self, x: np.ndarray) -> float:
        value = float(self.function(np.array(x, float)))
        self.errors.append(value - self.optimum)
        return value

    def share(self, calls: int) -> float:
        """The share of the targets that the first so many calls reached."""
        return float(np.mean(min(self.errors[:calls]) <= TARGETS))


def measure(names: list[str], *, seed: int, runs: int = 5, max_evals: int = _BUDGET) -> None:
    try:
        import cocoex

        with warnings.catch_warnings(action="ignore"):  # it warns if it cannot plot
            import cma  # noqa: F401
    except ImportError as error:
        raise ValueError(f"{error.name} is not installed: install jcde's extra `peers`.") from error
    if runs > _MAX_INSTANCES:
        raise ValueError(f"--runs must be at most {_MAX_INSTANCES} for mixint, got {runs}.")
    cocoex.log_level("warning")
    suite = cocoex.Suite("bbob-mixint", f"instances: 1-{runs}", f"dimensions: {_DIM}")
    marks = sorted({min(_EARLY, max_evals), max_evals})
    solvers = {"Auto": _auto, "pycma": _pycma}

    print(
        "The share reached of the targets 100, 10, ... 1e-6 above the optimum, after so many calls."
    )
    print(f"Each solver has one run on each of {runs} instance(s) of a function.")
    print_heading("function", *(f"{label}, {mark:,}" for mark in marks for label in solvers))
    recorder, table = Recorder(), []
    for name in names:
        number, shares = int(name[-2:]), np.empty((runs, len(marks), len(solvers)))
        for run in range(runs):
            optimum = optimum_of(suite, number, run + 1)
            with suite.get_problem_by_function_dimension_instance(
                number, _DIM, run + 1
            ) as function:
                for column, solver in enumerate(solvers.values()):
                    recorder.begin(function, optimum)
                    solver(recorder, max_evals, np.random.default_rng([seed, number, run]))
                    shares[run, :, column] = [recorder.share(mark) for mark in marks]
        table.append(shares.mean(axis=0).ravel())
        print_row(name.partition("/")[2], *(f"{share:.3f}" for share in table[-1]))
    print_row("all", *(f"{share:.3f}" for share in np.mean(table, axis=0)))


def optimum_of(suite: Any, number: int, instance: int) -> float:
    """The least f, which COCO tells only to its log files."""
    import cocoex

    with tempfile.TemporaryDirectory() as folder:
        with suite.get_problem_by_function_dimension_instance(number, _DIM, instance) as function:
            function.observe_with(cocoex.Observer("bbob", f'outer_folder: "{folder}"'))
            function(function.initial_solution)
        (log,) = Path(folder).rglob("*.dat")
        return float(re.findall(r"Fopt \((.+?)\)", log.read_text())[0])


def _auto(recorder: Recorder, budget: int, rng: np.random.Generator) -> None:
    function = recorder.function
    problem = Problem(
        recorder,
        function.lower_bounds,
        function.upper_bounds,
        integer=np.arange(_DIM) < function.number_of_integer_variables,
        black_box=True,
    )
    key = jax.random.key(rng.integers(2**31))
    finished(solve(problem, key, max_evals=budget, target=recorder.optimum + TARGETS[-1]))


def _pycma(recorder: Recorder, budget: int, rng: np.random.Generator) -> None:
    """CMA-ES with its own handling of integer variables. Each restart doubles the population."""
    import cma

    function = recorder.function
    lower, upper = np.array(function.lower_bounds), np.array(function.upper_bounds)
    options = {
        "bounds": [list(lower), list(upper)],
        "CMA_stds": upper - lower,
        "integer_variables": list(range(function.number_of_integer_variables)),
        "maxfevals": budget,
        "ftarget": recorder.optimum + TARGETS[-1],
        "seed": int(rng.integers(1, 2**31)),
        "verbose": -9,
        "verb_log": 0,
    }
    with warnings.catch_warnings(action="ignore"):
        # Nine doublings outlast any budget that a black box can have here.
        cma.fmin2(recorder, lambda: rng.uniform(lower, upper), _CMA_STEP, options, restarts=9)
