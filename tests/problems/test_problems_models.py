"""What holds of the models without the organisers' data: optima, derivatives and precision."""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

from jcde import problems
from jcde.problems import terms

SCALABLE = problems.names("cec2010") + problems.names("cec2017")

# Where z has this first entry and these others, the best-known value is attained.
OPTIMA = dict.fromkeys(["cec2010/C03", "cec2017/C05", "cec2017/C13", "cec2017/C22"], (1.0, 1.0))
OPTIMA |= dict.fromkeys(["cec2017/C15", "cec2017/C24"], (2.356123779514167, 0.0))


def build(name: str, dim: int = 7) -> problems.Benchmark:
    return problems.get(name, dim, instance=0) if name in SCALABLE else problems.get(name)


def flat(problem: problems.Benchmark, x: jax.Array) -> jax.Array:
    f, g, h = problem.evaluate(x)
    return jnp.concatenate([f[None], g, h])


@pytest.mark.parametrize("name", [n for n in problems.names() if not n.startswith("cec2020")])
def test_models_keep_single_precision_and_use_plain_operations(name: str) -> None:
    with jax.enable_x64(False):
        problem = build(name)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(problem)} <= {"float32", "bool"}
    # With x64 on again, any float64 constant would show.
    program = str(jax.make_jaxpr(jax.jacrev(flat, 1))(problem, problem.lower))
    assert not re.search(r"\b(gather|scatter|sort|while|scan|cumsum)\b", program)
    assert jax.eval_shape(flat, problem, problem.lower).dtype == np.float32


@pytest.mark.parametrize("name", [n for n in SCALABLE if build(n).best_known is not None])
def test_generated_instances_attain_their_best_known_value(name: str) -> None:
    problem = build(name)
    first, others = OPTIMA.get(name, (0.0, 0.0))
    z = np.array([first] + [others] * (problem.dim - 1))
    if name >= "cec2017/C21":
        z = np.linalg.solve(problem.args[1], z)
    x = np.asarray(problem.args[0]) + z
    assert np.all((np.asarray(problem.lower) < x) & (x < np.asarray(problem.upper)))
    f, g, h = jax.device_get(jax.jit(problem.evaluate)(x))
    assert f == pytest.approx(problem.best_known, abs=1e-12)
    assert np.all(g <= 0)
    assert np.all(abs(h) <= 1e-4 + 1e-12)


@pytest.mark.parametrize("name", ["cec2010/C08", "cec2010/C16", "cec2017/C20"])
def test_derivatives_are_finite_at_the_shift_and_right_elsewhere(name: str) -> None:
    problem = build(name, 3)
    evaluate = jax.jit(lambda x: flat(problem, x))
    jacobians = jax.jit(lambda x: [mode(flat, 1)(problem, x) for mode in (jax.jacfwd, jax.jacrev)])
    shift = np.asarray(problem.args[0])
    assert np.all(np.isfinite(jacobians(shift)))

    x = shift + np.array([0.3, -0.7, 1.1])
    central = [np.subtract(evaluate(x + d), evaluate(x - d)) / 2e-6 for d in 1e-6 * np.eye(3)]
    for jacobian in jacobians(x):
        np.testing.assert_allclose(jacobian, np.transpose(central), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_schwefel_terms_have_their_exact_slopes_at_zero(mode: Any) -> None:
    slopes = jax.jit(mode(terms.schwefel))(np.zeros(2))
    np.testing.assert_array_equal(slopes, [[0, 0], [1, 1]])


def least_by_slsqp(problem: problems.Benchmark, lower: np.ndarray, upper: np.ndarray) -> float:
    """The least feasible f that SciPy's SLSQP finds from several starts in a box."""
    values = jax.jit(lambda u: flat(problem, lower + u * (upper - lower)))
    starts = np.random.default_rng(0).uniform(0.1, 0.9, (4, problem.dim))
    scale = np.maximum(np.abs(values(starts[0])), 1e-2)
    found = [
        minimize(
            lambda u: np.asarray(values(u))[0] / scale[0],
            start,
            method="SLSQP",
            jac="3-point",
            bounds=[(0, 1)] * problem.dim,
            constraints={"type": "ineq", "fun": lambda u: -np.asarray(values(u))[1:] / scale[1:]},
            options={"ftol": 1e-15},
        ).x
        for start in starts
    ]
    ends = [np.asarray(values(u)) for u in found]
    return min(float(end[0]) for end in ends if np.all(end[1:] / scale[1:] <= 1e-11))


@pytest.mark.parametrize(
    "name",
    [
        "cec2006/g04",
        "cec2006/g07",
        "cec2006/g09",
        "cec2020/RC21",
        "cec2020/RC29",
        "engineering/welded_beam",
        "engineering/spring",
        "engineering/pressure_vessel",
        "engineering/speed_reducer",
        "engineering/three_bar_truss",
    ],
)
def test_slsqp_reaches_the_best_known_value(name: str) -> None:
    problem = problems.get(name)
    least = least_by_slsqp(problem, np.array(problem.lower), np.array(problem.upper))
    assert least == pytest.approx(problem.best_known, rel=1e-9)


def test_discrete_pressure_vessel() -> None:
    problem = problems.get("engineering/pressure_vessel_discrete")
    np.testing.assert_array_equal(problem.layout.integer, [True, True, False, False])
    least = least_by_slsqp(problem, np.array([13, 7, 10, 10]), np.array([13, 7, 200, 200]))
    assert least == pytest.approx(problem.best_known, rel=1e-9)


def test_gear_train_by_enumeration() -> None:
    problem = problems.get("engineering/gear_train")
    assert np.all(problem.layout.integer)
    teeth = np.arange(12.0, 61.0)
    pairs = teeth[np.transpose(np.triu_indices(teeth.size))]  # the order in a pair is immaterial

    def error(drivers: jax.Array, driven: jax.Array) -> jax.Array:
        return problem.evaluate(jnp.concatenate([drivers, driven]))[0]

    errors = jax.jit(jax.vmap(jax.vmap(error, (0, None)), (None, 0)))(pairs, pairs)
    assert np.min(np.asarray(errors)) == pytest.approx(problem.best_known, rel=1e-7, abs=0)
