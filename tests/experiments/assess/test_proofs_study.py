"""`jcde assess proofs` and `jcde solve --certify`."""

import json
import sys

import pytest

pytest.importorskip("pyscipopt")


def test_the_study_counts_proofs_and_notices_a_bound_that_is_too_high(command, tmp_path):
    model = {"f": "(x[0] - 1.5)**2 + x[1]", "g": ["x[0] - x[1]"], "h": [], "whole": [False, False]}
    for name, best in {"right": 1.25, "wrong": 1.2}.items():
        entry = model | {"lower": [0, 0], "upper": [4, 4], "best": best}
        (tmp_path / f"{name}.json").write_text(json.dumps(entry))
    ran = command("assess", "proofs", tmp_path, "--algorithm", "sqp")
    assert ran.out.startswith("SQP has")
    assert ran.cells("minlplib") == ["2", "2", "none", "none", "wrong"]
    assert "too high" in ran.cells("minlplib/wrong")[-1] and not ran.cells("minlplib/right")[-1]


def test_the_study_lists_a_refusal(command):
    row = command("assess", "proofs", "--problems", "RC27").cells("cec2020/RC27")
    assert row[0] == "refused" and "`cholesky`" in row[-1]


def test_solve_prints_the_certificate_and_the_better_result(command):
    arguments = "solve", "cec2006/g24", "--max-evals", 1, "--certify"
    assert "\nPROVED" in command(*arguments).out
    fields = json.loads(command(*arguments, "--json").out)
    assert fields["fun"] == pytest.approx(-5.508013271595) and fields["certificate"]["proved"]
    assert fields["fun"] - 1e-3 < fields["certificate"]["bound"] <= fields["fun"]


def test_solve_names_the_missing_extra(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    ran = command("solve", "cec2006/g24", "--certify")
    assert ran.status == 2 and "extra `certify`" in ran.err
