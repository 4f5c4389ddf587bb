"""What a black box can state, so that it is called less, and what its calls give back."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jcde

BOX = [-2.0, -2.0], [2.0, 2.0]
BEST = -(2**0.5)


class Recorded:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x):
        self.points.append(jax.tree.map(np.copy, x))
        return self.function(x)


def total(x):
    return x[..., 0] + x[..., 1]


def outside(x):
    return x[..., 0] * x[..., 0] + x[..., 1] * x[..., 1] - 1


def disc(x):
    return total(x), {"rim": outside(x), "wall": x[..., 0] - 1.5}, None


def black_box(model=disc, **statement):
    return jcde.Problem.from_model(model, *BOX, black_box=True, **statement)


def failing_after(count, function):
    recorded = Recorded(function)

    def model(x):
        if len(recorded.points) == count:
            raise OSError("the licence server is down")
        return recorded(x)

    return model


@pytest.mark.parametrize("workers", [None, 3])
def test_vectorized_functions_give_the_same_search_in_fewer_calls(workers):
    model = Recorded(disc)
    plain = jcde.solve(black_box(), max_evals=300)
    result = jcde.solve(black_box(model, vectorized=True), max_evals=300, workers=workers)
    assert_array_equal(result.calls.x, plain.calls.x)
    assert sum(map(len, model.points)) == result.nfev > len(model.points)
    assert result.signature.inequalities == ("rim", "wall")


def test_vectorized_functions_get_logarithms_and_the_sign_of_a_maximum_right():
    variables = {"rate": jcde.Real(1e-3, 10, log=True), "shift": jcde.Real(-1, 1)}
    problem = jcde.Problem(
        lambda x: 3 - np.log(x["rate"]) ** 2 - x["shift"] ** 2,
        variables=variables,
        inequalities={"least": lambda x: 2 - x["rate"]},
        maximize=True,
        black_box=True,
        vectorized=True,
    )
    result = jcde.solve(problem, max_evals=300)
    assert_allclose([result.x["rate"], result.fun], [2, 3 - np.log(2) ** 2], 1e-6)
    assert (
        problem.evaluate(result.x)[0]
        == result.fun
        == result.calls.fun[result.stats["nfev_at_best"] - 1]
    )


def test_a_vectorized_choice_is_an_array_of_its_options():
    variables = {"metal": jcde.Choice(["steel", "brass"]), "size": jcde.Real(0, 1)}
    cost = Recorded(lambda x: np.where(x["metal"] == "brass", 2, 1) * x["size"])
    problem = jcde.Problem(cost, variables=variables, black_box=True, vectorized=True)
    assert problem.evaluate({"metal": "brass", "size": 0.25})[0] == 0.5
    assert cost.points[0]["metal"].shape == (1,)


def test_one_row_of_a_vectorized_call_can_fail():
    def model(x):
        return [None if point[0] > 1 else point.sum() for point in x], outside(x), None

    result = jcde.solve(black_box(model, vectorized=True), max_evals=300)
    assert_array_equal(np.isnan(result.calls.fun), result.calls.x[:, 0] > 1)
    assert result.stats["failures"] > 0 and result.fun == pytest.approx(BEST)


@pytest.mark.parametrize("budget", [40, 400])
@pytest.mark.parametrize("vectorized", [False, True])
def test_keep_feasible_calls_the_objective_only_inside(budget, vectorized):
    objective = Recorded(total)
    statement = {"black_box": True, "keep_feasible": True, "vectorized": vectorized}
    problem = jcde.Problem(objective, *BOX, inequalities=outside, **statement)
    result = jcde.solve(problem, max_evals=budget)
    points = np.vstack(objective.points)
    assert (outside(points) <= 0).all() and result.fun == pytest.approx(BEST, 1e-3)
    assert result.stats["objective_calls"] == len(points) < result.nfev
    assert result.stats["failures"] == 0 and np.isfinite(result.calls.fun).sum() == len(points)


def test_keep_feasible_with_no_feasible_point_gives_the_least_violation():
    def never(x):
        raise AssertionError("the objective was called")

    statement = {"inequalities": lambda x: outside(x) + 2, "keep_feasible": True}
    result = jcde.solve(jcde.Problem(never, *BOX, black_box=True, **statement), max_evals=300)
    assert result.status == jcde.Status.INFEASIBLE and np.isnan(result.fun)
    assert result.violation == pytest.approx(1, 1e-3) == outside(result.x) + 2


def with_report(x):
    return disc(x), {"point": x.copy(), "radius": np.hypot(x[..., 0], x[..., 1])}


@pytest.mark.parametrize("statement", [{}, {"vectorized": True, "maximize": True}])
def test_aux_is_that_of_the_answer_and_costs_no_call(statement):
    model = Recorded(with_report)
    result = jcde.solve(black_box(model, has_aux=True, **statement), max_evals=300)
    assert_array_equal(result.aux["point"], result.x)
    assert len(np.vstack(model.points)) == result.nfev and abs(result.fun) == pytest.approx(-BEST)
    assert "feasible  yes" in repr(result)


def test_each_run_has_its_own_aux():
    result = jcde.solve(black_box(with_report, has_aux=True), max_evals=12, runs=3)
    assert_array_equal(result.aux["point"], result.x)
    assert len(np.unique(result.x, axis=0)) == 3 and len(result.calls.fun) == 36


@pytest.mark.exhaustive
def test_a_traced_model_has_aux_under_transformations():
    def model(x, radius):
        return (total(x), outside(x / radius), None), {"length": jnp.hypot(x[:, 0], x[:, 1])}

    def length(radius):
        problem = jcde.Problem.from_model(model, *BOX, args=radius, has_aux=True, vectorized=True)
        return jcde.solve(problem, 0, jcde.SQP()).aux["length"]

    assert_allclose(jax.jit(jax.value_and_grad(length))(1.5), [1.5, 1], 1e-6)


@pytest.mark.parametrize("budget", [30, 300])
def test_a_checkpoint_keeps_the_calls_and_the_aux(tmp_path, budget):
    options = {"max_evals": budget, "checkpoint": tmp_path / "search.npz"}
    whole = jcde.solve(black_box(with_report, has_aux=True), max_evals=budget)
    with pytest.raises(OSError, match="licence"):
        jcde.solve(black_box(failing_after(budget - 7, with_report), has_aux=True), **options)
    model = Recorded(with_report)
    result = jcde.solve(black_box(model, has_aux=True), **options)
    assert len(model.points) == 2 + 7  # the first two show that it is the same problem
    assert_array_equal(result.calls.x, whole.calls.x)
    assert_array_equal([result.x, result.aux["point"]], [whole.x, whole.x])


def test_known_rows_are_free_and_may_be_the_answer():
    earlier, model = jcde.solve(black_box(), max_evals=300), Recorded(disc)
    result = jcde.solve(black_box(model), max_evals=5, known=earlier.calls)
    assert result.fun <= earlier.fun and result.nfev == len(model.points) == 5
    assert not set(map(bytes, model.points)) & set(map(bytes, earlier.calls.x))


def test_known_rows_guide_the_search():
    x = np.random.default_rng(0).uniform(-2, 2, (40, 2))
    named = {"wall": x[:, 0] - 1.5, "rim": outside(x)}  # not in the model's order
    for key in range(3):
        result = jcde.solve(
            black_box(maximize=True), key, max_evals=5, known=(x, total(x), named, None)
        )
        assert result.feasible and result.fun == pytest.approx(-BEST, 1e-3)


def test_ask_and_tell_takes_known_rows_and_keeps_them_in_its_file(tmp_path):
    search = jcde.AskTell(*BOX, max_evals=3, known=([[0.0, 0.0], [1, 1]], [-9, 2], None, None))
    search.save(tmp_path / "search.npz")
    search = jcde.AskTell.load(tmp_path / "search.npz")
    while not search.done:
        search.tell(list(map(total, search.ask())))
    assert search.result().fun == -9 and len(search.result().calls.fun) == 3


def at_a_large_batch():
    search = jcde.AskTell(*BOX, max_evals=300)
    search.tell(list(map(total, search.ask())))
    return search, np.array(search.ask())


def test_a_batch_can_be_told_in_parts_and_in_any_order(tmp_path):
    (whole, points), (search, _) = at_a_large_batch(), at_a_large_batch()
    whole.tell(total(points))
    some, others = np.split(np.random.default_rng(0).permutation(len(points)), [5])
    search.tell(total(points[some]), which=some)
    search.save(tmp_path / "search.npz")
    search = jcde.AskTell.load(tmp_path / "search.npz")
    assert_array_equal(search.ask(), points)
    for which, message in [(some[:1], "told already"), ([99], "distinct"), (None, "told already")]:
        with pytest.raises(ValueError, match=message):
            search.tell([0.0], which=which)
    search.tell(total(points[others]), which=others)
    assert_array_equal(search.ask(), whole.ask())


def test_stopping_keeps_a_batch_that_was_told_in_part():
    search, points = at_a_large_batch()
    search.tell([-7.0], which=[3])
    result = search.stop()
    assert (result.fun, result.nfev) == (-7, 2)
    assert_array_equal(result.x, points[3])


def slopes(x):
    return np.ones(2), {"wall": np.array([1.0, 0]), "rim": 2 * x}, None


@pytest.mark.exhaustive
def test_own_derivatives_replace_the_differences():
    own, partly = Recorded(slopes), lambda x: (None, *slopes(x)[1:])
    plain, result, mixed = (
        jcde.solve(black_box(derivatives=d), 0, jcde.SQP(), x0=[0.5, 0.0])
        for d in (None, own, partly)
    )
    assert_allclose([result.fun, mixed.fun], BEST, 1e-8)
    assert 0 < len(own.points) <= result.njev  # a Jacobian may serve twice at one point
    assert result.nfev < plain.nfev / 2 and result.nfev < mixed.nfev


@pytest.mark.exhaustive
def test_own_derivatives_follow_logarithms_and_a_maximum():
    problem = jcde.Problem(
        lambda x: np.log(x) - x / 30,
        variables=jcde.Real(1e-3, 1e3, log=True),
        maximize=True,
        black_box=True,
        derivatives=lambda x: ([1 / x - 1 / 30], None, None),
    )
    result = jcde.solve(problem, 0, jcde.SQP(), x0=0.01)
    assert result.x == pytest.approx(30, 1e-6) and result.stats["nonfinite_jacobians"] == 0


@pytest.mark.exhaustive
def test_a_gradient_solves_thirty_variables_in_a_hundred_calls():
    weights = np.arange(1, 31)
    problem = jcde.Problem(
        lambda x: weights @ (x - 1) ** 2,
        [-5] * 30,
        5,
        black_box=True,
        derivatives=lambda x: (2 * weights * (x - 1), None, None),
    )
    for key in range(5):
        assert jcde.solve(problem, key, max_evals=100, target=1e-8).fun <= 1e-8


@pytest.mark.exhaustive
def test_a_front_takes_batches_known_rows_and_keep_feasible():
    objective = Recorded(lambda x: x)
    statement = {"black_box": True, "keep_feasible": True, "vectorized": True}
    problem = jcde.Problem(objective, *BOX, inequalities=outside, **statement)
    known = [[0.0, 0.0]], [[-5.0, 5.0]], [-1.0], None
    front = jcde.pareto_front(problem, 0, jcde.GDE3(), max_evals=1500, known=known)
    assert (outside(np.vstack(objective.points)) <= 0).all()
    assert front.fun[0].tolist() == [-5, 5] and np.median(outside(front.fun[1:])) > -0.2


KNOWN = np.zeros((3, 2)), np.zeros(3), np.zeros((3, 2)), None
REFUSED = {
    "`noisy` is for a Problem with black_box": lambda: jcde.Problem(total, *BOX, noisy=True),
    "`known` is for a Problem with": lambda: jcde.solve(jcde.Problem(total, *BOX), known=KNOWN),
    "is for separate functions": lambda: black_box(keep_feasible=True),
    "`vectorized` must be True or False": lambda: black_box(vectorized="yes"),
    "`derivatives` must be a function": lambda: black_box(derivatives=True),
    "does not combine with noisy": lambda: black_box(derivatives=slopes, noisy=True),
    "noisy=True needs Auto": lambda: jcde.solve(black_box(noisy=True), 0, jcde.GDE()),
    "`target` does not combine": lambda: jcde.solve(black_box(noisy=True), target=0),
    "serve Auto, Multistart and SQP": lambda: jcde.pareto_front(black_box(derivatives=slopes)),
    "must return \\(\\(f, g, h\\), aux\\)": lambda: jcde.solve(black_box(has_aux=True)),
    "on the leading axis": lambda: jcde.solve(
        black_box(lambda x: (x.sum(), None, None), vectorized=True)
    ),
    "a number of threads": lambda: jcde.solve(
        black_box(vectorized=True), workers=ThreadPoolExecutor()
    ),
    "inside jit": lambda: jax.jit(jcde.solve, static_argnums=0)(black_box(noisy=True), 0),
    "must be \\(x, f, g, h\\)": lambda: jcde.solve(black_box(), known=KNOWN[:2]),
    "is outside": lambda: jcde.solve(black_box(), known=(KNOWN[0] + 3, *KNOWN[1:])),
    "each of the 3 points": lambda: jcde.solve(black_box(), known=(KNOWN[0], [0], None, None)),
    "the g of `known` is None": lambda: jcde.solve(black_box(), known=(*KNOWN[:2], None, None)),
    "2 value\\(s\\) in each row": lambda: jcde.solve(
        black_box(), known=(*KNOWN[:2], KNOWN[1], None)
    ),
    "AskTell has one objective": lambda: jcde.AskTell(*BOX, maximize={"gain": True}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_and_what_does_not_combine_are_refused(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message]()
