"""`certify` on generated models with jumps and poles at round numbers, against enumeration.

JCDE_GENERATED_SEEDS=0:500 runs those seeds in place of the usual ones, and `-s` shows each outcome.
"""

import dataclasses
import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcde
from jcde.analysis.certify import polish, proof, refutation
from jcde.analysis.certify.definitions import Relaxation
from jcde.analysis.certify.formulation import Formulation, TooManyDecades
from jcde.analysis.certify.scip import Report
from jcde.analysis.certify.translation import BATCH, Translation, translate

pytest.importorskip("pyscipopt")

from jcde.analysis.certify import worker

CONSTANTS = 0.1, 0.2, 0.25, 0.3, 0.5, 0.7, 1, 1.5, 2, 3, 7, 10, 49, 100
LOWER = 0, 0, 0, 1, 1, 0.1, 0.5, -1, -3, -10
UPPER = 1.5, 2, 3, 5.5, 7, 10, 21, 49, 100, 160, 1000
POINTS, EQUALITY_TOL = 2**16, 0.25

# Each takes two earlier results and a constant.
OPERATIONS = [
    lambda a, b, c: jnp.floor(c * a),
    lambda a, b, c: jnp.ceil(c * a),
    lambda a, b, c: jnp.round(c * a),
    lambda a, b, c: jnp.floor(a / c),
    lambda a, b, c: jnp.round(a),
    lambda a, b, c: a // c,
    lambda a, b, c: a % c,
    lambda a, b, c: a // b,
    lambda a, b, c: a % b,
    lambda a, b, c: 1.0 * (a >= c),
    lambda a, b, c: 1.0 * (a > c),
    lambda a, b, c: 1.0 * (a == c),
    lambda a, b, c: jnp.where(c * a <= b, a, -c),
    lambda a, b, c: jnp.where((a < c) & (b >= c) | ~(a != b), b, c),
    lambda a, b, c: 1.0 * ((a <= c) ^ (b > c)),
    lambda a, b, c: 1.0 * (np.ones(2, bool) @ jnp.stack([a >= c, b >= c])),
    lambda a, b, c: jnp.sign(a - c),
    lambda a, b, c: jnp.log(a),
    lambda a, b, c: jnp.log10(a + c),
    lambda a, b, c: jnp.log(jnp.abs(a - c) + 1e-12),
    lambda a, b, c: jnp.sqrt(a - c),
    lambda a, b, c: a / b,
    lambda a, b, c: c / (a - c),
    lambda a, b, c: a / c,
    lambda a, b, c: c * a - b,
    lambda a, b, c: a + b,
    lambda a, b, c: a * b,
    lambda a, b, c: (a - c) ** 2,
    lambda a, b, c: jnp.clip(a, -c, c),
    lambda a, b, c: jnp.fmin(a, b),
    lambda a, b, c: jnp.array([2.0, -1, 0.5, -3])[jnp.clip(c * a, 0, 3).astype(int)],
    lambda a, b, c: jnp.sin(a / c) + jnp.tanh(b - c),
    lambda a, b, c: jnp.arcsin(a / c) + jnp.arctan(b),
    lambda a, b, c: jnp.exp(-((a - c) ** 2)) - jax.nn.softplus(b - c),
    lambda a, b, c: jnp.hypot(a - c, b),
]


def formula(seed, side):
    """f, g and h of one point, or of a column for each point. `side` is the sign of g."""

    def model(x):
        random, made = np.random.default_rng([seed, 0]), list(x)
        for _ in range(random.integers(1, 6)):
            a, b = made[-1 - random.integers(min(len(made), 2))], made[random.integers(len(made))]
            made.append(random.choice(OPERATIONS)(a, b, float(random.choice(CONSTANTS))))
        weights = random.choice([-10, -1, -0.1, 0.1, 1, 10], 3).tolist()
        f = weights[0] * made[-1] + weights[1] * made[-2] + 0.01 * weights[2] * x[0]
        g, kind = (
            made[random.integers(len(made))] - float(random.choice(CONSTANTS)),
            random.random(),
        )
        return (
            f,
            side * g if kind < 0.5 else jnp.full_like(g, -1),
            g if kind > 0.9 else jnp.zeros_like(g),
        )

    return model


