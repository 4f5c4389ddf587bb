"""Real, Integer, Choice and `maximize`, wherever a problem goes."""

import enum
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jcde
from jcde import GDE, Choice, Integer, Problem, Real, Solver, Status, solve
from jcde.interfaces.arguments import Plan
from jcde.model.model import search_box

AREAS = [16, 1, 2.5, 4, 6, 10]
METALS = {
    "steel": {"density": 7.8, "strength": 25},
    "aluminium": {"density": 2.7, "strength": 10},
    "titanium": {"density": 4.4, "strength": 20},
}
QUICK = GDE(population_size=20)


def mass(x):
    return x["metal"]["density"] * x["area"]


def holds(x):
    return 95 - x["metal"]["strength"] * x["area"]


def bar(**settings):
    variables = {"area": Choice(AREAS), "metal": Choice(METALS)}
    return Problem(mass, variables=variables, inequalities=holds, **settings)


def profit(x, price):
    """Greatest at rate = price / 1000, 3 trays, the largest pipe and the third metal."""
    rate = -((jnp.log(x["rate"]) - jnp.log(price / 1000)) ** 2)
    return price + rate - (x["trays"] - 3.2) ** 2 + x["pipe"] - abs(x["metal"]["density"] - 4.4)


def plant(price=1.0, least=1e-6, widest=2.0):
    variables = {
        "rate": Real(least, 1e3, log=True),
        "trays": Integer(1, 9),
        "pipe": Choice([1, widest, 1.5]),
        "metal": Choice(METALS),
    }
    return Problem(profit, variables=variables, args=(price,), maximize=True)


def nothing(x):
    return 0.0


def known(problem, x0):
    return Plan(problem, QUICK).search(x0).x0[problem.black_box :]


def test_descriptions_become_one_flat_box(dtype):
    variables = {
        "a": Real(1, np.e, log=True),
        "b": [Real(0, None, shape=2), Integer(0.5, [3, 4])],
        "c": Choice([3, 1, 2]),
        "d": Choice({"x": 5, "y": 4}),
    }
    problem = Problem(nothing, variables=variables)
    lower, upper = search_box(problem.searched())
    assert lower.dtype == dtype
    assert_array_equal(lower, [0, 0, 0, 0.5, 0.5, -0.5, -0.5])
    assert_allclose(upper, [1, np.inf, np.inf, 3.5, 4.5, 2.5, 1.5], 1e-6)
    layout = problem.layout
    assert_array_equal(layout.integer, [0, 0, 0, 1, 1, 1, 1])
    assert_array_equal(layout.choice, [0, 0, 0, 0, 0, 1, 1])
    assert_array_equal(layout.unordered, [0, 0, 0, 0, 0, 0, 1])
    for copy in (jax.jit(lambda p: p)(problem), pickle.loads(pickle.dumps(problem))):
        assert jax.tree.structure(copy) == jax.tree.structure(problem)


def test_the_short_way_is_the_same_problem():
    short = Problem(nothing, {"a": [0, 1], "n": 2}, {"a": 3, "n": 5}, integer={"n": True})
    long = Problem(nothing, variables={"a": Real([0, 1], 3), "n": Integer(2, 5)})
    assert jax.tree.structure(short) == jax.tree.structure(long)
    assert_array_equal(search_box(short), search_box(long))
    assert long.searched() is long


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_log_variable_stays_within_its_bounds_and_meets_them(xp, dtype):
    lower = (10 ** np.random.default_rng(0).uniform(-30, 30, 500)).astype(dtype)
    problem = Problem(nothing, variables=Real(lower, lower * 7, log=True))
    low, high = search_box(problem.searched())
    decode = problem.coding().decode if xp is np else jax.jit(problem.coding().decode)
    assert_array_equal(decode(low), problem.lower)
    assert_array_equal(decode(high), problem.upper)
    assert np.all(decode(np.nextafter(low, high)) >= problem.lower)
    assert np.all(decode(np.nextafter(high, low)) <= problem.upper)


def test_a_log_variable_has_its_slope_on_a_bound():
    model = Plan(Problem(lambda x: x, variables=Real(2, 5, log=True))).search().model
    assert_allclose(model.jacobian(model.upper, True), [[5]])


@pytest.mark.slow
def test_a_catalogue():
    result = solve(bar())
    assert result.x == {"area": 6, "metal": METALS["titanium"]}
    assert result.fun == pytest.approx(26.4)
    assert result.named_x == {"area": 6, "metal": "titanium"}
    assert "x['area']  6\n  x['metal'] titanium\n" in str(result)
    assert_allclose(bar().evaluate(result.x)[0], 26.4)


