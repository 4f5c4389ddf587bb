"""CEC2020 against the organisers' own program, and against answers that need none of their data."""

import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from jcde import problems

NAMES = [name.partition("/")[2] for name in problems.names("cec2020")]
TOLERANCES = {
    ("RC24", "f"): 1e-6,  # the inner searches stop at 1e-4
    ("RC30", "g"): 1e-7,  # the organisers' g7 is round-off
}


def quick(*names):
    """Every problem; all but these are exhaustive."""
    return [n if n in names else pytest.param(n, marks=pytest.mark.exhaustive) for n in NAMES]


def flat(problem, x):
    return jnp.hstack(problem.evaluate(x))


@pytest.fixture(scope="module")
def cases(shared):
    found = json.loads((shared / "benchmarks" / "cec2020_golden.json").read_text())["problems"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JCDE_DATA", str(shared / "benchmarks" / "official-data"))
        yield {case["name"]: case for case in found}


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_golden_values(name, cases):
    problem, case = problems.get(f"cec2020/{name}"), cases[name]
    np.testing.assert_array_equal([problem.lower, problem.upper], [case["lower"], case["upper"]])
    assert problem.best_known == case["f_best"]
    assert problems.SUITES["cec2020"].budget(problem.dim) == case["budget"]
    rounded = sorted(number - 1 for rule in case["discrete"] for number in rule["vars"])
    assert np.flatnonzero(problem.layout.integer).tolist() == rounded

    values = jax.jit(jax.vmap(problem.evaluate))(np.array([p["x"] for p in case["points"]]))
    for key, value in zip("fgh", map(np.asarray, values), strict=True):
        golden = np.array([point[key] for point in case["points"]], float)
        finite = np.isfinite(golden)
        np.testing.assert_array_equal(np.isfinite(value), finite)
        error = abs(value - golden)[finite] / np.maximum(1, abs(golden[finite]))
        assert np.all(error <= TOLERANCES.get((name, key), 1e-9)), key


@pytest.mark.slow
@pytest.mark.parametrize("name", quick("RC24", "RC27", "RC42", "RC44"))
def test_derivatives_are_finite_and_agree_with_differences(name, cases):
    problem = problems.get(f"cec2020/{name}")
    points = [point for point in cases[name]["points"] if point["kind"] == "random"]
    width = np.asarray(problem.upper - problem.lower)
    rng = np.random.default_rng(0)
    direction = width * rng.uniform(-1, 1, problem.dim) * ~problem.layout.integer

    @jax.jit
    def slopes(x):
        values, pull_back = jax.vjp(lambda x: flat(problem, x), x)
        _, forward = jax.jvp(lambda x: flat(problem, x), (x,), (direction,))
        return values, forward, pull_back(jnp.ones_like(values))[0]

    # RC24's searches stop early, which adds noise to f: a longer step keeps it small.
    step, tolerance = (1e-5, 1e-3) if name == "RC24" else (1e-7, 1e-5)
    for x in (np.array(point["x"]) for point in points):
        values, forward, reverse = slopes(x)
        central = (slopes(x + step * direction)[0] - slopes(x - step * direction)[0]) / (2 * step)
        scale = 1 + np.abs(forward) + 1e-2 * np.abs(values)
        assert np.all(np.abs(forward - central) <= tolerance * scale)
        assert reverse @ direction == pytest.approx(np.sum(forward), abs=1e-8 * np.sum(scale))


@pytest.mark.parametrize("name", quick("RC24", "RC26", "RC33", "RC40"))
def test_single_precision(name, cases):
    point = next(point for point in cases[name]["points"] if point["kind"] == "random")
    with jax.enable_x64(False):
        problem = problems.get(f"cec2020/{name}")
        f, _, _ = jax.jit(problem.evaluate)(np.float32(point["x"]))
    assert f.dtype == np.float32
    assert f == pytest.approx(point["f"], rel=1e-2)
    assert jax.eval_shape(flat, problem, problem.lower).dtype == np.float32  # with x64 on again


def test_the_grippers_searches_are_brents():
    def force(travel, x):
        crank, link, finger, offset, _, length, _ = x
        reach = math.hypot(length - travel, offset)
        first = math.acos((crank**2 + reach**2 - link**2) / (2 * crank * reach))
        second = math.acos((link**2 + reach**2 - crank**2) / (2 * link * reach))
        tilt = math.atan(offset / (length - travel))
        return 100 * link * math.sin(first + second) / (2 * finger * math.cos(first + tilt))

    def least(function):
        return minimize_scalar(function, bounds=(0, 99.9999), options={"xatol": 1e-4}).fun

    low, high = [140, 120, 100, 0, 10, 160, 1], [150, 140, 200, 10, 150, 250, 3]
    points = np.random.default_rng(0).uniform(low, high, (20, 7))
    ranges = [
        -least(lambda z, x=x: -force(z, x)) - least(lambda z, x=x: force(z, x)) for x in points
    ]
    found = jax.jit(jax.vmap(problems.get("cec2020/RC24").evaluate))(points)[0]
    np.testing.assert_allclose(found, ranges, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("RC08", [0.5, 1]),
        ("RC08", [0.5, 0.5]),  # a half is rounded up
        ("RC10", [0.2 + math.log(2.1) + 1e-12, -2.1, 1]),
        ("RC33", [1] * 30),
    ],
)
def test_optima_in_closed_form(name, x):
    problem = problems.get(f"cec2020/{name}")
    f, g, _ = jax.jit(problem.evaluate)(np.array(x, float))
    assert f == pytest.approx(problem.best_known, rel=1e-9)
    assert np.all(g <= 1e-15)


def test_haverlys_optimum():
    f, g, h = jax.jit(problems.get("cec2020/RC05").evaluate)([0, 200, 0, 100, 0, 100, 0, 100, 1])
    assert (f, g.tolist(), h.tolist()) == (-400, [0, 0], [0] * 4)
