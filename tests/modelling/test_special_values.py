"""What the user gives or returns is copied, and converted or refused if it is more than digits."""

import dataclasses
import fractions
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint

import jcde
from jcde import AskTell, Choice, Integer, Problem, Real, pareto_front, solve
from jcde.scipy import differential_evolution

CLASSIC = {"polish": False, "tol": 1e-8, "rng": 0}
BOTH_SEARCHES = pytest.mark.parametrize("options", [{"rng": 0}, CLASSIC], ids=["Auto", "classic"])


def told(search, model):
    while not search.done:
        search.tell(*zip(*map(model, search.ask()), strict=True))
    return search.result()


@pytest.mark.slow
@BOTH_SEARCHES
def test_scipy_copies_a_reused_array(options):
    rows, value = np.zeros(2), np.zeros(1)

    def constraint(x):
        rows[:] = x[0] + x[1], x[0] - x[1]
        return rows

    def objective(x):
        value[:] = ((x - 1) ** 2).sum()
        return value

    at_most_1 = NonlinearConstraint(constraint, -np.inf, 1)
    result = differential_evolution(objective, [(-2, 2)] * 2, constraints=at_most_1, **options)
    assert_allclose(result.x, 0.5, atol=1e-3)


@pytest.mark.parametrize("buffer", [np.zeros(1), [0.0], {0: 0.0}, pd.Series([0.0])], ids=type)
def test_functions_may_share_one_output_and_write_into_x(buffer):
    def writing(function):
        def call(x):
            buffer[0] = function(x)
            x[:] = 99
            return buffer

        return call

    f, g1, g2, h = (writing(lambda x, k=k: k * x[0]) for k in (1, 2, 3, 4))
    problem = Problem(f, [0], 1, inequalities=[g1, g2], equalities=h, black_box=True)
    assert np.hstack(problem.evaluate([0.5])).tolist() == [0.5, 1, 1.5, 2]
    result = solve(problem, max_evals=20)
    found = np.hstack([result.fun, result.inequalities, result.equalities])
    assert_allclose(found, result.x * np.arange(1, 5))


def test_a_problem_keeps_its_own_copy_of_its_numbers():
    lower, tolerance = np.zeros(1024), np.full(1024, 0.5)
    problem = Problem(None, lower, 1, equalities=lambda x: x, equality_tol=tolerance)
    lower[:] = tolerance[:] = 0.25
    assert not problem.lower.any() and np.all(problem.equality_tol == 0.5)


LOW, HIGH = np.array([1, -np.inf]), np.array([np.inf, -1])


def one_sided(x):
    return x @ x, (LOW - x, x - HIGH), None


@pytest.mark.parametrize(
    "dtype", ["float64", pytest.param("float32", marks=pytest.mark.exhaustive)], indirect=True
)
@pytest.mark.parametrize("black_box", [False, True])
def test_an_inequality_of_minus_infinity_is_met(black_box, dtype):
    result = solve(Problem.from_model(one_sided, [-3, -3], 3, black_box=black_box))
    assert result.success and result.violation == 0
    assert_allclose(result.x, [1, -1], atol=1e-4)
    assert result.inequalities[1:3].tolist() == [-np.inf] * 2
    assert result.history.inequalities[-1, 1] == -np.inf


@pytest.mark.parametrize("xp", [jnp, np])
def test_an_inequality_that_applies_only_in_places(xp):
    problem = Problem(
        lambda x: ((x - 1) ** 2).sum(),
        [-3, -3],
        3,
        inequalities=lambda x: xp.where(x[0] < 0, x[1] + 1, -np.inf),
        black_box=xp is np,
    )
    assert solve(problem).fun < 1e-10


@pytest.mark.slow
def test_minus_infinity_in_ask_tell_and_in_scipy():
    result = told(AskTell([-3, -3], 3, max_evals=300), lambda x: one_sided(x)[:2])
    assert_allclose(result.x, [1, -1], atol=1e-4)
    rows = NonlinearConstraint(lambda x: np.hstack(one_sided(x)[1]), -np.inf, 0)
    result = differential_evolution(lambda x: x @ x, [(-3, 3)] * 2, constraints=rows, rng=0)
    assert_allclose(result.x, [1, -1], atol=1e-4)


@pytest.mark.exhaustive
def test_minus_infinity_in_a_front():
    problem = Problem(lambda x: (x, -x), 0, 1, inequalities=lambda x: x - np.inf)
    front = pareto_front(problem, 0, jcde.GDE3(), max_evals=500)
    assert len(front.fun) > 1 and np.all(front.inequalities == -np.inf)