def test_a_catalogue_of_objects_in_a_black_box():
    Metal = enum.Enum("Metal", list(METALS))
    seen = []

    def model(x):
        seen.append(x)
        x = x | {"metal": METALS[x["metal"].name]}
        return -mass(x), holds(x), None

    variables = {"area": Choice(AREAS), "metal": Choice(Metal)}
    problem = Problem.from_model(model, variables=variables, maximize=True, black_box=True)
    result = solve(problem, 0, QUICK, max_evals=200, runs=2)
    assert all(x["area"] in AREAS and type(x["area"]) in (int, float) for x in seen)
    assert result.x["metal"].tolist() == [Metal.titanium] * 2
    assert result.best().x == {"area": 6, "metal": Metal.titanium}
    assert result.best().fun == pytest.approx(-26.4)
    assert "Metal.titanium" in str(result)
    assert_array_equal(known(problem, result.x), [[3, 2], [3, 2]])


def test_a_black_box_error_shows_the_users_point():
    problem = Problem(lambda x: 1 / 0, variables=Choice(["only"]), black_box=True)
    with pytest.raises(ZeroDivisionError, match="evaluating x = 'only'"):
        solve(problem)


def test_maximize():
    problem = Problem(
        lambda x: x[0] * x[1], [0, 0], 2, inequalities=lambda x: x.sum() - 2, maximize=True
    )
    result = solve(problem)
    assert_allclose([result.fun, *result.multipliers], [1, 1], 1e-6)
    assert result.history.fun[-1] == result.fun
    early = solve(problem, target=0.9)
    assert early.status == Status.TARGET_REACHED
    assert early.fun >= 0.9 and early.nfev < result.nfev


def test_the_best_of_several_runs_is_the_greatest():
    result = solve(plant(), 0, QUICK, max_evals=30, runs=5)
    assert np.ptp(result.fun) > 0
    assert result.best().fun == result.fun.max()
    assert f"worst {result.fun.min():.10g}" in str(result)
    assert np.all(np.diff(result.history.fun) >= 0)
    assert_allclose(jax.vmap(plant().evaluate)(result.x)[0], result.fun)


@pytest.mark.slow
def test_bounds_and_options_may_be_traced():
    def answer(price, least, widest):
        return solve(plant(price, least, widest), 0, QUICK, max_evals=4000)

    result = jax.jit(jax.vmap(answer))(*jnp.array([[2, 1e-6, 3], [2, 0.1, 0.5], [2, 0, 3]]).T)
    assert_allclose(result.x["rate"][:2], [2e-3, 0.1], 1e-3)
    assert_array_equal(result.x["pipe"][:2], [3, 1.5])
    assert result.named_x["metal"][:2].tolist() == ["titanium"] * 2
    assert result.status[2] == Status.INVALID_BOUNDS


@pytest.mark.exhaustive
def test_derivatives_are_in_the_users_units():
    def answer(p):
        result = solve(plant(*p), 0, QUICK, max_evals=6000)
        return jnp.stack([result.x["rate"], result.x["pipe"], result.fun])

    slopes = jax.jit(jax.jacrev(answer))
    inside = [[1e-3, 0, 0], [0, 0, 1], [1, 0, 1]]
    assert_allclose(slopes(jnp.array([2, 1e-6, 3])), inside, atol=1e-8)
    gap = 2 * np.log(0.1 / 2e-3)
    on_the_bound = [[0, 1, 0], [0, 0, 0], [1 + gap / 2, -gap / 0.1, 0]]
    assert_allclose(slopes(jnp.array([2, 0.1, 0.5])), on_the_bound, atol=1e-8)


def test_a_checkpoint_knows_the_statement(tmp_path):
    def run(options, **settings):
        problem = Problem(len, variables=Choice(options), black_box=True, **settings)
        return solve(problem, 0, QUICK, max_evals=40, checkpoint=tmp_path / "run.npz")

    assert run(["aa", "b", "ccc"]).x == run(["aa", "b", "ccc"]).x == "b"
    with pytest.raises(jcde.CheckpointError, match="'dd'"):
        run(["dd", "b", "ccc"])
    with pytest.raises(jcde.CheckpointError, match="maximize=True"):
        run(["aa", "b", "ccc"], maximize=True)


def test_ask_and_tell():
    variables = {"word": Choice(["a", "bbb", "cc"]), "k": Real(1e-3, 1e3, log=True)}
    search = jcde.AskTell(variables=variables, maximize=True, algorithm=QUICK, target=2.999)
    while not search.done:
        search.tell([len(x["word"]) - np.log(x["k"] / 10) ** 2 for x in search.ask()])
    result = search.result()
    assert (result.status, result.x["word"]) == (Status.TARGET_REACHED, "bbb")
    assert result.fun >= 2.999 and result.x["k"] == pytest.approx(10, 0.04)


