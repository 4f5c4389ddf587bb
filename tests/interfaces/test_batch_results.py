"""Reading the results of a batch, and what `batched` takes."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jcde
from jcde import GDE, SQP, Choice, Problem, Real, Status, solve

FLOORS = np.array([0.5, 3.0, 1.0, 4.0, 1.5])  # the second and the fourth cannot be reached


def above(floor):
    """x = (floor, 1), with the multipliers 2 · floor and −3."""
    return Problem(
        lambda x: x["a"] ** 2 + 3 * x["b"],
        {"a": 0, "b": 0},
        {"a": 2, "b": 2},
        inequalities=lambda x: {"floor": floor - x["a"]},
        equalities=lambda x: {"unit": x["b"] - 1},
    )


def answer(floor, runs=None):
    return solve(above(floor), 0, SQP(), runs=runs)


@pytest.fixture(scope="module")
def batch():
    return jcde.batched(answer)(FLOORS)


def test_a_row_is_the_result_of_its_own_solve(batch):
    assert len(batch) == 5 and [bool(row.success) for row in batch] == [1, 0, 1, 0, 1]
    chex.assert_trees_all_equal_structs(batch[0], alone := answer(FLOORS[2]))
    assert str(batch[2]) == str(batch[-3]) == str(alone)
    assert_allclose(batch[batch.success].x["a"], [0.5, 1, 1.5])
    assert_allclose(batch[2::2].history.fun[:, -1], [4, 5.25])
    assert_allclose(jax.jit(lambda rows, i: rows[i].fun + rows[0].fun)(batch, 2), 4 + 3.25)
    assert "empty" in str(batch[:0]) and len(pd.DataFrame(batch[:0].table())) == 0


def test_what_has_no_such_row_says_so(batch):
    for index in (5, -6, (0, 0)):
        with pytest.raises(IndexError):
            batch[index]
    one = batch[0]
    for use in (len, list, lambda result: result[0]):
        with pytest.raises(TypeError, match="result of one solve"):
            use(one)
    assert one


def test_a_batch_prints_its_statuses_and_its_failures(batch):
    assert str(batch).splitlines()[:4] == [
        "3 of 5 problems succeeded.",
        "  CONVERGED   3",
        "  INFEASIBLE  2, failed: [1], [3]",
        "  fun         from 3.25 to 5.25, with the median 4",
    ]
    assert batch.message.startswith("3 of 5 problems: ")
    assert "[9] and 20 more" in str(batch[np.ones(30, int)])


@pytest.mark.slow
def test_runs_are_told_from_problems():
    results = jcde.batched(lambda floor: answer(floor, runs=3))(FLOORS)
    assert str(results).startswith("3 of 5 problems succeeded, by the best of 3 runs.")
    for runs in (results[0], results[0, 1:], answer(0.5, runs=3)):
        assert "The best run" in str(runs) and " runs: " in runs.message
    for problems in (results.best(), results[:, 0]):
        assert str(problems).startswith("3 of 5 problems succeeded.")
    assert_array_equal(results.table()["success"], np.repeat(FLOORS < 2, 3))


def test_a_table_has_a_row_for_each_result(batch):
    table = pd.DataFrame(batch.table())
    assert " ".join(table) == "fun success status violation nfev x['a'] x['b'] floor unit"
    assert table["status"].tolist() == [Status(int(code)).name for code in batch.status]
    assert_allclose(table["x['a']"], FLOORS.clip(0, 2))
    assert_allclose(table["floor"], [0, 1, 0, 2, 0], atol=1e-9)
    assert pd.DataFrame(batch[4].table()).equals(table[4:].reset_index(drop=True))
    with pytest.raises(TypeError, match="inside jit"):
        jax.jit(jcde.Result.table)(batch)


@pytest.mark.slow
@pytest.mark.parametrize("runs", [None, 2])
@pytest.mark.parametrize("black_box", [False, True])
def test_a_table_keeps_the_names_of_options_and_clashing_names(black_box, runs):
    problem = Problem(
        lambda x: x["grade"]["cost"] + x["pipe"] + x["wall"]["size"] + x["t"],
        variables={
            "grade": Choice({"007": {"cost": 1.0}, "1e3": {"cost": 2.0}}),
            "pipe": Choice([20, 15]),
            "wall": Choice([{"size": 2.0}, {"size": 1.0}]),
            "t": Real(1, 1),
        },
        inequalities=lambda x: {"fun": -1.0, "both": -2.0},
        equalities=lambda x: {"both": 0.0},
        black_box=black_box,
    )
    result = solve(problem, 0, GDE(), max_evals=120, runs=runs)
    row = pd.DataFrame(result.table()).iloc[-1]
    assert (row["x['grade']"], row["x['pipe']"], row["x['wall']"]) == ("007", 15, {"size": 1})
    assert (row["fun"], row["g['fun']"], row["g['both']"], row["h['both']"]) == (18, -1, -2, 0)
    assert list(result.named_multipliers) == ["fun", "g['both']", "h['both']"]
    if runs:
        assert result[1].named_x["grade"] == "007" and result[1].calls is result.calls


@pytest.mark.slow
def test_multipliers_by_name(dtype):
    floors, close = jnp.array([0.5, 1.5]), 1e-3 if dtype == "float32" else 1e-7
    inside = jax.jit(jax.vmap(lambda floor: answer(floor).named_multipliers))(floors)
    for named in (inside, jcde.batched(answer)(floors).named_multipliers):
        assert_allclose([named["floor"], named["unit"]], [[1, 3], [-3, -3]], close)
    assert answer(0.5).named_multipliers == pytest.approx({"floor": 1, "unit": -3}, close)


@eqx.filter_vmap
def networks(key):
    return eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=key)


@pytest.mark.slow
def test_batched_solves_for_a_stack_of_networks(dtype):
    def least(network):
        return solve(Problem(lambda x: network(x) + x**2, -2, 2), 0, SQP()).fun

    stack, grid = networks(jax.random.split(jax.random.key(0), 3)), jnp.linspace(-2, 2, 4001)
    expected = eqx.filter_vmap(lambda network: (jax.vmap(network)(grid) + grid**2).min())(stack)
    assert_allclose(jcde.batched(least)(stack), expected, atol=1e-5)


def _layers(network, x, size, mode):
    layer = eqx.nn.Dropout(inference=True)(network(x) * jnp.ones(size))
    return {"network": network, "y": layer if mode == "plain" else -layer, "mode": mode}


@pytest.mark.parametrize(
    ("in_axes", "x"),
    [
        (0, np.arange(3.0)),
        (eqx.if_array(0), np.arange(3.0)),
        ((eqx.if_array(0), None, None, None), np.array(2.0)),
        ({"x": None}, np.array(2.0)),
    ],
)
def test_batched_takes_what_filter_vmap_takes(in_axes, x):
    arguments = networks(jax.random.split(jax.random.key(0), 3)), x, 2, "plain"
    expected = eqx.filter_vmap(_layers, in_axes=eqx.if_array(0) if in_axes == 0 else in_axes)
    ours = jcde.batched(_layers, in_axes)
    for found in (ours(*arguments), eqx.filter_jit(ours)(*arguments)):
        assert eqx.tree_equal(found, expected(*arguments), rtol=1e-12)
    assert_allclose(ours(*arguments[:2], 5, "negated")["y"].T, [-found["y"][:, 0]] * 5)


def test_another_python_number_traces_nothing():
    chex.clear_trace_counter()
    scaled = jcde.batched(chex.assert_max_traces(lambda x, factor: x * factor, n=1))
    for factor in (2.0, 3.0):
        assert_array_equal(scaled(np.arange(4.0), factor), factor * np.arange(4))


@pytest.mark.parametrize(
    ("in_axes", "arguments", "words"),
    [
        (0, ([1.0, 2.0],), "not as a list"),
        ((0, 0), (np.ones(2),), "each of the 1 positional"),
        ({"y": 0}, (np.ones(2),), r"names \['y'\]"),
    ],
)
def test_batched_names_a_mistake(in_axes, arguments, words):
    with pytest.raises(ValueError, match=words):
        jcde.batched(lambda x: x, in_axes)(*arguments)
