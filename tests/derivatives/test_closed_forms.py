"""Forward and reverse derivatives of x and f, against problems that are solved on paper.

Each case maps a vector of parameters to a problem and to its exact solution.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jcde
from jcde import Problem


def valley(p):
    def height(x, a, b):
        return (a - x[0]) ** 2 + b * (x[1] - x[0] ** 2) ** 2 + a * b

    return Problem(height, [-2, -2], 2, args=(p[0], p[1])), jnp.stack([p[0], p[0] ** 2])


def slope_on_a_disc(p):
    problem = Problem(
        lambda x, p: p[:2] @ x, [-3, -3], 3, inequalities=lambda x, p: x @ x - p[2] ** 2, args=p
    )
    return problem, -p[2] * p[:2] / jnp.linalg.norm(p[:2])


def projection_on_a_plane(p):
    problem = Problem(
        lambda x, data: jnp.sum((x - data["point"]) ** 2),
        [-2, -2, -2],
        2,
        equalities=lambda x, data: x.sum() - data["total"],
        args={"point": p[:3], "total": p[3]},
    )
    return problem, p[:3] + (p[3] - p[:3].sum()) / 3


def vertex_of_a_linear_program(p):
    matrix, needs = p[:4].reshape(2, 2), p[4:]
    problem = Problem(
        jnp.sum, [0, 0], 3, inequalities=[lambda x: needs - matrix @ x, lambda x: x[0] - 2.5]
    )
    return problem, jnp.linalg.solve(matrix, needs)


def coupled_variables_on_bounds(p):
    def energy(x):
        return (x[0] + 3) ** 2 + (x[1] - 3) ** 2 + (x[2] - x[0] * x[1]) ** 2

    return Problem(energy, p[:3], p[3:]), jnp.stack([p[0], p[4], p[0] * p[4]])


def narrow_can(p):
    volume, widest = p
    problem = Problem(
        lambda x: 2 * np.pi * x["radius"] * (x["radius"] + x["height"]),
        {"radius": 0.1, "height": 0.1},
        {"radius": widest, "height": 10.0},
        equalities=lambda x: np.pi * x["radius"] ** 2 * x["height"] - volume,
    )
    return problem, {"radius": widest, "height": volume / (np.pi * widest**2)}


def boltzmann_distribution(p):
    problem = Problem(
        lambda x: x @ (p[:3] + p[3] * jnp.log(x)), [1e-3] * 3, 1, equalities=lambda x: x.sum() - 1
    )
    return problem, jax.nn.softmax(-p[:3] / p[3])


def sphere_with_a_limit_and_a_bound(p):
    radius, limit, bound, weight = p
    problem = Problem.from_model(
        lambda x: (-x[:3].sum() - weight * x[3], x[0] ** 3 - limit**3, x @ x - radius**2),
        jnp.zeros(4),
        jnp.full(4, 2.0).at[1].set(bound),
    )
    third = jnp.sqrt((radius**2 - limit**2 - bound**2) / (1 + weight**2))
    return problem, jnp.stack([limit, bound, third, weight * third])


CASES = {
    valley: [0.8, 10.0],
    slope_on_a_disc: [1.0, -2.0, 1.5],
    projection_on_a_plane: [0.3, -0.4, 0.9, 1.5],
    vertex_of_a_linear_program: [1.0, 2.0, 3.0, 1.0, 2.0, 2.5],
    coupled_variables_on_bounds: [-1.0, -2.0, -4.0, 2.0, 1.5, 4.0],
    narrow_can: [2.0, 0.5],
    boltzmann_distribution: [0.1, 0.5, 1.2, 0.7],
    sphere_with_a_limit_and_a_bound: [1.5, 0.4, 0.3, 1.3],
}


@pytest.mark.parametrize(
    ("case", "precision", "tolerance"),
    [
        *(
            pytest.param(case, "float64", 1e-9, marks=[pytest.mark.slow] * (place > 1))
            for place, case in enumerate(CASES)
        ),
        (sphere_with_a_limit_and_a_bound, "float32", 1e-5),
    ],
)
def test_both_modes_match_the_closed_form(case, precision, tolerance):
    def solved(p):
        result = jcde.solve(case(p)[0], 0, jcde.EDE(), max_evals=200_000)
        return result.x, result.fun

    def exact(p):
        problem, x = case(p)
        return x, problem.evaluate(x)[0]

    @jax.jit
    def jacobians(p):
        _, linear = jax.linearize(solved, p)  # one search and one analysis serve both modes
        return jax.jacfwd(linear)(p), jax.jacrev(linear)(p), jax.jacfwd(exact)(p)

    with jax.enable_x64(precision == "float64"):
        forward, reverse, expected = map(jax.tree.leaves, jacobians(jnp.array(CASES[case])))
    for found, wanted in zip(forward + reverse, expected * 2, strict=True):
        assert found.dtype == precision
        assert_allclose(found, wanted, rtol=0, atol=tolerance)