def test_each_objective_has_its_own_sense():
    variables = Real(0.01, 1, log=True)
    problem = Problem(lambda x: (x, x**2), variables=variables, maximize=[True, False])
    front = jcde.pareto_front(problem, 0, QUICK, max_evals=400)
    assert len(front.x) > 5 and np.all(np.diff(front.fun[:, 0]) > 0)
    assert_allclose(front.fun, np.column_stack([front.x, front.x**2]))


@pytest.mark.parametrize("black_box", [False, True])
@pytest.mark.parametrize(
    "x0",
    [
        [{"area": 2.5, "metal": "titanium"}, {"area": 16, "metal": METALS["steel"]}],
        {"area": np.array([2.5, 16]), "metal": ["titanium", "steel"]},
    ],
)
def test_x0_gives_options_or_their_names(x0, black_box):
    assert_array_equal(known(bar(black_box=black_box), x0), [[1, 2], [5, 0]])


@pytest.mark.parametrize(
    ("x0", "rows"),
    [
        ([1, 10], [[1, 1]]),
        ([[1, 10], [2, 100]], [[1, 1], [2, 2]]),
        ([np.array([1, 2]), np.array([10, 100])], [[1, 1], [2, 2]]),
    ],
)
def test_x0_for_a_list_of_variables(x0, rows):
    problem = Problem(nothing, variables=[Real(0, 5), Real(1, 100, log=True)])
    assert_allclose(known(problem, x0), np.array(rows) * [1, np.log(10)])


@pytest.mark.parametrize(
    ("x0", "message"),
    [
        ({"area": 3, "metal": "steel"}, r"x\['area'\] must be one of .*got 3"),
        ({"area": 4, "metal": "lead"}, "must be one of .*'steel'.*got 'lead'"),
        ({"area": 4}, "shaped like"),
    ],
)
def test_x0_must_hold_options(x0, message):
    with pytest.raises(ValueError, match=message):
        known(bar(), x0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {}, "needs `variables`"),
        (lambda: {"lower": 0}, "both `lower` and `upper`"),
        (lambda: {"lower": 0, "variables": Real()}, "in place of"),
        (lambda: {"lower": Real(), "upper": 1}, "go in `variables=`"),
        (lambda: {"variables": {"a": (0, 1)}}, r"x\['a'\]\[0\] is 0"),
        (lambda: {"variables": {}}, "1 to 100,000 variables"),
        (lambda: {"variables": {"a": Real(2, 1)}}, r"x\['a'\].*swapped"),
        (lambda: {"variables": {"a": Real(0, 1, log=True)}}, r"x\['a'\].*positive"),
        (lambda: {"variables": Real(upper=1, log=True)}, "positive"),
        (lambda: {"variables": Real([0, 0], 1, shape=3)}, r"\(2,\) do not fit `shape`, \(3,\)"),
        (lambda: {"variables": Real(shape=1.5)}, "`shape` must be"),
        (lambda: {"variables": Integer(0.2, 0.8)}, "an integer"),
        (lambda: {"variables": Choice([])}, "at least one"),
        (lambda: {"variables": Choice("abc")}, "list or a dict"),
        (lambda: {"variables": Choice({"a", "b"})}, "not repeatable"),
        (lambda: {"variables": Choice([1, np.nan])}, "NaN"),
        (lambda: {"variables": Choice(["a", "b"])}, "black_box=True"),
        (lambda: {"variables": Choice([(1, 2), (1, 2, 3)])}, "one structure"),
        (lambda: {"variables": Real(), "maximize": "yes"}, "`maximize` must be True or False"),
        (lambda: {"variables": Real(0, 1), "maximize": [True, True]}, "each of the 1 objective"),
        (lambda: {"variables": Choice([1, 2]), "args": (1,)}, r"with 1 value\(s\) in `args`"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Solver(Problem(nothing, **arguments()))


def test_any_object_is_an_option_of_a_black_box():
    options = [None, "x", {"k": np.ones(2)}, (1, 2), len]
    problem = Problem(lambda x: len(str(x)), variables=Choice(options), black_box=True)
    for index, option in enumerate(options):
        assert known(problem, [option]).tolist() == [[index]]
        assert problem.evaluate(option)[0] == len(str(option))


@pytest.mark.exhaustive
def test_a_log_variable_that_grows_without_end():
    result = solve(Problem(jnp.log, variables=Real(1, None, log=True), maximize=True))
    assert result.status == Status.UNBOUNDED and not result.success