def test_minus_infinity_elsewhere_and_plus_infinity_rank_last():
    for outputs in [(-np.inf, 0.0, 0.0), (0.0, np.inf, 0.0), (0.0, 0.0, -np.inf)]:
        problem = Problem.from_model(lambda x, o=outputs: o, [0], 1, black_box=True)
        assert solve(problem, max_evals=20).status == jcde.Status.NOT_FINITE


def masked_root(x):
    with np.errstate(invalid="ignore"):
        return np.ma.sqrt(x) - 2


@pytest.mark.parametrize(
    "model",
    [
        lambda x: (x[0], masked_root(x), None),
        lambda x: (x[0] + 0 * masked_root(x[0]), None, None),
        lambda x: (x[0], None, None) if x[0] >= 0 else np.ma.masked,
        lambda x: (x[0], pd.Series([-1 if x[0] >= 0 else pd.NA], dtype="Float64"), None),
    ],
)
def test_a_masked_value_is_nan(model):
    result = solve(Problem.from_model(model, [-4], 9, black_box=True), max_evals=2000)
    assert 0 <= result.x[0] < 1e-3 and result.stats["failures"] > 0


@pytest.mark.slow
@BOTH_SEARCHES
def test_a_masked_value_is_nan_in_scipy(options):
    root = NonlinearConstraint(masked_root, -np.inf, 0)
    for found in (
        differential_evolution(np.sum, [(-4, 9)], constraints=root, **options),
        differential_evolution(lambda x: x + 0 * masked_root(x), [(-4, 9)], **options),
    ):
        assert 0 <= found.x[0] < 1e-3


def test_a_masked_value_may_be_told():
    result = told(AskTell([-4], [9], max_evals=2000), lambda x: (x[0], masked_root(x)))
    assert 0 <= result.x[0] < 1e-3


def test_masked_bounds_and_starts_are_refused():
    masked = np.ma.array([0.0, 0.0], mask=[False, True])
    with pytest.raises(ValueError, match=r"x\[1\].*masked"):
        Problem(np.sum, masked, 1)
    with pytest.raises(ValueError, match="x0"):
        solve(Problem(np.sum, [0, 0], 1), x0=masked)


@pytest.mark.filterwarnings("error")
def test_units_are_refused_by_name():
    units = pytest.importorskip("pint").UnitRegistry()
    cm, plain = 1.0 * units.cm, Problem(jnp.sum, [0], 2)
    for attempt in [
        lambda: Problem(abs, variables=Real(cm, 2 * units.m)),
        lambda: Problem(abs, variables=Choice([cm, 2 * units.m])),
        lambda: Problem(abs, [0, cm], 5),
        lambda: Problem(abs, [0, np.float64(1) * units.cm], 5),
        lambda: Problem(abs, {"a": np.ones(2) * units.cm}, 5),
        lambda: Problem(abs, 0, 5, equality_tol=cm),
        lambda: AskTell([cm], [5]),
        lambda: solve(plain, x0=[cm]),
        lambda: solve(plain, target=cm),
        lambda: solve(Problem(lambda x: x * units.cm, 0, 1, black_box=True)),
        lambda: solve(Problem(abs, 0, 1, inequalities=lambda x: [x * units.cm], black_box=True)),
        lambda: differential_evolution(np.sum, [(cm, 2 * units.m)]),
        lambda: differential_evolution(lambda x: x[0] * units.cm, [(0, 1)]),
    ]:
        with pytest.raises((TypeError, ValueError, RuntimeError), match="centimeter"):
            attempt()


def test_a_label_called_units_is_no_unit_and_a_fraction_is_a_number():
    bounds = pd.Series({"units": 1.0, "unit": 2.0})
    problem = Problem(lambda x: fractions.Fraction(1, 4), bounds, 3, black_box=True)
    assert problem.evaluate(bounds)[0] == 0.25


@pytest.mark.parametrize("black_box", [False, True])
def test_a_complex_equality_gets_a_hint(black_box):
    def equality(x):
        return (x[0] + 1j * x[1]) ** 2 - (3 + 4j)

    with pytest.raises(TypeError, match="real and imaginary parts"):
        solve(Problem(None, [-3, -3], 3, equalities=equality, black_box=black_box))
    with pytest.raises(TypeError, match="real and imaginary parts"):
        differential_evolution(sum, [(0, 3)] * 2, constraints=NonlinearConstraint(equality, 0, 0))


