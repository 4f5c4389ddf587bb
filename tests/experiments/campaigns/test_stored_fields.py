"""Fingerprints are those that the releases stored, whatever jcde's attributes are called."""

import copy
import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import jcde
from jcde import Choice, Integer, Problem, Real
from jcde.experiments import load_campaign, run_campaign
from jcde.experiments.campaigns.fingerprint import describe, fingerprint

BOX = [0, 0], [1, 2]
VARIABLES = {
    "r": Real(1, 2, log=True),
    "c": Choice({"x": {"a": 1}, "y": {"a": 2}}),
    "d": Choice([1, 2]),
    "n": Integer(0, 3),
}
SIMULATOR = {"black_box": True, "vectorized": True, "derivatives": min, "keep_feasible": True}
# Each digest is what the last release computed. Built-in functions have no bytecode to differ in.
RELEASED = {
    "e3d2d52f2e86d17b": lambda: Problem(
        abs, *BOX, inequalities={"a": min, "b": max}, equalities=[sum, len], args=(1, np.ones(2))
    ),
    "feea258041364105": lambda: Problem(abs, *BOX, equalities=sum, equality_tol=1e-3),
    "78554a0a2ee9bfc9": lambda: Problem(abs, *BOX, black_box=True, catch=OSError, timeout=3),
    "58b386e4d256f94a": lambda: Problem(abs, variables=VARIABLES, maximize=True),
    "1f83c11b0ca7847d": lambda: Problem.least_squares(abs, *BOX),
    "48daba19de8d0065": lambda: Problem(abs, pd.Series({"a": 0.0, "b": 0}), 1),
    "265afded7b64361e": lambda: Problem(abs, *BOX, inequalities=sum, **SIMULATOR),
    "dcdea56bba70c5ef": lambda: Problem.from_model(
        abs, *BOX, black_box=True, noisy=True, has_aux=True
    ),
    "3f59819d0843a125": lambda: jcde.problems.get("cec2006/g08"),
    "e9b4313acf8c4964": jcde.Auto,
    "50727dee47287c1c": jcde.SQP,
    "84fc34383a5b096c": jcde.Multistart,
    "54b52f7eb5aae805": jcde.EDEag,
}


@pytest.mark.parametrize("digest", RELEASED)
def test_a_fingerprint_is_the_released_one(digest):
    assert fingerprint(RELEASED[digest]()) == digest


def test_a_later_setting_counts_only_where_it_is_used():
    assert describe(jcde.SQP()) == {"class": "SQP", "jacobian": "'exact'", "tolerance": "None"}
    assert describe(jcde.SQP(max_iterations=3))["max_iterations"] == "3"
    assert fingerprint(jcde.SQP(max_iterations=3)) != fingerprint(jcde.SQP())


def test_the_names_and_the_order_of_attributes_do_not_count(monkeypatch):
    problem = Problem(abs, variables=VARIABLES, maximize=True)
    expected = fingerprint(problem)
    assert fingerprint(jax.tree.map(lambda leaf: leaf, problem)) == expected

    layout = vars(problem.layout)
    names = [f"new_{name}" for name in layout]
    other = dataclasses.make_dataclass("Layout", names)
    other.__module__ = "jcde.layout"
    renamed = copy.copy(problem)
    renamed.layout = other(*layout.values())
    renamed.__dict__ = {f"new_{name}": value for name, value in reversed(vars(renamed).items())}
    for group in ("_traced_fields", "_static_fields"):
        monkeypatch.setattr(Problem, group, tuple(f"new_{n}" for n in getattr(Problem, group)))
    assert fingerprint(renamed) == expected
    renamed.price = 2  # a user's own attribute, which their functions may read
    assert fingerprint(renamed) != expected


@pytest.mark.slow
def test_the_first_release_s_campaign_resumes(sample):
    before = load_campaign(sample).get("small", "g08")
    for part in ("0-1", "1-0", "1-1"):  # those of `disc` hold a digest of one Python's bytecode
        (sample / "parts" / f"{part}.json.gz").unlink()
    kept = (sample / "parts" / "0-0.json.gz").read_bytes()
    disc = Problem(lambda x: x.sum(), [-2, -2], 2, inequalities=lambda x: x @ x - 1, name="disc")
    algorithms = {"gde": jcde.GDE(), "small": jcde.GDE(population_size=10)}
    results = run_campaign(
        algorithms, ["cec2006/g08", disc], sample, runs=3, max_evals=1000, workers=1
    )
    assert len(results.outcomes) == 4 and (sample / "parts" / "0-0.json.gz").read_bytes() == kept
    np.testing.assert_allclose(results.get("small", "g08").x, before.x, rtol=1e-9)
