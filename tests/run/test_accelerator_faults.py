"""What would go wrong only on an accelerator, shown by traces, by emulation and by stand-ins."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jcde
from jcde import Problem, Status, solve
from jcde.backend.branches import rewritten, with_wide_branches
from jcde.backend.householder import orthonormal_columns
from jcde.backend.jaxprs import equations
from jcde.backend.tracing import accelerator_path
from jcde.local.subproblem import LARGE
from jcde.model.least_squares import orthogonalised
from jcde.model.traced import TracedModel
from jcde.run import answers, drivers

FULL = (lax.Precision.HIGHEST,) * 2


def count(name, jaxpr):
    return sum(equation.primitive.name == name for equation in equations(jaxpr))


@pytest.mark.parametrize("transform", [lambda f: f, jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("part", ["values", "fit_values"])
def test_the_branches_of_a_model_stay_branches(part, transform):
    fit = Problem.least_squares(lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.cos, x), [-1, -1], 1)
    function = transform(getattr(TracedModel.of(fit), part))
    jaxpr = jax.make_jaxpr(function)(np.ones(2)).jaxpr
    assert count("cond", with_wide_branches(jaxpr)) == count("cond", jaxpr) > 0


def test_a_branch_that_calls_the_model_is_not_cheap():
    model = TracedModel.of(Problem(lambda x: x @ x, [-1, -1], 1))

    def branches(function):
        def either(x):
            return lax.cond(x[0] > 0, function, lambda x: x[:1], x)

        return count("cond", with_wide_branches(jax.make_jaxpr(either)(np.ones(2)).jaxpr))

    assert branches(lambda x: model.values(x)[0]) == 1
    assert branches(lambda x: (x @ x)[None]) == 0


def in_tf32(function):
    """The function's result if products of matrices keep 10 bits, unless they ask for all."""

    def replacement(equation):
        params = equation.params
        if equation.primitive is not lax.dot_general_p or params["precision"] == FULL:
            return None
        if min(factor.aval.ndim for factor in equation.invars) < 2:
            return None
        return lambda *factors: lax.dot_general_p.bind(
            *(lax.reduce_precision(factor, 8, 10) for factor in factors), **params
        )

    closed = jax.make_jaxpr(function)()
    jaxpr = rewritten(closed.jaxpr, replacement)
    return jax.jit(lambda consts: jax.core.eval_jaxpr(jaxpr, consts))(closed.consts)


@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
def test_feasible_points_of_a_batch_are_feasible_despite_tf32(dtype):
    rows = np.random.default_rng(0).uniform(1, 2, (2, 3)).astype(dtype)

    def worst_violation():
        def answer(limit):
            problem = Problem(lambda x: -x @ x, [0] * 3, 1, inequalities=lambda x: rows @ x - limit)
            result = solve(problem, 0, jcde.GDE(), max_evals=3000)
            return result.x, result.feasible

        limits = jnp.linspace(1, 2, 8)
        with accelerator_path():
            x, feasible = in_tf32(lambda: jax.vmap(answer)(limits))
        assert feasible.all()
        return (np.asarray(x, float) @ rows.T - np.asarray(limits)[:, None]).max()

    assert worst_violation() < 1e-6
    with jax.default_matmul_precision("tensorfloat32"):  # the user's own choice is kept
        assert worst_violation() > 1e-4


@pytest.mark.parametrize("shape", [(1, 1), (6, 3), (9, 9)])
def test_the_q_of_an_accelerator_is_lapack_s(shape, dtype):
    matrices = np.random.default_rng(0).normal(size=(4, *shape)).astype(dtype)
    matrices[0], matrices[1, :, 0], matrices[2, :, -1] = 0, 0, matrices[2, :, 0]
    reflectors, scales = jnp.linalg.qr(matrices, mode="raw")
    with accelerator_path():
        found = jax.jit(jax.vmap(orthonormal_columns))(reflectors.mT, scales)
    expected = lax.linalg.householder_product(reflectors.mT, scales)
    assert_allclose(found, expected, atol=20 * np.finfo(dtype).eps)


def test_a_large_fit_is_factorised_without_a_call_for_each_run():
    vectors = np.random.default_rng(0).normal(size=(2, 64, 70))
    with accelerator_path():
        factorise = jax.jit(jax.vmap(orthogonalised))
        (q, r), jaxpr = factorise(vectors), factorise.trace(vectors).jaxpr.jaxpr
    assert_allclose(r.mT @ q, vectors, atol=1e-12)
    assert count("householder_product", jaxpr) == 0


def disc(radius, **statement):
    return Problem(
        lambda x: x.sum(), [-2, -2], 2, inequalities=lambda x: x @ x - radius**2, **statement
    )


