"""Scaling or shifting f, a constraint or a variable, or loosening a bound, keeps the answer."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jcde import Problem, Status, solve

DIM = 3


def restated(x, units, planted):
    """In its own units z, the global optimum is z = 0, where both constraints push.

    On the constraints f is at least the Lagrangian, whose wells at other places are all higher.
    """
    z = x / units["x"] - units["origin"]
    (normal, other), weights = planted["normals"], planted["weights"]
    g, h = normal @ z + 0.1 * z @ z, other @ z + 0.2 * z[0] ** 2
    wells = weights @ (z**2 * ((z - planted["rival"]) ** 2 + 0.1))
    return (
        units["f"] * (wells - 0.5 * g + 0.3 * h + units["offset"]),
        units["g"] * g,
        units["h"] * h,
    )


def generate(seed, dtype):
    rng = np.random.default_rng(seed)
    decades, shift, looseness = (4, 1, 2) if dtype == np.float32 else (9, 4, 6)
    units = {name: 10 ** rng.uniform(-decades, decades) for name in "fgh"} | {
        "x": 10 ** rng.uniform(-decades, decades, DIM),
        "origin": rng.normal(size=DIM) * 10 ** rng.uniform(-2, shift),
        "offset": rng.normal() * 10 ** rng.uniform(-2, shift),
    }
    planted = {
        "normals": rng.normal(size=(2, DIM)),
        "weights": rng.uniform(0.5, 2, DIM),
        "rival": rng.choice([-1, 1], DIM) * rng.uniform(1, 2, DIM),
    }
    reach = 3 * 10 ** (rng.uniform(0, looseness) * rng.uniform(size=(2, DIM)))
    lower, upper = units["x"] * (units["origin"] + [[-1], [1]] * reach)
    return Problem.from_model(restated, lower, upper, args=(units, planted)), units


@pytest.mark.smoke
@settings(
    max_examples=60,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(seed=st.integers(0, 2**31 - 1))
def test_the_answer_does_not_depend_on_the_units(dtype, seed):
    problem, units = generate(seed, dtype)
    result = solve(problem, seed)
    assert result.success and result.status == Status.CONVERGED
    z = np.asarray(result.x, float) / units["x"] - units["origin"]
    assert_allclose(z, 0, atol=1e-2 if dtype == jnp.float32 else 1e-4)
