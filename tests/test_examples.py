"""The example scripts run, and their answers are right."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


@pytest.fixture
def run(monkeypatch):
    """Runs a script as the shell would, and returns its variables."""

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        return runpy.run_path(str(EXAMPLES / name), run_name="__main__")

    return run


def test_engineering_design(run, capsys):
    result = run("engineering_design.py")["result"]
    assert (result.x["shell"], result.x["head"]) == (13, 7)
    assert_allclose(result.fun, 6059.714335, atol=1e-6)
    assert "volume = " in capsys.readouterr().out.partition("INFEASIBLE")[2]


@pytest.mark.exhaustive
def test_control(run):
    script = run("control.py")
    angles, speeds = script["angles"], script["speeds"]
    assert script["result"].success
    assert_allclose([angles[-1], speeds[-1]], [np.pi, 0], atol=1.001e-6)
    assert angles.min() < -0.5
    assert_allclose(abs(speeds).max(), script["MAX_SPEED"])


@pytest.mark.exhaustive
def test_thousand_instances(run):
    script = run("thousand_instances.py", "--compare", "3")
    assert len(script["ours"]) == 1000 and np.isfinite(script["ours"]).all()
    assert np.all((script["excess"] > -0.05) & (script["excess"] <= 1e-9))


@pytest.mark.exhaustive
def test_reaction_fit(run, tmp_path):
    pytest.importorskip("diffrax")
    pytest.importorskip("matplotlib")
    script = run("reaction_fit.py", str(tmp_path / "fit.png"))
    result = script["result"]
    assert result.success and (tmp_path / "fit.png").exists()
    assert_allclose(result.x["rates"], script["TRUTH"]["rates"], 0.2)
    assert_allclose(script["simulate"](result.x)[1].max(), script["MOST_B"], 1e-6)
    errors = script["errors"]
    assert errors.degrees_of_freedom == 5  # seven samples, three variables, and the peak is held
    assert np.all(
        abs(result.x["rates"] - script["TRUTH"]["rates"]) < 3 * errors.standard_errors["rates"]
    )


@pytest.mark.exhaustive
def test_learning(run):
    assert_allclose(run("learning.py")["prices"], [1.2, 2.6], atol=2e-3)


@pytest.mark.exhaustive
def test_trade_offs(run, tmp_path, capsys):
    table = run("trade_offs.py", str(tmp_path / "front.png"))["front"].table()
    assert table["x['metal']"][[0, -1]].tolist() == ["aluminium", "steel"]
    assert_allclose(table["f[1]"][-1], 630e6 * np.pi / 64 * (0.08**4 - 0.064**4))
    assert "steel" in capsys.readouterr().out and (tmp_path / "front.png").stat().st_size


@pytest.mark.exhaustive
def test_trajectory(run, tmp_path):
    pytest.importorskip("matplotlib")
    script = run("trajectory.py", str(tmp_path / "path.png"))
    result, east = script["result"], np.array([1e-4, 0, 0, 0])
    assert result.success and (tmp_path / "path.png").exists()
    assert_allclose(result.x["states"][-1], script["BAY"], atol=1e-9)
    nearer, further = (script["fastest"](script["BAY"] + d).x["duration"] for d in (-east, east))
    assert_allclose(script["delays"][0], (further - nearer) / 2e-4, 1e-3)
