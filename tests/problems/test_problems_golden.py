"""The CEC suites against values computed by the organisers' own programs."""

import functools
import json
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jcde import problems

TOLERANCES = {
    "cec2006": 1e-9,
    "cec2006/g22": 1e-7,  # cancels terms of size 1e7
    "cec2010": 1e-10,
    "cec2017": 1e-10,
    "cec2017/C28": 1e-8,  # sin(z^3) magnifies the rounding of the matrix product
}


@pytest.fixture(autouse=True)
def official_data(shared: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("JCDE_DATA", str(shared / "benchmarks" / "official-data"))


@functools.cache
def read(path: Path) -> list[dict[str, Any]]:
    return list(json.loads(path.read_text())["problems"])


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in problems.names() if n.partition("/")[0] in TOLERANCES])
def test_golden_values(name: str, shared: Path) -> None:
    suite, _, short = name.partition("/")
    tolerance = TOLERANCES.get(name, TOLERANCES[suite])
    cases = [c for c in read(shared / "benchmarks" / f"{suite}_golden.json") if c["name"] == short]
    assert len(cases) == len(problems.SUITES[suite].dims or [None])

    # One program for all dimensions, because compiling is what takes the time.
    built = [problems.get(name, case["dim"]) for case in cases]
    points = [np.array([point["x"] for point in case["points"]]) for case in cases]
    evaluate = jax.vmap(problems.Benchmark.evaluate, (None, 0))
    results = jax.jit(lambda ps, xs: list(map(evaluate, ps, xs)))(built, points)

    for case, problem, values in zip(cases, built, results, strict=True):
        assert np.all(np.asarray(problem.lower) == case["lower"])
        assert np.all(np.asarray(problem.upper) == case["upper"])
        assert problem.best_known == pytest.approx(case["f_best"], abs=1e-12)
        for key, value in zip("fgh", map(np.asarray, values), strict=True):
            golden = np.array([point[key] for point in case["points"]])
            assert value.shape == golden.shape
            assert np.all(abs(value - golden) <= tolerance * np.maximum(1, abs(golden))), key


# Where a derivative could fail: roots, powers, logarithms, quotients and products near 0.
@pytest.mark.parametrize(
    "name",
    ["cec2006/g14", "cec2006/g20", "cec2006/g21", "cec2017/C28"],
)
def test_finite_derivatives(name: str, shared: Path) -> None:
    suite, _, short = name.partition("/")
    case = next(
        c for c in read(shared / "benchmarks" / f"{suite}_golden.json") if c["name"] == short
    )
    problem = problems.get(name, case["dim"])

    def jacobians(x: jax.Array) -> list[jax.Array]:
        return [jnp.vstack(mode(problem.evaluate)(x)) for mode in (jax.jacfwd, jax.jacrev)]

    forward, reverse = jax.jit(jax.vmap(jacobians))(np.array([p["x"] for p in case["points"]]))
    assert np.all(np.isfinite(forward))
    np.testing.assert_allclose(forward, reverse, rtol=1e-8, atol=1e-8)
