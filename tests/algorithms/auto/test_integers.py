"""Auto with whole variables. Most cases fit the smallest class of sizes, and share its programs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jcde import Auto, Choice, Integer, Problem, Status, solve
from jcde.algorithms.auto.integer import moves, relaxation
from jcde.algorithms.auto.phase import PhaseId
from jcde.interfaces.arguments import Plan
from jcde.ledger import Ledger, Task, history_marks
from jcde.model.traced import TracedModel
from jcde.run import programs

TABLE = np.random.default_rng(0).uniform(0, 1, (12, 12))


def all_whole(model, lower, upper):
    return Problem.from_model(model, lower, upper, integer=np.ones(len(lower), bool))


def assignment(cost, **options):
    def model(z):
        return (cost * z).sum(), None, [*(z.sum(0) - 1), *(z.sum(1) - 1)]

    whole = np.ones(cost.shape, bool)
    return Problem.from_model(model, np.zeros(cost.shape), 1, integer=whole, **options)


def _plant(x):
    """Three units with fixed costs meet a demand of 4. The relaxation opens parts of them."""
    flow, on = x[:3], x[3:]
    cost = jnp.array([1.0, 2, 4]) @ flow**2 + jnp.array([9.0, 5, 7]) @ on
    return cost, flow - 10 * on, flow.sum() - 4


def plant():
    return Problem.from_model(
        _plant, np.zeros(6), [10, 10, 10, 1, 1, 1], integer=np.arange(6) > 2, equality_tol=1e-7
    )


def test_units_are_switched_and_only_whole_points_are_answers():
    result = solve(plant())
    assert result.status == Status.CONVERGED
    assert result.nfev < 5000
    assert_allclose(result.x, [8 / 3, 4 / 3, 0, 1, 1, 0], atol=1e-5)
    assert_allclose(result.fun, 32 / 3 + 14, rtol=1e-6)
    # A fraction of a unit costs less, so a relaxed point would not have the f of its rounded x.
    seen = np.isfinite(result.history.fun)
    assert_allclose(result.history.fun[seen], jax.vmap(_plant)(result.history.x[seen])[0])


def test_a_relaxation_does_not_reach_a_target():
    result = solve(plant(), target=24.0, max_evals=400)
    assert result.status == Status.BUDGET_SPENT
    assert result.nfev == 400
    assert_allclose(result.fun, 32 / 3 + 14, rtol=1e-6)


def test_constraints_that_a_switch_leaves_no_room_are_met_exactly():
    def model(x):
        a, b, c, on = x
        return (a - 1) ** 2 + (b - 2) ** 2 - c + 9 * on, [a - b, b - a - 5 * on, c - 3 * on], None

    problem = Problem.from_model(model, np.zeros(4), [3, 3, 3, 1], integer=np.arange(4) > 2)
    for key in range(3):
        result = solve(problem, key, max_evals=300)
        assert result.success
        assert_allclose(result.x, [1.5, 1.5, 0, 0], atol=1e-6)


def test_a_narrow_valley_of_whole_values():
    def model(x):
        return 1e4 * (7 * x[0] - 11 * x[1]) ** 2 + (x[0] - 5000) ** 2, None, None

    result = solve(all_whole(model, np.zeros(2), 10_000), max_evals=2000, target=25)
    assert_array_equal(result.x, [5005, 3185])


def _watched(x):
    jax.debug.callback(lambda x: None, x)
    return x.sum()


def _called_out(x):
    return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x)


def _counted_down(x):
    return jax.lax.while_loop(lambda left: left != 0, lambda left: left - 1, x[0]) + x[1]


@pytest.mark.parametrize("objective", [_watched, _called_out, _counted_down])
def test_a_model_that_could_tell_a_fraction_is_not_relaxable(objective):
    def relaxable(objective):
        return TracedModel.of(Problem(objective, [0, 0], 3, integer=[True, False])).relaxable

    assert_array_equal(relaxable(jnp.sum), [True, False])
    assert not relaxable(objective).any()
    assert not relaxable(lambda x: jax.jit(objective)(x)).any()


def test_a_callback_sees_whole_values_only():
    seen = []

    def model(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return _plant(x)

    problem = Problem.from_model(model, np.zeros(6), 1, integer=np.arange(6) > 2)
    solve(problem, max_evals=200)
    assert set(np.array(seen)[:, 3:].ravel()) == {0, 1}


def test_the_index_of_a_choice_is_not_relaxable():
    variables = {"count": Integer(0, 5), "size": Choice([1.0, 2.0, 5.0])}
    problem = Problem(lambda x: x["count"] * x["size"], variables=variables)
    assert_array_equal(Plan(problem).search().model.relaxable, [True, False])


def test_only_variables_that_respond_between_whole_values_are_relaxed():
    def model(x):
        looked_up = jnp.asarray(TABLE[0])[x[1].astype(int)]
        return x[0] ** 2 + looked_up + jnp.round(x[2]) + (-1.0) ** x[3], None, None

    model = TracedModel.of(all_whole(model, np.zeros(4), 5))

    @jax.jit
    def responsive(x):
        ledger = Ledger.open(Task(model, jnp.asarray(history_marks(100)), -np.inf, False))
        ledger, _ = ledger.evaluate(x[None])
        ledger, probed = ledger.evaluate(*relaxation.probes(model, x), fractional=model.relaxable)
        return relaxation.responsive(model, probed), ledger.nfev, ledger.best.x

    found, nfev, best = responsive(jnp.array([5.0, 0, 2, 5]))
    assert_array_equal(found, [True, False, False, False])
    assert nfev == 9
    assert_array_equal(best, [5, 0, 2, 5])


@pytest.mark.slow
def test_a_table_is_searched_as_thoroughly_as_without_branching():
    def model(x):
        i, j = x.astype(int)
        return jnp.asarray(TABLE)[i, j] + 0.01 * x.sum(), None, None

    result = solve(all_whole(model, np.zeros(2), 11))
    assert_allclose(result.fun, (TABLE + 0.01 * np.add.outer(range(12), range(12))).min())
    assert result.stats["rounds"] >= 3


def test_a_problem_without_whole_variables_has_no_state_for_them():
    task = Task(
        TracedModel.of(Problem(jnp.sum, [0, 0], 1)), history_marks(100), -np.inf, np.bool(False)
    )
    state = jax.eval_shape(lambda task: programs.blank(Auto(), task), task).search
    assert not {PhaseId.BRANCHING, PhaseId.NEIGHBOURS} & state.own.keys()
    assert state.solves.current.node is None


def test_single_moves_stay_in_the_box_and_reach_every_other_option():
    variables = {"a": Integer(0, 9), "b": Choice([{"k": k} for k in (3.0, 1.0, 4.0, 1.5, 9.0)])}
    model = Plan(Problem(lambda x: x["a"] * x["b"]["k"], variables=variables)).search().model
    assert_array_equal(model.unordered, [False, True])
    centre, steps = jnp.array([8.0, 3.0]), jnp.array([4.0, 1.0])
    lots = np.random.default_rng(0).random((50, 2))
    ends = centre + jax.jit(jax.vmap(lambda lot: moves.singles(model, centre, steps, lot)))(lots)
    assert_array_equal(ends[:, :, 0], [[9, 4]] * 50)
    assert set(ends[:, :, 1].ravel().tolist()) == {0, 1, 2, 4}


@pytest.mark.parametrize("count", [2, 3, 4])
def test_the_pairs_are_all_tried(count):
    among, table = np.arange(5) >= 5 - count, jnp.array([[1.0] * 5, [-1.0] * 5])
    numbers = np.arange(4 * (count // 2), dtype=np.int32)
    pairs = jax.jit(jax.vmap(lambda number: moves.pairs(table, among, number)))(numbers)
    expected = {
        move
        for move in itertools.product((-1, 0, 1), repeat=5)
        if np.count_nonzero(move) == np.count_nonzero(move * among) == 2
    }
    assert set(map(tuple, pairs.reshape(-1, 5).tolist())) - {(0,) * 5} == expected


def test_a_chain_exchanges_two_rows_of_an_assignment():
    cost = np.outer([1.0, 2, 3], [1, 2, 3])
    model, centre = TracedModel.of(assignment(cost)), jnp.eye(3).ravel()

    @jax.jit
    def chains():
        def values(x):
            return jnp.concatenate(model.values(x))

        table = moves.singles(model, centre, jnp.ones(9), jnp.zeros(9))
        effects = jax.vmap(lambda side: jax.vmap(values)(centre + jnp.diag(side)))(table)
        return moves.chains(model, table, effects - values(centre), values(centre), jnp.int32(0))

    found, violation, fun = chains()
    assert_array_equal((centre + found[2]).reshape(3, 3), np.eye(3)[::-1])
    assert (violation[2], fun[2]) == (0, 10)


def test_a_black_box_gets_whole_values_and_is_solved_in_few_calls():
    optimum, seen = np.array([3, 40, 17, 92, 55, 0, 0.25]), []

    def objective(x):
        seen.append(x[:6])
        return np.square(x - optimum) @ [1, 10, 100, 1, 10, 100, 1]

    problem = Problem(objective, np.zeros(7), 100, integer=np.arange(7) < 6, black_box=True)
    result = solve(problem, max_evals=300, target=1e-8)
    assert result.status == Status.TARGET_REACHED
    assert_array_equal(seen, np.round(seen))


@pytest.mark.exhaustive
@pytest.mark.parametrize("size", [6, 8])
def test_an_assignment(size):
    numbers = np.arange(1.0, size + 1)
    result = solve(assignment(np.outer(numbers, numbers)))
    assert result.status == Status.CONVERGED
    assert result.fun == size * (size + 1) * (size + 2) / 6


@pytest.mark.exhaustive
def test_an_assignment_as_a_black_box():
    numbers = np.arange(1.0, 7)
    assert solve(assignment(np.outer(numbers, numbers), black_box=True), max_evals=3000).fun == 56


@pytest.mark.exhaustive
def test_a_portfolio_of_five_among_thirty():
    variance = np.random.default_rng(0).permutation(30) + 1.0

    def model(x):
        w, z = x["w"], x["z"]
        return variance @ w**2, [0.05 * z - w, w - z, z.sum() - 5], w.sum() - 1

    lower = {"w": np.zeros(30), "z": np.zeros(30)}
    result = solve(Problem.from_model(model, lower, 1, integer={"z": True}))
    assert result.status == Status.CONVERGED
    assert_array_equal(result.x["z"], variance <= 5)
    assert_allclose(result.fun, 60 / 137, rtol=3e-4)  # the sum of w may be 1e-4 short


@pytest.mark.exhaustive
@pytest.mark.parametrize("jacobian", ["exact", "finite_difference"])
def test_branching_within_jit_and_vmap_under_strict_promotion(dtype, jacobian):
    def least(demand):
        def model(x):
            cost, limits, balance = _plant(x)
            return cost, limits, balance + 4 - demand

        upper = np.array([10, 10, 10, 1, 1, 1], dtype)
        problem = Problem.from_model(model, np.zeros(6, dtype), upper, integer=np.arange(6) > 2)
        return solve(problem, 0, Auto(jacobian=jacobian), max_evals=2000).fun

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = jax.jit(jax.vmap(least))(np.array([1, 4], dtype))
    assert_allclose(found, [7, 32 / 3 + 14], rtol=1e-3)
