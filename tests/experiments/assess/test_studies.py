"""The studies on CEC2017 and CEC2020."""

import numpy as np
import pytest

from jcde.experiments import load_campaign
from jcde.experiments.assess import cec2017


def test_cec2017_has_twelve_known_optima_and_c20():
    assert len(cec2017.PROBLEMS) == 13 and {"cec2017/C06", "cec2017/C20"} < set(cec2017.PROBLEMS)


@pytest.mark.exhaustive
def test_cec2017(command, shared, monkeypatch):
    monkeypatch.setenv("JCDE_DATA", str(shared / "benchmarks" / "official-data"))
    ran = command("assess", "cec2017", "--problems", "C01", "--runs", 2)
    feasible, reached, median, _, verdict = ran.cells("C01")
    assert (feasible, reached, verdict) == ("2/2", "2/2", "level") and float(median) <= 1e-8
    assert ran.cells("2 of 2") == ["", "C01", ""]


@pytest.mark.exhaustive
def test_cec2020(command, tmp_path):
    options = "--problems", "RC17", "--runs", 3, "--max-evals", 5000, "--workers", 1
    ran = command("assess", "cec2020", *options, "--out", tmp_path)
    assert ran.cells("RC17")[5::2] == ["level", "level"]
    assert ran.cells("Auto")[:3] == ["nfev", "1", "1"]
    assert ran.cells("`nfev`")[2:] == ["1 of 1", ""]
    counters = load_campaign(tmp_path).get("Auto", "RC17").counters
    assert np.all(counters["nfev_fd"] > counters["nfev"])
    assert command("assess", "cec2020", *options, "--out", tmp_path).out == ran.out