@pytest.mark.slow
def test_a_batch_of_local_solves_makes_no_call_for_each_run():
    def answer(least):
        problem = Problem(lambda x: x @ x, [0] * LARGE, 2, inequalities=lambda x: least - x)
        return solve(problem, 0, jcde.SQP()).x

    with accelerator_path():
        jaxpr = jax.make_jaxpr(jax.vmap(answer))(np.ones(3)).jaxpr
    assert count("geqrf", jaxpr) > 0 == count("householder_product", jaxpr)


@pytest.fixture
def requests(monkeypatch):
    """Those that a device answers."""
    made, answer = [], answers.ByDevice.__call__

    def noted(self, request, **run):
        made.append(type(request).__name__)
        return answer(self, request, **run)

    monkeypatch.setattr(answers.ByDevice, "__call__", noted)
    return made


@pytest.mark.parametrize("name", ["SQP", pytest.param("Auto", marks=pytest.mark.slow)])
def test_one_solve_searches_on_the_host(name, dtype, requests, monkeypatch, tmp_path):
    monkeypatch.delattr(drivers.InXLA, "__init__")
    with accelerator_path():
        results = [
            solve(disc(1.5), 0, getattr(jcde, name)(), checkpoint=tmp_path / "search.npz")
            for _ in range(2)  # the second only reads the file
        ]
    assert results[0].status == Status.CONVERGED and results[0].x.dtype == dtype
    assert_allclose(results[0].fun, -1.5 * 2**0.5, rtol=1e-5)
    assert_array_equal(results[1].x, results[0].x)
    assert requests.count("PointValues") == results[0].nfev


@pytest.mark.slow
def test_the_derivative_of_a_solve_on_the_host(requests):
    with accelerator_path():
        slope = jax.grad(lambda radius: solve(disc(radius), 0, jcde.SQP()).fun)(1.5)
    assert requests
    assert_allclose(slope, -(2**0.5), rtol=1e-6)


# A second CPU client stands for the GPU, and the script notes what is lowered for which.
STAND_IN = """
import sys, jax, jax.extend.backend, numpy as np
from jax._src import xla_bridge
from jax._src.interpreters import mlir

jax.extend.backend.register_backend_factory("stand_in", xla_bridge.make_cpu_client, priority=9)
jax.config.update("jax_platforms", sys.argv[1])
jax.config.update("jax_enable_x64", True)
jax.default_backend = lambda: "gpu"
lower, on_gpu, on_cpu = mlir.lower_jaxpr_to_module, set(), set()

def noted(name, *rest, **named):
    if named["backend"] is not None:
        (on_gpu if named["backend"] is jax.devices()[0].client else on_cpu).add(name)
    return lower(name, *rest, **named)

mlir.lower_jaxpr_to_module = noted
"""
SOLVES = """
import jcde, jcde.scipy

def bowl(x):
    return np.sum((x - 0.5) ** 2)

def check(x):
    np.testing.assert_allclose(x, 0.5, atol=1e-3)

# The search leaves some equations of so large a problem to XLA.
many = jcde.Problem(bowl, [0] * 40, 2, inequalities=lambda x: 0.5 - x)
check(jcde.solve(many, 0, jcde.SQP()).x)
assert "jit(_on_device)" in on_gpu
assert "jit(answer)" in (on_cpu if "cpu" in sys.argv[1] else on_gpu)

check(jcde.solve(jcde.Problem(bowl, [0, 0], 2, black_box=True), 0, jcde.SQP()).x)
search = jcde.AskTell([0, 0], 2, algorithm=jcde.SQP())
while not search.done:
    search.tell([bowl(x) for x in search.ask()])
check(search.result().x)
check(jcde.scipy.differential_evolution(bowl, [(0, 2)] * 2, rng=0).x)
"""
STORED = """
from jcde.backend.executables import executable

matrix, cpu = 4 * np.eye(2), jax.devices("cpu")[0]
root = executable(jax.lax.linalg.cholesky, (matrix,), cpu, purpose="", identity="root")
assert root(jax.device_put(matrix, cpu)).tolist() == [[2, 0], [0, 2]]
print(*on_cpu, *on_gpu, len(on_gpu))
"""


@pytest.fixture
def beside_a_stand_in(tmp_path, monkeypatch):
    def run(script, platforms):
        command = [sys.executable, "-c", STAND_IN + script, platforms]
        return subprocess.check_output(command, text=True, timeout=300).split()

    monkeypatch.setenv("JCDE_CACHE", str(tmp_path))
    return run


@pytest.mark.slow
@pytest.mark.parametrize("platforms", ["stand_in", "stand_in,cpu"])
def test_with_a_gpu_as_the_only_device_or_as_the_default(platforms, beside_a_stand_in):
    beside_a_stand_in(SOLVES, platforms)


@pytest.mark.slow
def test_a_stored_program_readies_the_lapack_of_the_cpu(beside_a_stand_in):
    """The second process loads what the first compiled."""
    assert beside_a_stand_in(STORED, "stand_in,cpu") == ["jit(jcde_program)", "0"]
    assert beside_a_stand_in(STORED, "stand_in,cpu") == ["jit(cholesky)", "0"]
