"""The code that a GPU or a TPU would run, on the CPU."""

import math
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxpr_as_fun, primitives
from numpy.testing import assert_allclose, assert_array_equal

import jcde
from jcde import Problem, Status, solve
from jcde.backend.branches import rewritten
from jcde.backend.fusion import fused
from jcde.backend.jaxprs import equations
from jcde.backend.tracing import accelerator_path, on_cpu
from jcde.interfaces.arguments import Plan
from jcde.ledger import Ledger
from jcde.operators.archive import overwrite

PAPERS = "GDE", "EDE", "EDEag", "SRSEDEag", "DEwCCM", "EDEkr"


def cases(names, always=()):
    return [
        pytest.param(name, marks=() if name in always else pytest.mark.exhaustive) for name in names
    ]


def counting_tests(function):
    """What the function returns, and how many conditions a GPU would send to the host for it."""
    tests = []

    def counted(work):
        def call(*operands):
            jax.debug.callback(lambda: tests.append(None))
            return work(*operands)

        return call

    def replacement(equation):
        primitive, params = equation.primitive, equation.params
        if primitive is primitives.while_p:  # one test for each turn, and one to leave
            body = params["body_jaxpr"]
            body = jax.make_jaxpr(counted(jaxpr_as_fun(body)))(*body.in_avals)
            params = params | {"body_jaxpr": body}
        elif primitive is not primitives.cond_p:
            return None
        return counted(lambda *operands: primitive.bind(*operands, **params))

    closed, shape = jax.make_jaxpr(function, return_shape=True)()
    jaxpr = rewritten(closed.jaxpr, replacement)
    outputs = jax.jit(lambda consts: jax.core.eval_jaxpr(jaxpr, consts))(closed.consts)
    jax.block_until_ready(outputs)
    jax.effects_barrier()
    return jax.tree.unflatten(jax.tree.structure(shape), outputs), len(tests)


def per_generation(problem, algorithm, max_evals, runs):
    """A solve on the accelerators' path, and its tests for each generation of its longest run."""
    with accelerator_path():
        result, tests = counting_tests(
            lambda: jcde.solve(problem, 0, algorithm, max_evals=max_evals, runs=runs)
        )
    return result, tests / int(np.max(result.nit))


def plane(x):
    """The least f is 1/3, less what the equality's tolerance gives."""
    return x @ x, x[0] * x[1] - 0.5, x.sum() - 1


PLANE = Problem.from_model(plane, [-1, -1, -1], 1, equality_tol=1e-2)
LEAST = 0.99**2 / 3


def test_the_path_follows_the_default_device(monkeypatch):
    assert on_cpu()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not on_cpu()
    for cpu in ("cpu", jax.devices("cpu")[0]):
        with jax.default_device(cpu):
            assert on_cpu()
    with jax.set_mesh(jax.make_mesh((1,), ("all",))):
        assert on_cpu()
    monkeypatch.undo()
    gpu = types.SimpleNamespace(platform="gpu")
    monkeypatch.setattr(jax, "default_device", types.SimpleNamespace(value=gpu))
    assert not on_cpu()


def test_neither_path_gets_the_other_s_trace(monkeypatch):
    path = jax.jit(lambda: on_cpu())
    assert path()
    with accelerator_path():
        assert not path()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    path = jax.jit(lambda: on_cpu())
    assert not path()
    with jax.default_device("cpu"):
        assert path()


@pytest.mark.slow
@pytest.mark.parametrize("name", cases(PAPERS, always=("GDE", "EDEag", "DEwCCM", "EDEkr")))
def test_a_paper_s_generation_has_at_most_five_tests(name):
    algorithm = getattr(jcde, name)(updating="synchronous")
    result, tests = per_generation(PLANE, algorithm, 12_000, runs=3)
    assert 1 <= tests <= 5
    assert result.feasible.all() and (result.nfev <= 12_000).all()
    assert_allclose(result.fun, LEAST, rtol=0.02)


@pytest.mark.exhaustive
def test_auto_finds_the_optimum():
    with accelerator_path():
        result = solve(PLANE, runs=3, max_evals=2000)
    assert_allclose(result.fun, LEAST, rtol=1e-8)
    assert_array_equal(result.nfev, 2000)


