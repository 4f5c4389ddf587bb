"""Each reproduction on one problem, with the paper's budget and three runs."""

import csv
import dataclasses
import shutil
from pathlib import Path

import pytest

from jcde.experiments.campaigns import jobs
from jcde.experiments.reproduce.papers import PAPERS
from jcde.experiments.reproduce.timing import read_times

SAMPLE = Path(__file__).parents[2] / "samples" / "timing-1.json"


@pytest.fixture
def reproduce(tmp_path, monkeypatch, command):
    """Runs the small version on one problem, and returns what it printed."""
    monkeypatch.setattr("jcde.experiments.cli.reproduce.QUICK_RUNS", 3)
    monkeypatch.setenv("JCDE_DATA", str(tmp_path / "absent"))

    def run(name, problem):
        paper = dataclasses.replace(PAPERS[name], quick_problems=(problem,))
        monkeypatch.setitem(PAPERS, name, paper)
        ran = command("reproduce", name, "--quick", "--workers", 1, "--out", tmp_path)
        assert ran.status == 0, ran.err
        return " ".join(ran.out.split())

    return run


@pytest.fixture
def table(tmp_path):
    def read(name):
        text = (tmp_path / "tables" / f"reproduction-{name}.csv").read_text(encoding="utf-8")
        return list(csv.DictReader(text.splitlines()))

    return read


@pytest.mark.slow
def test_gde_and_its_tables_again_without_running(reproduce, table, tmp_path, monkeypatch):
    printed = reproduce("gde", "cec2006/g06")
    assert "small version" in printed and "Kukkonen" in printed and "6,503" in printed
    ours, paper = table("success")
    assert float(ours["success performance"]) == pytest.approx(6503, rel=0.25)
    runs = csv.DictReader((tmp_path / "runs.csv").read_text().splitlines())
    calls = sum(int(run["constraint_calls"]) + int(run["objective_calls"]) for run in runs)
    # Three runs, and three functions.
    assert float(ours["called %"]) == pytest.approx(100 * calls / (3 * 3 * 500_000))
    assert paper["called %"] == "96.2"
    assert [row["verdict"] for row in table("gde-results")] == ["agrees", ""]
    assert [row["evaluations"] for row in table("gde-earlier-checkpoints")[::2]] == [
        "5000",
        "50000",
    ]
    assert list(read_times(tmp_path / "timing.json")) == ["cec2006/g06 (2D)"]

    monkeypatch.setattr(jobs.Job, "run", None)
    shutil.rmtree(tmp_path / "tables")
    assert reproduce("gde", "cec2006/g06") == printed
    shutil.copy(SAMPLE, tmp_path / "timing.json")
    reproduce("gde", "cec2006/g06")
    assert table("timing")[0]["(T2 − T1) / T1"] == "3.0"


@pytest.mark.slow
def test_edeag_has_the_published_rates(reproduce, table, shared, monkeypatch):
    monkeypatch.setenv("JCDE_DATA", str(shared / "benchmarks" / "official-data"))
    assert "generated" not in reproduce("edeag", "cec2010/C05")
    assert table("edeag-in-10d-results")[0]["verdict"] == "agrees"
    (rates,) = table("rates")
    assert float(rates["objective % ours"]) == pytest.approx(59.37, abs=3)
    assert float(rates["gradient % ours"]) == pytest.approx(10.46, rel=0.3)


@pytest.mark.slow
def test_srs_offline_has_generated_data_and_no_verdicts(reproduce, table):
    printed = reproduce("srs", "cec2010/C05")
    assert "generated data" in printed and "## Verdicts" not in printed
    ours, paper = table("srsedeag-in-10d-results")
    assert (ours["verdict"], ours["feasible %"]) == ("not comparable", "100.0")
    assert paper["median"] == "-483.6106"
    (rates,) = table("rates")
    assert float(rates["gradient % paper"]) == pytest.approx(4.593)
    assert 2 < float(rates["gradient % ours"]) < float(rates["gradient % of εDEag's paper"])


@pytest.mark.exhaustive
def test_dewccm_needs_the_relaxed_start(reproduce, table):
    reproduce("dewccm", "cec2010/C05")
    relaxed, printed = (table(f"{name}-in-10d-results")[0] for name in ("dewccm-relaxed", "dewccm"))
    assert float(relaxed["feasible %"]) == 100 > float(printed["feasible %"])
    assert table("de-in-10d-results")[1]["violated"] == "infeasible"
    for row in table("wilcoxon"):
        problems = sum(int(row[name]) for name in ("better", "equal", "worse"))
        assert problems == (18 if row["source"] == "paper" else 1)


@pytest.mark.exhaustive
def test_edekr_and_its_baseline_have_their_own_budgets(reproduce, table):
    reproduce("edekr", "cec2006/g06")
    for name, budget in (("edekr", "50000"), ("ede", "200000")):
        ours = table(f"{name}-results")[0]
        assert (ours["evaluations"], ours["verdict"]) == (budget, "agrees")
    assert float(table("omitted")[0]["omitted % ours"]) == pytest.approx(56.3, abs=11)
    assert [row["agrees"] for row in table("verdicts")] == ["1", "1"]


@pytest.mark.parametrize("text", ["", "[]", '{"format": "jcde timing", "version": 2}'])
def test_unreadable_times_are_measured_again(tmp_path, text):
    (tmp_path / "timing.json").write_text(text)
    assert read_times(tmp_path / "timing.json") == {}


@pytest.mark.usefixtures("reproduce")
@pytest.mark.parametrize(("paper", "named"), [("edeg", "edeag"), ("edeag", "JCDE_DATA")])
def test_a_mistake_gets_one_line_and_leaves_nothing(paper, named, tmp_path, command):
    ran = command("reproduce", paper, "--out", tmp_path / "out")
    (line,) = ran.err.splitlines()
    assert ran.status == 2 and named in line and not (tmp_path / "out").exists()
