"""diffrax, Optimistix and Equinox inside a model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jcde import GDE, Problem, Real, Status, pareto_front, solve

diffrax = pytest.importorskip("diffrax")
eqx = pytest.importorskip("equinox")
optx = pytest.importorskip("optimistix")

TIMES = np.linspace(0, 2, 6)
QUICK = GDE(population_size=20)


def decay(k, rtol=1e-8, **options):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, k: -k * y),
        diffrax.Tsit5(),
        *(0, 2, 0.1, 1.0, k),
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol, rtol / 100),
        **options,
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize(("rtol", "error"), [(1e-8, 1e-6), (1e-3, 1e-2)])
def test_the_derivative_of_a_fit_through_the_default_adjoint(rtol, error):
    def misfit(k, true):
        return jnp.sum((decay(k, rtol).ys - jnp.exp(-true * TIMES)) ** 2)

    def fitted(true):
        return solve(Problem(misfit, 0.1, 5, args=(true,)), 0, QUICK, max_evals=2000).x

    assert_allclose(jax.value_and_grad(fitted)(1.3), [1.3, 1], error)


@pytest.mark.slow
def test_a_step_limit_is_explained():
    problem = Problem(lambda k: decay(k, max_steps=64).ys.sum(), 0.1, 5e4)
    with pytest.raises(RuntimeError, match=r'^the model .*"The maximum number.*throw=False'):
        solve(problem, 0, QUICK)


@pytest.mark.exhaustive
def test_a_step_limit_is_explained_in_a_front():
    problem = Problem(lambda k: (k, decay(k, max_steps=64).ys.sum()), 0.1, 5e4)
    with pytest.raises(RuntimeError, match=r"^the model .*throw=False"):
        pareto_front(problem, 0, QUICK)


@pytest.mark.exhaustive
def test_a_root_finder_in_a_constraint():
    def cube_root(x):
        return optx.root_find(lambda y, x: y**3 - x, optx.Newton(1e-12, 1e-12), 2.0, x).value

    def greatest(limit):
        problem = Problem(
            lambda x: x, 1, 30, inequalities=lambda x: cube_root(x) - limit, maximize=True
        )
        return solve(problem).fun

    assert_allclose(jax.value_and_grad(greatest)(2.0), [8, 12], 1e-7)


@pytest.mark.exhaustive
def test_a_module_in_args_and_its_gradient():
    network = eqx.nn.MLP(2, 2, 3, 1, jnp.tanh, key=jax.random.key(0))
    inputs = jnp.array([0.3, -0.2])

    def distance(x, network):
        return jnp.sum((x - network(inputs)) ** 2)

    ours = eqx.filter_grad(lambda net: solve(Problem(distance, [-5, -5], 5, args=(net,))).x.sum())
    exact = eqx.filter_grad(lambda net: net(inputs).sum())
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-9), ours(network), exact(network))


@pytest.mark.exhaustive
def test_a_module_as_the_variables():
    weights, rest = eqx.partition(eqx.nn.MLP(1, 1, 1, 1, key=jax.random.key(0)), eqx.is_array)
    variables = jax.tree.map(lambda array: Real(-2, 2, shape=array.shape), weights)

    def loss(weights):
        return (eqx.combine(weights, rest)(jnp.ones(1))[0] - 3) ** 2

    result = solve(Problem(loss, variables=variables), 0, QUICK, x0=weights, target=1e-6)
    assert result.status == Status.TARGET_REACHED and loss(result.x) <= 1e-6
    assert "x.layers[1].bias" in str(result)
