"""Algebraic models in JSON files, and `jcde assess minlplib`."""

import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jcde.experiments.assess.algebraic import read_model
from jcde.experiments.assess.formulas import Formula

# With y = 2 the best x is 1, and f = 0.25 + 0.16; with any other y, f is above 1.9.
MIXED = {
    "f": "(x[0] - 1.5)**2 + (x[1] - 2.4)**2",
    "g": ["x[0] + x[1] - 3", "-1"],
    "h": [],
    "lower": [0, 0.0],
    "upper": [4, 4.0],
    "whole": [False, True],
    "best": 0.41,
}


def save(folder, name, **changes):
    path = folder / f"{name}.json"
    path.write_text(json.dumps(MIXED | changes))
    return path


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("x[0] - x[1] - 1", -2),
        (" -x[0]**2 / +x[1] / 2", -2 / 3),
        ("2**x[1]**2 * (1 - 3)**3", -4096),
        ("log(exp(x[0])) + sqrt(9) * sin(x[1])**2 + 3 * cos(x[1])**2", 5),
        ("+".join(["x[0]"] * 1200), 2400),
    ],
    ids=range(5),
)
def test_formulas(text, value):
    assert Formula(text, 2)([2.0, 3.0], math) == pytest.approx(value)


def test_a_whole_power_has_a_slope_at_zero():
    assert jax.grad(lambda x: Formula("x[0]**2.0 + x[0]**0", 1)([x], jnp))(0.0) == 0


@pytest.mark.parametrize(
    "text",
    [
        *("", "x", "y[0]", "x[2]", "x[-1]", "x[0.0]", "x[True]", "x[0:1]", "x[0].real", "x[0] % 2"),
        *("tan(x[0])", "log(x[0], 2)", "log(x=1)", "log(*x)", "print(1)", "math.log(2)", "'1'"),
        *("1j", "True", "x[0] < 1", "[1]", "1, 2", "lambda: 1", "(y := 1)", "1 if x else 2", "1 +"),
    ],
)
def test_anything_but_arithmetic_is_refused(text):
    with pytest.raises(ValueError, match="formula"):
        Formula(text, 2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": "abs(x[0])"}, r"got 'abs\(x\[0\]\)'"),
        ({"f": "x[0] + 1 / 0"}, "division by zero"),
        ({"f": "9**9**9**9"}, "range"),
        ({"f": "(-1)**0.5"}, "domain"),
        ({"g": "x[0]"}, "`g` must be a list of formulas"),
        ({"lower": [0]}, "`lower` has 1 entries"),
        ({"upper": [4, "4"]}, "`upper` must be a list of numbers"),
        ({"upper": [-1, 4]}, "lower <= upper"),
        ({"best": None}, "`best` must be a number"),
        ({"best": math.nan}, "`best` must be finite"),
    ],
)
def test_a_bad_file_is_named(tmp_path, changes, message):
    with pytest.raises(ValueError, match=rf"bad\.json is not a model.*{message}"):
        read_model(save(tmp_path, "bad", **changes))


def test_scip_gets_the_same_model(tmp_path):
    pytest.importorskip("pyscipopt")
    model = read_model(save(tmp_path, "tied", h=["exp(x[0]) - 2"]))
    optimum, _ = model.solve_with_scip(60)
    assert optimum == pytest.approx((math.log(2) - 1.5) ** 2 + 0.16, abs=1e-4)
    f, g, h = model.problem().evaluate([math.log(2), 2])
    np.testing.assert_allclose([f, *g, *h], [optimum, math.log(2) - 1, -1, 0], atol=1e-4)


def test_the_study_on_one_kind_of_model(command, tmp_path):
    save(tmp_path, "mixed")
    save(tmp_path, "smooth", whole=[False, False], best=0.405)
    ran = command("assess", "minlplib", tmp_path, "--kind", "mixed", "--runs", 2)
    assert ran.status == 0 and "smooth" not in ran.out and "| continuous" not in ran.out
    assert ran.cells("mixed")[:5] == ["2", "1", "2/2", "0.41", "0.41"]
    assert "| mixed | 1/1 | 2/2 |" in ran.out


@pytest.mark.exhaustive
def test_a_run_above_the_optimum_or_infeasible_is_no_success(command, tmp_path):
    save(tmp_path, "low", whole=[False, False], best=0.4048)  # the optimum is 0.405
    save(tmp_path, "empty", g=["x[0] + 1"], best=100)
    ran = command("assess", "minlplib", tmp_path, "--runs", 1)
    assert ran.cells("low")[2:4] == ["0/1", "0.405"]
    assert ran.cells("empty")[2:4] == ["0/1", "infeasible"]
    assert ran.cells("continuous")[:2] == ran.cells("mixed")[:2] == ["0/1", "0/1"]
    assert (ran.cells("continuous")[-1], ran.cells("mixed")[-1]) == ("low", "empty")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["minlplib"], "Name the folder"),
        (["minlplib", "absent"], "must be a folder with models"),
        (["minlplib", ".", "--kind", "whole"], "--kind must be continuous or mixed"),
        (["minlplib", ".", "--kind", "continuous"], "None of these models"),
        (["minlplib", ".", "--problems", "mixd"], "nearest is 'mixed'"),
        (["minlplib", ".", "--problems", ","], "--problems must name"),
        (["minlplib", ".", "--instance", 1], "does not take --instance"),
        (["cec2006", "."], "does not take a folder"),
    ],
)
def test_a_mistake_gets_one_line(command, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(save(tmp_path, "mixed").parent)
    ran = command("assess", *arguments)
    assert ran.status == 2 and message in ran.err and not ran.out