@pytest.mark.exhaustive
@pytest.mark.parametrize("updating", ["synchronous", "sequential"])
@pytest.mark.parametrize(
    ("name", "settings"),
    [(name, {}) for name in PAPERS]
    + [(name, {"jacobian": "finite_difference"}) for name in ("EDEag", "SRSEDEag", "DEwCCM")],
)
def test_the_papers_algorithms_search_as_on_the_cpu(name, settings, updating):
    def after_some_generations():
        solver = jcde.Solver(PLANE, getattr(jcde, name)(updating=updating, **settings))
        state = solver.init(0)
        for _ in range(12):
            state = solver.step(state)
        record = state.record
        return state.search, record.best, record.nfev, record.njev, record.stats["repairs"]

    expected = after_some_generations()
    with accelerator_path():
        found = after_some_generations()
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-6, atol=1e-6), found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", cases((*PAPERS, "Auto"), always=("GDE",)))
def test_a_black_box_is_called_as_often_as_nfev_says(name):
    calls = []

    def box(x):
        calls.append(x)
        return plane(np.asarray(x))

    problem = Problem.from_model(box, [-1, -1, -1], 1, equality_tol=1e-2, black_box=True)
    limits = {"runs": 2, "max_evals": 500, "target": 0.6}  # so that one run ends before the other
    expected = solve(problem, 0, getattr(jcde, name)(), **limits)
    on_the_cpu = len(calls)
    with accelerator_path():
        result = solve(problem, 0, getattr(jcde, name)(), **limits)
    assert len(calls) == 2 * on_the_cpu
    assert 0 <= on_the_cpu - result.nfev.sum() <= 1  # the first call finds the model's shapes
    assert_allclose(result.x, expected.x, atol=1e-6)


@pytest.mark.parametrize(("budget", "target"), [(90, None), (1000, None), (1000, 0.3)])
def test_the_ledger_keeps_the_same_record_without_a_loop(budget, target):
    def steps(x):  # with ties, and with values that are not finite
        return jnp.where(x[0] > 0.9, np.nan, jnp.round(8 * x @ x) / 4), jnp.round(4 * x[1]) - 1

    problem = Problem(lambda x: steps(x)[0], [0, 0], 1, inequalities=lambda x: steps(x)[1])
    task = Plan(problem, jcde.GDE(), max_evals=budget, target=target).search().task
    for seed in range(20):
        rng = np.random.default_rng(seed)
        batches = rng.uniform(size=(8, 16, 2)), rng.uniform(size=(8, 16)) < 0.8
        expected = record_of(task, batches)
        with accelerator_path():
            jax.tree.map(assert_array_equal, record_of(task, batches), expected)
        assert (expected.status == Status.RUNNING) == (budget == 1000 and target is None)


@jax.jit
def record_of(task, batches):
    def take(ledger, batch):
        return ledger.evaluate(*batch, lazy=True)[0], None

    return lax.scan(take, Ledger.open(task), batches)[0].record


def test_the_last_write_to_a_slot_of_the_archive_stays():
    slots, wanted = np.array([1, 2, 1, 1, 0]), np.array([True, True, True, False, False])
    with accelerator_path():
        kept = jax.jit(overwrite)(np.zeros((4, 1)), slots, np.arange(1.0, 6)[:, None], wanted)
    assert_array_equal(kept.ravel(), [0, 3, 2, 0])


@pytest.fixture(scope="module")
def network():
    """The program of 7 runs of Auto, on a model with 101 × 103 weights."""

    def model(x, weights):
        hidden = jnp.tanh(jnp.resize(x, 101) @ weights)
        return hidden.sum(), hidden[:2], None

    def search(weights):
        return solve(Problem.from_model(model, [0, 0, 0], 1, args=(weights,)), runs=7)

    with accelerator_path():
        return list(equations(jax.make_jaxpr(search)(np.ones((101, 103))).jaxpr))


def shapes(variables):
    return [variable.aval.shape for variable in variables]


def test_the_runs_share_a_model_s_weights(network):
    made = {shape for equation in network for shape in shapes(equation.outvars)}
    assert any(shape[:1] == (7,) and 103 in shape for shape in made)
    assert all(math.prod(shape) == 101 * 103 for shape in made if {101, 103} <= set(shape))


def test_all_products_ask_for_full_precision(network):
    precisions = {True: set(), False: set()}
    for equation in network:
        if equation.primitive.name == "dot_general":
            precisions[(101, 103) in shapes(equation.invars)].add(equation.params["precision"])
    assert precisions[True] == precisions[False] == {(lax.Precision.HIGHEST,) * 2}


def halvings(number, kind):
    """Branch 0 is cheap, and branch 1 has a loop."""

    def loop():
        return lax.while_loop(lambda c: c[0] > 1, lambda c: (c[0] // 2, c[1] + 1), (number, 0))[1]

    return lax.switch(kind, [lambda: -number, loop])


@pytest.mark.parametrize(
    ("kinds", "expected", "tests"),
    [([0, 0, 0], [-4, -1024, -8], 1), ([1, 0, 1], [2, -1024, 3], 5), (1, [2, 10, 3], 12)],
)
def test_a_batch_pays_only_for_the_branches_that_it_takes(kinds, expected, tests):
    batched = jax.vmap(fused(halvings), (0, 0 if np.ndim(kinds) else None))
    with accelerator_path():
        found = counting_tests(lambda: batched(np.array([4, 1024, 8]), np.array(kinds)))
    assert (found[0].tolist(), found[1]) == (expected, tests)


def test_branches_in_a_batch_of_batches():
    numbers, kinds = np.array([4, 1024, 8]), np.array([[0, 1, 0], [1, 0, 0]])
    with accelerator_path():
        found = jax.jit(jax.vmap(jax.vmap(fused(halvings)), (None, 0)))(numbers, kinds)
    assert found.tolist() == [[-4, 10, -8], [2, -1024, -8]]
