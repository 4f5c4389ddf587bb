"""`certify` against known optima, and what it does when something goes wrong."""

import dataclasses
import math
import os
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcde
from jcde.analysis.certify import primitives, proof, scip

pytest.importorskip("pyscipopt")


def hills(x):
    return jnp.sum(x**2 / 8 + jnp.sin(3 * x)) - x[0]


HILLS = jcde.Problem(hills, [-3, -3], [3, 3], inequalities=lambda x: x @ x - 1.5**2)


def least_of_hills():
    """The optimum lies on the circle."""
    angles = np.linspace(-np.pi, np.pi, 200_001)
    x = 1.5 * np.stack([np.cos(angles), np.sin(angles)])
    return (np.sum(x**2 / 8 + np.sin(3 * x), axis=0) - x[0]).min()


def at(problem, x):
    """The result of a search that saw only this point."""
    return jcde.solve(problem, algorithm=jcde.SQP(), x0=x, max_evals=1)


def assert_proves(certificate, optimum):
    size, sign = max(abs(optimum), 1e-12), -1 if certificate.result.terms.maximize else 1
    assert certificate.proved and certificate.result.success, certificate
    assert float(certificate.result.fun) == pytest.approx(optimum, abs=1e-4 * size)
    assert -2e-4 * size <= sign * (certificate.bound - optimum) <= certificate.tolerance


@pytest.fixture(scope="module")
def answer():
    return jcde.solve(HILLS, max_evals=500)


def test_an_optimal_answer_is_proved_in_silence_and_kept(answer, capfd):
    certificate = jcde.certify(HILLS, answer)
    assert_proves(certificate, least_of_hills())
    assert certificate.result is answer and not (certificate.infeasible or certificate.interrupted)
    assert certificate.gap == pytest.approx((answer.fun - certificate.bound) / abs(answer.fun))
    assert str(certificate).startswith("PROVED") and f"below {certificate.bound:.10g}" in str(
        certificate
    )
    assert capfd.readouterr() == ("", "")


def test_a_poor_answer_is_replaced_by_scip_s_after_a_local_solve(capfd):
    certificate = jcde.certify(HILLS, at(HILLS, [0.0, 0.0]), progress=True)
    assert float(certificate.result.fun) == pytest.approx(least_of_hills(), abs=1e-8)
    assert certificate.proved and certificate.result.multipliers[0] > 0
    printed = capfd.readouterr()
    assert not printed.out and "bound = -" in printed.err and "gap = " in printed.err


def test_the_answer_is_scip_s_first_incumbent(answer, monkeypatch):
    reports = []

    def until_one_solution(task, parameters, *others, **_):
        reports.append(scip.run_scip(task, parameters | {"limits/solutions": 1}, *others))
        return dataclasses.replace(reports[-1])

    monkeypatch.setattr(proof, "run_scip", until_one_solution)
    jcde.certify(HILLS, answer)
    assert reports[0].fun == pytest.approx(float(answer.fun), abs=1e-12)


@pytest.mark.parametrize(
    "dtype", ["float64", pytest.param("float32", marks=pytest.mark.exhaustive)], indirect=True
)
def test_it_solves_first(dtype):
    problem = jcde.Problem(
        lambda x: x.prod(), [0, 0], 3, inequalities=lambda x: x @ x - 2, maximize=True
    )
    certificate = jcde.certify(problem)
    assert_proves(certificate, 1.0)
    assert certificate.result.fun.dtype == dtype and "f above" in str(certificate)


@pytest.mark.parametrize(
    "start",
    [
        ("zinc", 2, 1, 0.99999e-10),
        pytest.param(("lead", 0.1, 0, 1e-12), marks=pytest.mark.exhaustive),
    ],
)
def test_every_kind_of_variable(start):
    prices, metals = (
        jnp.array([5.0, 1.5, 4, 2]),
        {"tin": (3.0, 1.0), "zinc": (1.0, 1.25), "lead": (2, 9)},
    )

    def cost(x):
        weight, price = x["metal"]
        steps = prices[x["count"].astype(int)] + jnp.where(x["gauge"] > 0.5, 0.25, 1 / x["gauge"])
        return steps + price + weight * (1 + jnp.log10(x["rate"] / 1e-9) ** 2) + x["fixed"]

    variables = {
        "metal": jcde.Choice(metals),
        "gauge": jcde.Choice([0.1, 0.5, 2]),
        "count": jcde.Integer(0, 3),
        "rate": jcde.Real(1e-12, 1, log=True),
        "fixed": jcde.Real(1, 1),
    }
    problem = jcde.Problem(cost, variables=variables, inequalities=lambda x: 1e9 * x["rate"] - 0.1)
    x = dict(zip(variables, (*start, 1), strict=True))
    certificate = jcde.certify(problem, at(problem, x))
    assert_proves(certificate, 1.5 + 0.25 + 1.25 + 2 + 1)
    assert certificate.result.named_x["metal"] == "zinc"


@pytest.mark.slow
def test_a_bound_at_a_jump_is_reached_from_the_right_side():
    problem = jcde.Problem(
        lambda x: jnp.where(x[0] < 1, -x[1], 5.0), [0, 0], 3, equalities=lambda x: x[1] - x[0] ** 2
    )
    assert_proves(jcde.certify(problem, at(problem, [2.0, 1.0])), -1.0)


def test_infeasibility_is_proved():
    problem = jcde.Problem(hills, [-3, -3], 3, inequalities=lambda x: 2.01 - jnp.sin(x).sum())
    certificate = jcde.certify(problem, at(problem, [0.0, 0.0]))
    assert certificate.infeasible and certificate.proved and certificate.bound == math.inf
    assert "infeasible" in str(certificate)


