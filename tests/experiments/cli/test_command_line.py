import dataclasses
import json
import os
import shutil
import signal
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest

import jcde
from jcde.experiments import cli
from jcde.experiments.cli import lookup
from jcde.experiments.cli.solve import _plain

SMALL = "--algorithm", "gde", "--max-evals", 3000


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_list(command):
    everything, suite = command("list"), command("list", "CEC2006")
    assert all(f"{name} " in everything.out for name in jcde.problems.names())
    assert len(suite.out.splitlines()) == 1 + 24 and "24.30620907" in suite.out


@pytest.mark.parametrize("name", ["list", "solve", "bench", "report"])
def test_help(command, name):
    assert name in cli.COMMANDS
    ran = command(name, "--help")
    assert ran.status == 0 and f"Usage: jcde {name}" in ran.out


def test_solve_prints_the_answer_and_draws_it(command, models, tmp_path):
    pytest.importorskip("matplotlib")
    ran = command("solve", f"{models}:disc", *SMALL, "--plot", tmp_path / "disc.SVG")
    assert ran.status == 0 and ran.out.startswith("disc by gde\n") and "-1.414" in ran.out
    picture = (tmp_path / "disc.SVG").read_text("utf-8")
    assert "evaluations" in picture and "answer" in picture


def test_json_is_the_result_of_solve(command, models):
    ran = command("solve", f"{models}:disc", *SMALL, "--seed", 5, "--json")
    (problem,) = lookup.own_problems(f"{models}:disc")
    result = jcde.solve(problem, 5, jcde.GDE(), max_evals=3000)
    fields = strict_json(ran.out)
    assert {field.name for field in dataclasses.fields(result)} - set(fields) == {
        "signature",
        "coordinates",
        "terms",
    }
    assert (fields["x"], fields["fun"]) == (result.x.tolist(), result.fun)
    assert (fields["feasible"], fields["status_name"]) == (True, "BUDGET_SPENT")


def test_choices_and_maximize_in_a_file_named_in_capitals(command, models, tmp_path):
    file = shutil.copy(models, tmp_path / "MODEL.PY")
    fields = strict_json(command("solve", f"{file}:stock", *SMALL, "--target", 15, "--json").out)
    assert fields["status_name"] == "TARGET_REACHED" and 15 <= fields["fun"] <= 15.6
    assert (fields["x"]["pipe"], fields["x"]["metal"]) == (20, {"density": 4.4})
    assert fields["named_x"]["metal"] == "titanium"
    assert "MODEL.PY:name" in command("solve", file).err


def test_json_has_text_for_other_objects():
    assert _plain({"x": np.array([Fraction(1, 3), "a", {"k": 1}])}) == {"x": ["1/3", "a", {"k": 1}]}


def test_json_is_alone_on_standard_output(command, models):
    ran = command("solve", f"{models}:noisy", *SMALL, "--runs", 2, "--json")
    x = strict_json(ran.out)["x"]
    assert x["a"] == pytest.approx([1, 1], abs=0.1) and len(x["b"]) == 2
    assert "from Python" in ran.err and "from a program" in ran.err


def test_json_has_null_for_what_is_not_finite(command, models):
    ran = command("solve", f"{models}:nowhere", *SMALL, "--json")
    fields = strict_json(ran.out)
    assert (ran.status, fields["fun"], fields["status_name"]) == (0, None, "NOT_FINITE")


