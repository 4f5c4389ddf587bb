import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from jcde.experiments import Case, Outcome, cli
from jcde.experiments.folder import Settings, open_folder

TESTS = Path(__file__).resolve().parents[1]


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    def cells(self, first):
        """The cells of the first printed table row that starts so."""
        rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in self.out.splitlines())
        return next(row[1:] for row in rows if row[:1] == [first])


@pytest.fixture(autouse=True)
def _no_traceback(monkeypatch):
    monkeypatch.delenv("JCDE_TRACEBACK", raising=False)


@pytest.fixture
def command(capfd):
    """`jcde ...`, in this process."""

    def run(*arguments):
        capfd.readouterr()
        status = cli.main([str(argument) for argument in arguments])
        return Ran(status, *capfd.readouterr())

    return run


@pytest.fixture(scope="session")
def models():
    return TESTS / "experiments" / "own_models.py"


@pytest.fixture(scope="session")
def own_algorithm():
    return TESTS.parent / "examples" / "own_algorithm.py"


@pytest.fixture
def sample(tmp_path):
    """A copy of the campaign that the first release saved."""
    return shutil.copytree(TESTS / "samples" / "campaign-1", tmp_path / "sample")


@pytest.fixture(scope="session")
def outcome():
    """Makes an Outcome whose runs have the given f and violation throughout."""

    def make(fun, violation=0.0, *, label="A", problem="own", to_success=np.nan, **rules):
        runs, suite = len(fun), problem.rpartition("/")[0] or None
        fun, violation, to_success = (
            np.broadcast_to(np.asarray(values, float), runs)
            for values in (fun, violation, to_success)
        )
        rules = {"dim": 10, "official": bool(suite), "best_known": None, "max_evals": 1000} | rules
        marks = (rules["max_evals"] // 10, rules["max_evals"])
        case = Case(problem, suite=suite, runs=runs, checkpoints=marks, cumulative=False, **rules)
        counters = dict.fromkeys(("nfev", "nfev_fd"), np.full(runs, marks[-1]))
        counters |= dict.fromkeys(("nfev_to_success", "nfev_fd_to_success"), to_success)
        counters["status"] = np.full(runs, 3)
        history = {"fun": fun, "violation": violation, "mean_violation": violation}
        history |= {"violated": (violation > 0) * 1, "c1": (violation > 1) * 1}
        history |= dict.fromkeys(("c2", "c3"), np.zeros(runs, int))
        history = {name: np.tile(values[:, None], 2) for name, values in history.items()}
        return Outcome(label, case, counters, np.array(marks), history, np.zeros((runs, 1)), 1, {})

    return make


@pytest.fixture
def campaign_of(tmp_path):
    """Saves outcomes as a campaign's folder."""

    def save(outcomes, name="made", command="jcde bench"):
        labels = {outcome.algorithm: {"class": "Made"} for outcome in outcomes}
        cases = tuple(dict.fromkeys(outcome.case for outcome in outcomes))
        with open_folder(tmp_path / name, Settings(0, "float64", labels, cases), command) as folder:
            for outcome in outcomes:
                folder.save(outcome, "")
        return tmp_path / name

    return save
