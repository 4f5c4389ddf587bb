"""The quadratic programs, checked against their optimality conditions."""

import jax
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jcde
from jcde.local.qp.active_set import Program, solve_qp
from jcde.local.qp.interior_point import estimate
from jcde.local.qp.warm_start import solve_from

CASES, COUNT, DIM = 200, 12, 5
KINDS = ["independent", "repeated", "inconsistent", "padded"]

solve_all = jax.jit(jax.vmap(solve_qp))


@jax.jit
def solve_all_from(programs, sides, active):
    return lax.map(lambda case: solve_from(*case), (programs, sides, active))


def generate(kind, dtype):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(CASES, COUNT, DIM))
    if kind in ("repeated", "inconsistent"):
        rows[:, 6:] = rows[:, :6] * rng.choice([-1, 1], (CASES, 6, 1))
    if kind == "padded":
        rows[..., 1] = 0
    rows /= np.linalg.norm(rows, axis=-1, keepdims=True)
    inside = np.einsum("cij,cj->ci", rows, rng.normal(size=(CASES, DIM)))
    if kind == "inconsistent":
        inside += rng.normal(size=inside.shape)
    below, above = rng.choice([0, 0.5, np.inf], (2, CASES, COUNT))
    penalty = np.full_like(inside, 3.0 if kind == "inconsistent" else np.inf)
    gradient = 3 * rng.normal(size=(CASES, DIM))
    if kind == "padded":
        gradient[:, 1] = 0
        rows[:, ::3], below[:, ::3], above[:, ::3], penalty[:, ::6] = 0, np.inf, np.inf, 0
    slack = np.full_like(inside, 20 * np.finfo(dtype).eps)
    parts = gradient, rows, inside - below, inside + above, penalty, slack, 0 * slack
    return Program(*(part.astype(dtype) for part in parts))


def assert_optimal(programs, solutions):
    gradient, rows, lower, upper, penalty, *_ = programs
    y, multipliers, inverse, active = jax.device_get(solutions)
    tolerance = 1e-9 if y.dtype == "float64" else 1e-2
    assert_allclose(y + gradient, -np.einsum("ci,cij->cj", multipliers, rows), atol=tolerance)
    values = np.einsum("cij,cj->ci", rows, y)
    capped = abs(multipliers) >= penalty - tolerance
    assert (abs(multipliers) <= penalty + tolerance).all()
    assert (capped | ((lower - tolerance <= values) & (values <= upper + tolerance))).all()
    assert (values >= upper - tolerance)[multipliers > tolerance].all()
    assert (values <= lower + tolerance)[multipliers < -tolerance].all()
    product = np.einsum("cik,cjk->cij", inverse, rows * active[..., None])
    # The error of a pseudoinverse grows as the square of its size.
    allowed = tolerance + 100 * np.finfo(y.dtype).eps * np.square(inverse).sum((1, 2))
    assert (abs(product - active[..., None] * np.eye(COUNT)).max((1, 2)) <= allowed).all()
    return capped & (penalty > 0)


@pytest.mark.parametrize("kind", KINDS)
def test_the_optimality_conditions_hold(kind, dtype):
    programs = generate(kind, dtype)
    assert assert_optimal(programs, solve_all(programs)).any() == (kind == "inconsistent")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_any_guess_leads_to_the_solution(kind, share, dtype):
    programs, rng = generate(kind, dtype), np.random.default_rng(1)
    sides = rng.choice([-1, 1], (CASES, COUNT)) * (rng.random((CASES, COUNT)) < share)
    active = rng.random(sides.shape) < 0.8
    assert_optimal(programs, solve_all_from(programs, sides.astype(dtype), active))


@pytest.mark.parametrize("kind", KINDS)
def test_a_right_guess_leads_to_it_too(kind, dtype):
    programs = generate(kind, dtype)
    solutions = jax.device_get(solve_all(programs))
    sides = np.sign(solutions.multipliers)
    assert_optimal(programs, solve_all_from(programs, sides, solutions.active))


@pytest.mark.parametrize("penalty", [1.0, np.inf])
def test_the_interior_point_method_finds_the_working_set(penalty):
    with jax.enable_x64():
        programs = generate("independent", "float64")
        # Wider limits meet in no common point, so that the working set is unique.
        programs = programs._replace(
            lower=programs.lower - 0.1,
            upper=programs.upper + 0.1,
            penalty=np.full_like(programs.penalty, penalty),
        )
        solutions = jax.device_get(solve_all(programs))
        y, _, sides, active, converged = jax.jit(jax.vmap(estimate))(programs)
    assert converged.all()
    assert_allclose(y, solutions.y, atol=1e-4)  # the root of the duality gap that it allows
    assert_array_equal(sides, np.sign(solutions.multipliers))
    assert_array_equal(active, solutions.active)


def test_a_vertex_with_many_dependent_rows_is_found():
    rng, dim, count = np.random.default_rng(0), 20, 80
    rows = np.abs(rng.normal(size=(count, dim))) * rng.choice([0, 1], (count, dim))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    vertex, zeros = rng.normal(size=dim), np.zeros(count)
    gradient = -vertex - rng.uniform(1, 2, count) @ rows
    program = Program(gradient, rows, zeros - np.inf, rows @ vertex, zeros + np.inf, zeros)
    with jax.enable_x64():
        y, multipliers, *_ = jax.device_get(jax.jit(solve_from)(program, zeros, zeros > 0))
    assert_allclose(y, vertex, atol=1e-9)
    assert_allclose(y + gradient + multipliers @ rows, 0, atol=1e-6)
    assert multipliers.min() >= 0


@pytest.mark.exhaustive
def test_auto_solves_a_large_problem_with_equalities_and_fixed_variables(dtype):
    rng, dim, count = np.random.default_rng(0), 170, 100
    optimum = np.clip(rng.uniform(-1.3, 1.3, dim), -1, 1)
    normals = rng.normal(size=(count, dim)) / dim**0.5
    pull = normals.sum(0) + np.trunc(optimum)

    def model(x):
        z = x - optimum
        return z @ z - pull @ z, None, normals @ z + (z**2).mean()

    lower, upper = np.full(dim, -1.0), np.ones(dim)
    lower[:5] = upper[:5] = optimum[:5]
    problem = jcde.Problem.from_model(model, lower, upper)
    result = jcde.solve(problem, max_evals=500)
    assert result.feasible
    assert_allclose(result.x, optimum, atol=1e-2)
    # Each equality has the multiplier 1, so f would gain all that they are missed by.
    assert result.fun == pytest.approx(0, abs=1e-9 if dtype == "float64" else 1e-4)