def test_an_unbounded_problem_has_no_bound():
    problem = jcde.Problem(lambda x: x[0] - x[1], [None, None], None)
    certificate = jcde.certify(problem, at(problem, [0.0, 0.0]))
    assert not certificate.proved and certificate.bound == -math.inf


@pytest.fixture(scope="module")
def hard():
    """A problem that takes SCIP far longer than a second, and an answer to it."""
    waves = np.random.default_rng(0).normal(size=(30, 3))
    problem = jcde.Problem(lambda x: jnp.sin(waves @ x).sum(), [-100] * 3, 100)
    return problem, at(problem, np.zeros(3))


def test_the_time_limit_gives_the_bound_so_far(hard):
    certificate = jcde.certify(*hard, max_seconds=0.7)
    assert not certificate.proved and "time ran out" in certificate.message
    assert -math.inf < certificate.bound < certificate.result.fun and certificate.seconds < 3


@pytest.mark.parametrize("event", ["Ctrl-C", "a crash"])
def test_an_early_end_gives_the_bound_so_far(hard, event, monkeypatch):
    processes, start = [], subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: processes.append(start(*a, **k)) or processes[-1]
    )

    def run_until_a_bound(task, parameters, seconds, **_):
        def end(report):
            if report.bound > -math.inf and event == "Ctrl-C":
                os.kill(os.getpid(), signal.SIGINT)
            elif report.bound > -math.inf:
                processes[-1].kill()

        return scip.run_scip(task, parameters, seconds, end)

    monkeypatch.setattr(proof, "run_scip", run_until_a_bound)
    certificate = jcde.certify(*hard)
    assert -math.inf < certificate.bound < certificate.result.fun and not certificate.proved
    assert (
        certificate.interrupted == (event == "Ctrl-C") == ("SCIP failed" not in certificate.message)
    )
    assert all(process.poll() is not None for process in processes)


def test_a_wrong_translation_gives_no_proof(answer, monkeypatch):
    monkeypatch.setitem(primitives.RULES, "sin", primitives.RULES["cos"])
    certificate = jcde.certify(HILLS, answer)
    assert not certificate.proved and certificate.bound == -math.inf
    assert "translation gives" in certificate.message and "the objective" in certificate.message


@pytest.mark.parametrize("bound", [0.0, math.inf])
def test_a_bound_above_a_feasible_point_is_no_proof(answer, bound, monkeypatch):
    monkeypatch.setattr(proof, "run_scip", lambda *_, **__: scip.Report("optimal", bound))
    certificate = jcde.certify(HILLS, answer)
    assert not certificate.proved and certificate.bound == -math.inf
    assert "no proof" in certificate.message


def test_a_wrong_cut_does_not_hide_behind_the_incumbent(answer, monkeypatch):
    def cutting_everything(task, *_, **__):
        return (
            scip.Report("optimal", float(answer.fun))
            if task["start"]
            else scip.Report("infeasible", math.inf)
        )

    monkeypatch.setattr(proof, "run_scip", cutting_everything)
    assert not jcde.certify(HILLS, answer).proved


def test_a_wrong_claim_of_infeasibility_is_tried_again(monkeypatch):
    def wrong_in_presolving(task, parameters, seconds, **_):
        if parameters.get("presolving/maxrounds") == 0:
            return scip.run_scip(task, parameters, seconds)
        return scip.Report("infeasible", math.inf)

    problem = jcde.Problem(hills, [-3, -3], 3, equalities=lambda x: x @ x - 1)
    monkeypatch.setattr(proof, "run_scip", wrong_in_presolving)
    certificate = jcde.certify(problem, at(problem, [0.0, 0.0]))
    assert certificate.result.success and not certificate.proved


def test_a_first_f_that_is_far_off_does_not_coarsen_the_proof():
    problem = jcde.Problem(lambda x: jnp.sum(x**4 - x), [-1e3, -1e3], 1e3)
    optimum = 2 * (0.25 ** (4 / 3) - 0.25 ** (1 / 3))
    assert_proves(jcde.certify(problem, at(problem, [1e3, 1e3])), optimum)


def test_bad_input(answer):
    other = jcde.Problem(
        lambda x: hills(x) + 1e-3, [-3, -3], 3, inequalities=lambda x: x @ x - 1.5**2
    )
    for call, kind, text in [
        (lambda: jcde.certify(hills), TypeError, "`problem` must be"),
        (lambda: jcde.certify(HILLS, answer.x), TypeError, "`result` must be"),
        (lambda: jcde.certify(HILLS, gap=-1), ValueError, "`gap`"),
        (lambda: jcde.certify(HILLS, max_seconds="1"), TypeError, "`max_seconds`"),
        (lambda: jcde.certify(other, answer), ValueError, "for the objective"),
        (
            lambda: jcde.certify(jcde.Problem(hills, [0, 0], 1), answer),
            ValueError,
            "other constraints",
        ),
        (lambda: jcde.certify(jcde.Problem(sum, [0], 1, black_box=True)), ValueError, "black box"),
        (lambda: jcde.certify(jcde.Problem(lambda x: x, [0, 0], 1)), ValueError, "one objective"),
        (jax.jit(lambda: jcde.certify(HILLS)), TypeError, "inside jit"),
    ]:
        with pytest.raises(kind, match=text):
            call()


def test_without_the_extra_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    with pytest.raises(ImportError, match=r"pip install.*\[certify\]"):
        jcde.certify(HILLS)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "name",
    [
        "cec2006/g12",
        "cec2006/g14",
        "cec2006/g16",
        "cec2006/g17",
        "engineering/pressure_vessel_discrete",
    ],
)
def test_published_optima(name):
    problem = jcde.problems.get(name)
    assert_proves(jcde.certify(problem, jcde.solve(problem, max_evals=2)), problem.best_known)