def variable(random):
    """A variable, its bounds, and the values to enumerate: round ones and their neighbours."""
    lower, upper, kind = random.choice(LOWER), random.choice(UPPER), random.random()
    if kind < 0.4:
        values = np.arange(np.ceil(lower), np.floor(upper) + 1)
        return jcde.Integer(values[0], values[-1]), values[[0, -1]], values
    multiples = np.outer(np.arange(-20, 21), CONSTANTS).ravel().round(10)
    values = np.concatenate([multiples, np.arange(1001), np.linspace(lower, upper, 201), [1e-30]])
    values = np.asarray(jnp.asarray(np.unique(values)))
    beside = (np.nextafter(values[values != 0], side) for side in (-np.inf, np.inf))
    ends = np.array([lower, upper], values.dtype)
    values = np.concatenate([values, *beside])
    inside = values[(ends[0] <= values) & (values <= ends[1])]
    return jcde.Real(lower, upper, log=bool(lower > 0 and kind > 0.8)), ends, inside


def generated(seed):
    """A problem, its model, a start, and the feasible points of an enumeration, with rising f."""
    random = np.random.default_rng([seed, 1])
    variables, ends, values = zip(
        *(variable(random) for _ in range(1 + seed // 2 % 2)), strict=True
    )
    edges = [
        np.reshape(np.meshgrid(*ends[:k], values[k], *ends[k + 1 :]), (len(ends), -1))
        for k in range(len(ends))
    ]
    grid = random.permutation(np.reshape(np.meshgrid(*values), (len(ends), -1)), axis=1)
    columns = np.hstack([*edges, grid])
    columns = columns[:, np.arange(POINTS) % columns.shape[1]]
    columns, start = [jnp.asarray(column) for column in columns], tuple(grid[:, 0])
    # The start meets the constraint in four models of five.
    is_met = formula(seed, 1)([*map(jnp.asarray, start)])[1] <= 0
    model = formula(seed, 1 if is_met == (random.random() < 0.8) else -1)
    tolerance = EQUALITY_TOL if seed // 4 % 2 else None
    problem = jcde.Problem.from_model(model, variables=variables, equality_tol=tolerance)
    # Operation by operation, as `problem.evaluate` computes. Compiled code may round otherwise.
    f, g, h = map(np.asarray, model(columns))
    feasible = np.flatnonzero(np.isfinite(f) & (g <= 0) & (np.abs(h) <= (tolerance or 0)))
    feasible = feasible[np.argsort(f[feasible])]
    return problem, model, start, np.array(columns, float).T[feasible], f[feasible].astype(float)


def seeds(quick, slow, exhaustive):
    if chosen := os.environ.get("JCDE_GENERATED_SEEDS"):
        return range(*map(int, chosen.split(":")))
    return [
        *range(quick),
        *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, slow)),
        *(pytest.param(seed, marks=pytest.mark.exhaustive) for seed in range(slow, exhaustive)),
    ]


@pytest.fixture
def case(seed):
    """The even seeds are in float64, and the odd ones in float32."""
    with jax.enable_x64(seed % 2 == 0):
        problem, *others = generated(seed)
        try:
            translation = translate(problem)
        except ValueError as refusal:
            assert "may be infinite" in str(refusal) or "may overflow" in str(refusal)
            pytest.skip(str(refusal))
        yield problem, translation, *others


def assert_holds(certificate, funs, seed):
    print(f"\nseed {seed}: {str(certificate).splitlines()[0]}")
    assert certificate.bound <= funs.min(initial=np.inf) + certificate.tolerance