MISTAKES = {
    "slove": "the nearest is 'solve'",
    "list cec2060": "the nearest is 'cec2006'",
    "solve": "Missing argument",
    "solve cec2006/g7": "the nearest is 'cec2006/g07'",
    "solve g07": "the nearest is 'cec2006/g07'",
    "solve cec2006/g07 --max-eval 5": "--max-evals",
    "solve cec2006/g07 --runs many": "--runs",
    "solve cec2006/g07 --runs 0": "runs",
    "solve cec2006/g07 --dim 3": "always has 10 variables",
    "solve cec2006/g07 --algorithm edeagg": "the nearest is 'edeag'",
    "solve cec2006/g07 --algorithm gde,population=9": "the nearest is 'population_size'",
    "solve cec2006/g07 --algorithm gde,population_size=2": "`population_size` must be",
    "solve cec2006/g07 --algorithm gde,updating=async": "'sequential' or 'synchronous'",
    "solve cec2006/g07 --algorithm {models}:disc": "must be an algorithm",
    "solve cec2006/g07 --plot picture.doc": ".pdf, .png, .svg",
    "solve cec2006/g07 --plot absent/picture.png": "there is no folder absent",
    "solve absent.py:disc": "There is no file absent.py",
    "solve {models}": "own_models.py:name",
    "solve {models}:dics": "the nearest is 'disc'",
    "solve {models}:RADIUS": "must be a jcde.Problem",
    "solve {models}:several": "holds 2 problems",
    "solve {models}:broken --json": "RuntimeError: the mesh is inverted",
    "bench cec2006 --algorithm gde": "--out",
    "bench cec2006 --algorithm gde --problems g1 --out out": "the nearest is 'g01'",
    "bench cec2006 --algorithm gde --algorithm gde --out out": "one label",
    "bench cec2006/g01 --algorithm gde --dim 10 --out out": "Only CEC2010 and CEC2017",
    "bench cec2006/g01 --algorithm gde --seed -1 --out out": "`seed` must be",
    "bench cec2006/g01 --algorithm gde --out {models}": "Cannot use",
    "report absent": "there is no such folder",
    "report .": "it has no campaign.json",
}


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_gets_one_line(command, models, line, tmp_path, monkeypatch):
    if "--plot" in line:
        pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    ran = command(*(word.format(models=models) for word in line.split()))
    (message,) = ran.err.splitlines()
    assert (ran.status, ran.out) == (2, "")
    assert message.startswith("jcde: error: ") and MISTAKES[line] in message
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = 1\ny = (", "model.py, line 2: "),
        ("x = 1\n\nx / 0", "model.py, line 3: ZeroDivisionError"),
        ("import absent_module", "model.py, line 1: ModuleNotFoundError"),
        ("import sys; sys.exit()", "model.py exits when it is loaded"),
    ],
)
def test_a_fault_in_the_user_s_file_is_placed(command, tmp_path, source, message, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "model.py").write_text(source)
    ran = command("solve", f"{tmp_path}/model.py:x")
    assert ran.status == 2 and ran.err.startswith(f"jcde: error: {message}")


@pytest.mark.parametrize(
    ("text", "label", "algorithm"),
    [
        ("GDE", "GDE", jcde.GDE()),
        ("SRS-εDEag", "SRS-εDEag", jcde.SRSEDEag()),
        ("dewccm, relaxed=true, label=Mine", "Mine", jcde.DEwCCM(relaxed=True)),
        (
            "gde,scale_factor=.5,updating=sequential",
            "gde,scale_factor=.5,updating=sequential",
            jcde.GDE(scale_factor=0.5, updating="sequential"),
        ),
    ],
)
def test_settings_on_the_command_line(text, label, algorithm):
    assert lookup.find_algorithm(text) == (label, algorithm)


@pytest.mark.slow
def test_the_second_solve_compiles_nothing(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "_CACHE" not in name}
    environment |= {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}

    def solve(seed):
        arguments = map(str, ["solve", "cec2006/g08", *SMALL, "--seed", seed, "--json"])
        program = [sys.executable, "-m", "jcde.experiments", *arguments]
        ran = subprocess.run(program, env=environment, capture_output=True, text=True, check=True)
        assert strict_json(ran.stdout)["fun"] == pytest.approx(-0.0958250414, abs=1e-6)
        return ran.stderr.count("Finished XLA compilation")

    assert solve(0) > 0 and any(tmp_path.rglob("jcde/programs/*"))
    assert solve(1) == 0


def test_ctrl_c_while_compiling_ends_cleanly():
    arguments = "solve", "cec2006/g08", "--algorithm", "gde", "--max-evals", str(10**8)
    environment = os.environ | {"JAX_LOG_COMPILES": "1", "JCDE_CACHE": "off"}
    program = [sys.executable, "-m", "jcde.experiments", *arguments]
    with subprocess.Popen(program, env=environment, stderr=subprocess.PIPE, text=True) as process:
        assert any("Finished jaxpr to MLIR" in line for line in process.stderr)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130
