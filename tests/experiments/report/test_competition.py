"""CEC2020's official score, the two ways to count, and the tables that give them."""

import csv
import dataclasses
import math

import jax
import numpy as np
import pytest

import jcde
from jcde.experiments import load_campaign, run_campaign
from jcde.experiments.campaigns.both_counts import run_with_both_counts
from jcde.experiments.report import competition, write_report
from jcde.experiments.report.competition import Standing, Value
from jcde.interfaces.arguments import Plan
from jcde.run.loop import Loop
from jcde.run.runs import Runs

# As the organisers' analysis of the results prints them.
OFFICIAL = {
    "SASS": 0.0802,
    "COLSHADE": 0.1161,
    "sCMAgES": 0.1742,
    "EnMODE": 0.1986,
    "BP-εMAg-ES": 0.2347,
    "VMCH": 0.2836,
    "DEQL": 0.5660,
    "FCHA": 0.8755,
}
NAMES = [f"RC{number:02}" for number in range(1, 58)]


def always(fun, violation=0.0):
    return Standing(*[Value(fun, violation)] * 3)


def test_the_entries_get_their_official_scores():
    entries = competition.entries()
    totals = competition.scores(list(entries.values()), NAMES)[:, -1]
    assert dict(zip(entries, totals.round(4), strict=True)) == OFFICIAL


def test_the_score_by_hand():
    # RC01 weighs 1 and RC06 3. On RC01 the infeasible entry counts as 3 + 1, and the missing as 1.
    first = [always(2), always(3), always(-9, 1), always(math.nan, math.nan)]
    second = [always(0, 5), always(9, 1), always(0, 3), always(0, 1)]
    field = [{"RC01": a, "RC06": b} for a, b in zip(first, second, strict=True)]
    expected = (np.array([0, 0.5, 1, 1]) + 3 * np.array([1, 0, 0.5, 0])) / 4
    np.testing.assert_allclose(competition.scores(field, ["RC01", "RC06"]).T, [expected] * 4)


def test_only_the_official_rule_counts_the_last_digit():
    field = [{"RC20": always(fun)} for fun in (263.89584, 263.8958434)]
    assert competition.scores(field, ["RC20"])[:, -1].tolist() == [0, 1]
    assert competition.scores(field, ["RC20"], ties=True)[:, -1].tolist() == [0, 0]


def test_runs_are_ordered_by_violation_then_f():
    fun, violation = np.array([[-5, 3, 1, 2, 9], [2, 0, 0, 1, 0]], float)
    assert competition.standing(fun, violation) == ((1, 0), (2, 0.6), (9, 0))
    fun[2] = np.nan
    best, mean, median = competition.standing(fun, violation)
    assert (best, median) == ((3, 0), (2, 1)) and math.isnan(mean.fun)


@pytest.mark.parametrize(
    ("ours", "theirs", "verdict"),
    [
        ((-100.00004, 0), (-100, 0), "level"),
        ((-99.9999, 0), (-100, 0), "behind"),
        ((-100.0001, 0), (-100, 0), "ahead"),
        ((9e-9, 0), (0, 0), "level"),
        ((0, 1e-12), (5, 0), "behind"),
        ((9, 0), (5, 1e-12), "ahead"),
        ((9, 1), (5, 2), "ahead"),
        ((math.nan, math.nan), (5, 2), "behind"),
    ],
)
def test_verdicts(ours, theirs, verdict):
    assert competition.verdict(Value(*ours), Value(*theirs)) == verdict


def test_results_on_an_older_problem_set_no_goal():
    assert competition.entries()["SASS"]["RC28"].median.fun < 15000
    assert competition.best_median("RC28") == ("COLSHADE", (pytest.approx(16958.202), 0))


def test_the_best_medians_against_an_independent_table(shared):
    rows = list(
        csv.DictReader((shared / "published" / "cec2020_best.csv").read_text().splitlines())
    )
    found = [competition.best_median(row["problem"])[1].fun for row in rows]
    np.testing.assert_allclose(found, [float(row["comparable_median"]) for row in rows], rtol=5e-8)


def table(folder, name):
    return list(
        csv.DictReader((folder / "tables" / f"cec2020-{name}.csv").read_text().splitlines())
    )


@pytest.mark.smoke
def test_the_report_gives_both_counts(outcome, campaign_of, monkeypatch):
    monkeypatch.setattr("jcde.experiments.report._pictures", lambda groups: [[]])

    def made(name, fun, late):
        runs = outcome(fun, problem=f"cec2020/{name}")
        cut = {"fun_by_nfev_fd": np.array(fun) + late, "mean_violation_by_nfev_fd": np.zeros(3)}
        return dataclasses.replace(runs, counters=runs.counters | cut)

    folder = campaign_of([made("RC08", [2, 2, 2], 1), made("RC44", [-7000, -6500, -6400], 0)])
    page = write_report(folder).read_text()
    assert "only the problems that were run, of 57" in page
    assert "25 runs of 100,000 evaluations" in page

    by_nfev, by_nfev_fd = table(folder, "competition")
    wanted = ("count", "level or ahead", "ahead", "rank with ties")
    assert [by_nfev[name] for name in wanted] == ["nfev", "2", "1", "1"]
    assert [by_nfev_fd[name] for name in wanted[:3]] == ["nfev_fd", "1", "1"]
    assert float(by_nfev["score with ties"]) == 0
    assert float(by_nfev_fd["score"]) == pytest.approx(1 / 3)  # last on RC08, first on RC44
    results = [(row["result"], row["result by nfev_fd"]) for row in table(folder, "medians")]
    assert results == [("level", "behind"), ("ahead", "ahead")]
    assert len(table(folder, "scores")) == 2 * 9


@dataclasses.dataclass(frozen=True)
class Stepper:
    """Generation k tries the one point 1 / k, and is charged as if it had saved `saving` calls."""

    saving: int

    def default_budget(self, dim):
        return 1000

    def init(self, key, ledger, seeds):
        return ledger, ()

    def step(self, key, ledger, state):
        ledger, _ = ledger.evaluate(ledger.model.upper[None] / ledger.generation)
        return ledger.update(waived=ledger.record.waived + self.saving), state


@pytest.mark.slow
@pytest.mark.parametrize("saving", [0, 4])
def test_the_point_by_nfev_fd_is_never_later_than_the_budget(saving):
    problem = jcde.Problem(lambda x: x[0], [0.0], [1.0])
    search = Plan(problem, Stepper(saving), max_evals=20_000).search()
    result, cut = run_with_both_counts(Loop(Runs(search, 0, 2)))
    np.testing.assert_allclose(result.fun, 1 / 20_000)
    affordable, used = 20_000 // (1 + saving), np.round(1 / cut.fun)
    assert np.all((used >= 0.995 * affordable) & (used <= affordable))


@pytest.mark.slow
def test_a_campaign_has_the_runs_of_solve(tmp_path):
    algorithm = jcde.GDE()
    run_campaign({"GDE": algorithm}, ["cec2020/RC08"], tmp_path, runs=3, max_evals=999, workers=1)
    saved = load_campaign(tmp_path).get("GDE", "RC08")
    problem = jcde.problems.get("cec2020/RC08")
    result = jax.device_get(jcde.solve(problem, 0, algorithm, max_evals=999, runs=3))
    np.testing.assert_array_equal(saved.at()["fun"], result.fun)
    np.testing.assert_array_equal(saved.counters["fun_by_nfev_fd"], result.fun)
    assert len(saved.case.checkpoints) == 10 and saved.at(100)["fun"].shape == (3,)