@pytest.mark.parametrize("seed", seeds(1, 16, 100))
def test_the_whole_of_certify(case, seed):
    problem, _, _, start, _, funs = case
    result = jcde.solve(problem, algorithm=jcde.SQP(), x0=start, max_evals=1)
    assert_holds(jcde.certify(problem, result, max_seconds=2), funs, seed)


def scip_in_this_process(task, parameters, seconds, **_):
    report = Report()
    try:
        model = worker.optimise(
            task | {"parameters": parameters, "seconds": seconds}, vars(report).update
        )
    except Exception as error:  # PySCIPOpt raises no narrower kind
        assert "SCIP" in str(error)
        return dataclasses.replace(report, status="failed", error=str(error))
    model.free()
    return report


def uncompiled_values(model, points):
    """Operation by operation, and in one shape, so that JAX seldom compiles."""
    batches = np.resize(points, (-(-len(points) // BATCH), BATCH, points.shape[1]))
    outputs = [model([*map(jax.device_put, batch.T)]) for batch in batches]
    return np.hstack([np.array(rows, float) for rows in outputs]).T[: len(points)]


@functools.cache
def some_result():
    return jcde.solve(jcde.Problem(jnp.square, 0, 1), algorithm=jcde.SQP(), max_evals=1)


# Two that need a logarithm of more than SCIP's infinity, and the root of a negative constant.
@pytest.mark.parametrize("seed", [*seeds(12, 100, 500), 5039, 5069])
def test_no_bound_is_above_the_enumeration(case, seed, monkeypatch):
    """Without the local solves and the attempt to refute, which are slow and may hide a fault."""
    problem, translation, model, start, _, funs = case

    def result_at(*_, x0, **__):
        values = translation.true_values(np.array([x0], float))
        (f, g, h), is_feasible = values[0], translation.violations(values)[0] == 0
        fields = {"fun": f, "inequalities": g[None], "equalities": h[None]}
        fields |= {"feasible": is_feasible, "equality_tol": translation.equality_band}
        return dataclasses.replace(some_result(), x=x0, success=is_feasible, **fields)

    monkeypatch.setattr(Translation, "true_values", lambda _, x: uncompiled_values(model, x))
    monkeypatch.setattr(polish, "solve", result_at)
    monkeypatch.setattr(refutation, "best_point", lambda _, answer: answer)
    monkeypatch.setattr(proof, "translate", lambda _: translation)
    for module in (polish, proof):
        monkeypatch.setattr(module, "run_scip", scip_in_this_process)
    assert_holds(jcde.certify(problem, result_at(x0=start), max_seconds=1), funs, seed)


@pytest.mark.parametrize("seed", seeds(12, 80, 400))
def test_the_relaxation_contains_the_model(case, seed):
    """Held at a feasible point, SCIP finds an f that is no worse. No search can hide a fault."""
    _, translation, _, _, points, funs = case
    relaxation, places = Relaxation(translation), np.unique(funs, return_index=True)[1]
    for place in [*places[:3], *places[3 :: len(places) // 3 + 1]]:
        point, unit = translation.flat.with_logs(points[place]), max(abs(funs[place]), 1)
        try:
            singularity = Formulation(relaxation, point, unit).singularity_at_start()
            formulation = Formulation(relaxation, point, unit, singularity)
        except TooManyDecades:
            continue
        formulation.confine(point, point)
        # SCIP's presolving sometimes cuts a feasible point off, so `certify` too runs without it.
        bounds = (dual_bound(formulation, rounds) for rounds in (-1, 0))
        assert any(bound <= funs[place] / unit + 1e-4 for bound in bounds), points[place]


def dual_bound(formulation, presolving_rounds):
    scip, _ = worker.build(formulation.task() | {"start": {}})
    scip.setParams({"limits/totalnodes": 200, "limits/time": 1})
    scip.setParam("presolving/maxrounds", presolving_rounds)
    scip.optimize()
    return scip.getDualbound()