@dataclasses.dataclass
class Kernel:
    width: object


@pytest.mark.parametrize("option", [Real(0, 1), {"n": [Integer(1, 3)]}, Kernel(Choice([1]))])
def test_a_variable_inside_an_option_is_refused(option):
    with pytest.raises(TypeError, match="beside the Choice"):
        Choice({"plain": None, "tuned": option})


def tank(r):
    return {"volume": r**3, "cost": r**2}


@pytest.mark.slow
@pytest.mark.parametrize("black_box", [pytest.param(False, marks=pytest.mark.exhaustive), True])
def test_objectives_keep_their_names(black_box, capsys):
    problem = Problem(tank, 1, 2, maximize={"volume": True}, black_box=black_box)
    front = pareto_front(problem, 0, jcde.GDE3(), max_evals=1000, progress=True)
    table = front.table()
    assert list(table) == ["volume", "cost", "x"] and len(table["x"]) > 50
    assert_allclose(front.fun, np.column_stack([table["x"] ** 3, table["x"] ** 2]))
    assert "volume" in str(front) and "f = 7" in capsys.readouterr().err
    assert jax.tree.map(lambda leaf: leaf, front).objective_names == ("volume", "cost")
    pytest.importorskip("matplotlib")
    assert jcde.plot.front(front).axes[0].get_ylabel() == "cost"


def test_maximize_must_name_an_objective():
    with pytest.raises(ValueError, match=r"'profit'.*\['volume', 'cost'\]"):
        pareto_front(Problem(tank, 1, 2, maximize={"profit": True}))


@pytest.mark.parametrize(
    "statement",
    [
        {"variables": {"c": Real(2.46e6, 2.46e6 + 10), "w": Real(0.1, 2)}},
        {"variables": Real(1, 1.0001, log=True)},
        {"variables": Integer(0, 10**8)},
        {"variables": Choice([20_000_001, 5])},
    ],
)
def test_float32_refuses_what_it_cannot_resolve(statement):
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match=r"float32.*x64"):
            Problem(None, **statement)
        Problem(None, **statement, black_box=True)
    Problem(None, **statement)


def test_a_tolerance_below_float32_s_rounding_gets_a_warning():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="float32.*x64") as caught:
        Problem(None, 0, 1, equality_tol=1e-10)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("in_args", [False, True])
@pytest.mark.parametrize("times", [1.7e9 + np.arange(0.0, 300, 3), 1e-45 * np.arange(9.0)])
def test_float32_refuses_data_that_it_would_ruin(times, in_args):
    def residuals(p, *args):
        return p[0] + p[1] * (args[0] if in_args else times)

    with jax.enable_x64(False), pytest.raises(ValueError, match="float32 would ruin"):
        solve(Problem.least_squares(residuals, [-1, -1], 1, args=(times,) * in_args))


def test_squares_that_would_underflow_are_scaled():
    hertz, truth = np.linspace(4e14, 9e14, 12), np.array([6.6e-34, 2e-19])
    energies = truth[0] * hertz - truth[1]
    with jax.enable_x64(False):
        fit = Problem.least_squares(lambda p: p[0] * hertz - p[1] - energies, [0, 0], 20 * truth)
        assert_allclose(solve(fit).x, truth, rtol=1e-3)


@pytest.mark.filterwarnings("error")
def test_ordinary_ranges_and_data_get_no_message():
    years, ordinary = (
        np.arange(1990.0, 2020),
        [Real(), Real(0, 1e30), Real(5e6, 5e6), Real(99, 101)],
    )
    with jax.enable_x64(False):
        AskTell([2.46e6], [2.46e6 + 10])
        variables = [*ordinary, Integer(0, None), Real(1e-30, 1e30, log=True)]
        Problem(None, variables=variables, equality_tol=0)
        mean = solve(Problem.least_squares(lambda p, t: p - t, 0, 3000, args=(years + 0.1,))).x
    assert_allclose(mean, 2004.6, rtol=1e-5)


@pytest.mark.parametrize("first", [False, True])
def test_one_numpy_array_serves_both_precisions_in_turn(first):
    centre = np.array([0.1, 0.7])
    gc.disable()  # it would free what the first solve has left in cycles
    try:
        for x64 in (first, not first):
            with jax.enable_x64(x64):
                x = solve(Problem(lambda x: ((x - centre) ** 2).sum(), [0, 0], 1)).x
            assert_allclose(x, centre, 1e-10 if x64 else 1e-5)
    finally:
        gc.enable()
