"""Without a stated tolerance `certify` proves about h = 0, and says so."""

import jax.numpy as jnp
import numpy as np
import pytest

import jcde

pytest.importorskip("pyscipopt")


def at(problem, x):
    return jcde.solve(problem, algorithm=jcde.SQP(), x0=x, max_evals=1)


def circle(x, unit):
    return unit * (x @ x - 2)


def on_a_circle(unit=1.0, **statement):
    """The optimum is 1, at (-1, -1), and a miss of 1e-6 in the units of x gains 5e-4."""
    return jcde.Problem(
        lambda x, _: 1e3 * (x.sum() + 2) + 1, [-3, -3], 3, equalities=circle, args=unit, **statement
    )


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e6])
def test_the_proof_is_for_zero_in_any_units(unit):
    problem = on_a_circle(unit)
    certificate = jcde.certify(problem, at(problem, [1.0, 1.0]))
    assert certificate.proved and certificate.exact_equalities
    assert "for h = 0" in certificate.message and "with h = 0 has f below" in str(certificate)
    assert certificate.result.fun == pytest.approx(1, abs=1e-8)


def test_a_result_that_spends_the_tolerance_is_replaced():
    problem = on_a_circle()
    spent = at(problem, np.full(2, -1 - 2e-7))
    assert spent.feasible and spent.fun < 0.9997
    certificate = jcde.certify(problem, spent)
    assert certificate.proved and certificate.result.fun == pytest.approx(1, abs=1e-8)


def test_a_result_that_aims_at_zero_is_kept():
    problem = on_a_circle()
    result = at(problem, np.full(2, -1 - 1e-15))
    assert result.equalities[0] != 0 and jcde.certify(problem, result).result is result


def test_a_stated_tolerance_is_a_band_that_the_bound_covers():
    problem = on_a_circle(equality_tol=0.42)
    certificate = jcde.certify(problem, at(problem, [1.0, 1.0]))
    assert certificate.proved and not certificate.exact_equalities
    assert certificate.result.fun == pytest.approx(-199)


@pytest.mark.parametrize("start", [0.0, 100.0])
def test_an_equality_that_only_its_tolerance_meets_is_not_called_infeasible(start):
    problem = jcde.Problem(lambda x: x, 0, 100, equalities=lambda x: x**2 - 10_000.005)
    certificate = jcde.certify(problem, at(problem, start))
    assert certificate.proved and not (certificate.infeasible or certificate.exact_equalities)
    assert certificate.result.success and certificate.bound == pytest.approx(100, rel=1e-4)


def test_infeasibility_is_proved_with_the_tolerance():
    problem = jcde.Problem(jnp.sum, [0, 0], 1, equalities=lambda x: x @ x - 3)
    certificate = jcde.certify(problem, at(problem, [1.0, 1.0]))
    assert certificate.infeasible and not certificate.exact_equalities
