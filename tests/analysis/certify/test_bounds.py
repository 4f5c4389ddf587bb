"""SCIP's bound, with no incumbent to hide behind, against dense sampling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jcde
from jcde.analysis.certify import check
from jcde.analysis.certify.definitions import Relaxation
from jcde.analysis.certify.formulation import Formulation
from jcde.analysis.certify.translation import translate

pytest.importorskip("pyscipopt")

import pyscipopt

from jcde.analysis.certify import worker

GRID = np.stack(np.meshgrid(*[np.linspace(-1, 1, 401)] * 2), axis=-1).reshape(-1, 2)


def bound_and_least(problem, nodes, unit=1.0, samples=20_000):
    """The bound after so many nodes, and the least f of the feasible samples, both in `unit`s."""
    translation = translate(problem)
    flat, relaxation = translation.flat, Relaxation(translation)
    points = np.vstack([flat.sample(samples), *[GRID] * (problem.dim == 2)])
    values = translation.true_values(points)
    fault = check.find_fault(translation, relaxation, points[:64], values[:64])
    task = Formulation(relaxation, flat.with_logs(points[0]), unit).task()
    model, _ = worker.build(task | {"start": {}})
    model.setParams({"limits/totalnodes": nodes, "limits/gap": 1e-4, "limits/time": 20})
    model.optimize()
    least = values[translation.violations(values) == 0, 0].min(initial=np.inf)
    return model.getDualbound(), least / unit, fault


def network(activation):
    random = np.random.default_rng(0)
    first, second, last = (random.normal(size=shape) for shape in ((6, 3), (4, 6), 4))
    return lambda x: last @ activation(second @ activation(first @ jnp.append(x, 1)))


def springs(x):
    """A chain of five, whose stiffnesses are mixtures of the variables."""
    k = 1.2 + jnp.array([x[0], x[1], x[0] * x[1], -x[0], -x[1]])
    matrix = jnp.diag(k + jnp.append(k[1:], 1)) - jnp.diag(k[1:], 1) - jnp.diag(k[1:], -1)
    return jnp.linalg.solve(matrix, jnp.ones(5))[2] + x @ x


def pendulum(x):
    def step(state, _):
        angle, speed = state
        return (angle + 0.3 * speed, speed + 0.3 * (x[0] - jnp.sin(angle))), angle

    return jnp.sum((lax.scan(step, (0.0, x[1]), length=6)[1] - 0.5) ** 2)


SLOW = "linear solve", "interpolation"
# Each is a function of two variables in [-1, 1], with the size of its values.
KINDS = {
    "tanh network": (network(jnp.tanh), 1),
    "relu network": (network(jax.nn.relu), 1),
    "linear solve": (springs, 1),
    "nonsymmetric solve": (
        lambda x: jnp.linalg.solve(jnp.array([[1, 3 * x[0]], [-x[0], 2 + x[1]]]), x)[0],
        1,
    ),
    "scan": (pendulum, 1),
    "interpolation": (
        lambda x: jnp.interp(x, np.linspace(-1, 1, 5), np.array([1, -2, 3, -1, 0.0])).prod(),
        1,
    ),
    "NaN is infeasible": (lambda x: jnp.sqrt(x[0] - x[1] - 0.5) + x[0], 1),
    "NaN that is not taken": (lambda x: jnp.where(x[0] > 0, jnp.log(x[0]) ** 2, x[0] + x[1]), 1),
    "a pole that is absorbed": (lambda x: jnp.exp(-1 / jax.nn.relu(x[0])) + x[0] + x[1] ** 2, 1),
    "steep sigmoid": (lambda x: 1 / (1 + jnp.exp(-90 * x[0])) + x[0] + x[1] ** 2, 1),
    "small units": (lambda x: 1e-12 * (jnp.sin(5 * x[0]) + (x[1] - 0.3) ** 2), 1e-12),
    "large units": (lambda x: (1e7 * (x[0] + 2)) ** 2 / (1e-3 * (x[1] + 2)) * 1e-3, 1e13),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[pytest.mark.exhaustive] * (k in SLOW)) for k in KINDS]
)
def test_the_bound_is_tight(kind):
    objective, unit = KINDS[kind]
    bound, least, fault = bound_and_least(jcde.Problem(objective, [-1, -1], 1), 20_000, unit)
    assert fault is None and least - 0.01 <= bound <= least + 1e-6


def test_an_inequality_of_minus_infinity_is_met():
    problem = jcde.Problem(lambda n: n, 0, 5, integer=True, inequalities=lambda n: jnp.log(n) + 1)
    assert bound_and_least(problem, 100, samples=64) == (0, 0, None)


def test_a_bound_from_after_the_time_limit_is_not_believed(monkeypatch):
    class Overstating(pyscipopt.Model):
        def getDualbound(self):
            return 7.0 if self.getStatus() == "timelimit" else super().getDualbound()

    monkeypatch.setattr(pyscipopt, "Model", Overstating)
    relaxation = Relaxation(translate(jcde.Problem(pendulum, [-1, -1], 1)))
    task, report = Formulation(relaxation, np.zeros(2), 1.0).task(), {}
    worker.optimise(task | {"parameters": {}, "seconds": 0}, report.update)
    assert (report["status"], report["bound"]) == ("timelimit", -np.inf)
