import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcde

BNH = jcde.Problem(
    lambda x: (4 * x @ x, (x - 5) @ (x - 5)),
    [0, 0],
    [5, 3],
    inequalities=lambda x: [
        (x[0] - 5) ** 2 + x[1] ** 2 - 25,
        7.7 - (x[0] - 8) ** 2 - (x[1] + 3) ** 2,
    ],
)
TNK = jcde.Problem(
    lambda x: x,
    [0, 0],
    np.pi,
    inequalities=lambda x: [
        1 + 0.1 * jnp.cos(16 * jnp.arctan2(x[0], x[1])) - x @ x,
        (x - 0.5) @ (x - 0.5) - 0.5,
    ],
)


def bnh_front():
    first = np.linspace(0, 5, 20_001)
    x = np.column_stack([first, np.minimum(first, 3)])
    return np.column_stack([4 * (x**2).sum(1), ((x - 5) ** 2).sum(1)])


def tnk_front():
    angle = np.linspace(0, np.pi / 2, 4001)
    x = np.sqrt(1 + 0.1 * np.cos(16 * angle)) * np.array([np.sin(angle), np.cos(angle)])
    x = x.T[((x - 0.5) ** 2).sum(0) <= 0.5]
    return x[~((x[:, None] > x).all(2)).any(1)]


@pytest.mark.parametrize(("problem", "known"), [(BNH, bnh_front), (TNK, tnk_front)])
def test_the_points_lie_along_the_known_front(problem, known):
    front, known = jcde.pareto_front(problem, 0, jcde.GDE(population_size=100)), known()
    span = np.ptp(known, axis=0)
    distances = np.linalg.norm((front.fun[:, None] - known) / span, axis=2)
    assert distances.min(1).max() < 0.01
    assert len(front.fun) > 50 and (np.ptp(front.fun, axis=0) > 0.6 * span).all()
    assert (front.inequalities <= 0).all()
    assert (np.diff(front.fun[:, 0]) > 0).all() and (np.diff(front.fun[:, 1]) < 0).all()
    np.testing.assert_allclose(problem.evaluate(front.x[0])[0], front.fun[0])


@pytest.mark.slow
def test_whole_variables_give_each_point_once_and_an_infeasible_problem_none():
    def problem(least):
        return jcde.Problem(
            objectives, {"n": 0}, {"n": 3}, integer={"n": True}, inequalities=floor, args=least
        )

    def objectives(x, _):
        return x["n"], -x["n"]

    def floor(x, least):
        return least - x["n"]

    front = jcde.pareto_front(problem(1.0), max_evals=600)
    assert front.x["n"].tolist() == [1, 2, 3] and front.nfev == 600
    empty = jcde.pareto_front(problem(9.0), max_evals=600)
    assert empty.fun.shape == (0, 2) and empty.status == jcde.Status.INFEASIBLE
    assert "No feasible point" in empty.message and "0 point(s)" in str(empty)


def test_gde_keeps_all_its_members_unless_a_size_is_given():
    line = jcde.Problem(lambda x: (x, -x), 0, 1)
    gde = jcde.GDE(population_size=120)
    assert len(jcde.pareto_front(line, 0, gde, max_evals=120).x) == 120
    few = jcde.pareto_front(line, 0, gde, max_evals=120, size=5).x
    assert len(few) == 5 and np.diff(few).min() > 0.1 and np.ptp(few) > 0.9


def capped(cap):
    """The whole values up to `cap` are the front."""
    return jcde.Problem(
        lambda x, cap: (x["n"], x["n"] ** 2),
        variables={"n": jcde.Integer(0, 9)},
        inequalities=lambda x, cap: x["n"] - cap,
        args=cap,
        maximize=[True, False],
    )


@pytest.mark.slow
def test_under_jit_and_vmap_the_size_is_fixed_and_a_mask_marks_the_points():
    def find(cap):
        return jcde.pareto_front(capped(cap), max_evals=500, size=6)

    fronts = jax.jit(jax.vmap(find))(jnp.array([-1.0, 2.0, 9.0]))
    assert fronts.fun.shape == (3, 6, 2) and fronts.mask.sum(1).tolist() == [0, 3, 6]
    assert fronts.status.tolist() == [jcde.Status.INFEASIBLE, *[jcde.Status.BUDGET_SPENT] * 2]
    np.testing.assert_array_equal(fronts.x["n"][1], [0, 1, 2, np.nan, np.nan, np.nan])
    assert fronts.fun[2, [0, -1], 0].tolist() == [0, 9] and "[0 3 6]" in str(fronts)
    one = jax.tree.map(lambda leaf: leaf[1], fronts)
    assert one.table()["f[1]"].tolist() == [0, 1, 4] and "budget" in one.message
    with pytest.raises(ValueError, match="one front"):
        fronts.table()


def test_the_result_is_a_tuple_of_six_and_a_table():
    words = {"short": "a", "long": "abc"}
    problem = jcde.Problem(
        lambda x: (len(x["word"]), x["k"] - len(x["word"])),
        variables={"word": jcde.Choice(words), "k": jcde.Choice([7, 5])},
        black_box=True,
    )
    front = jcde.pareto_front(problem, 0, jcde.GDE3(population_size=10), max_evals=60, workers=2)
    x, fun, inequalities, equalities, status, nfev = front
    assert x["word"].tolist() == ["a", "abc"] and fun.tolist() == [[1, 4], [3, 2]]
    assert inequalities.shape == equalities.shape == (2, 0) and front.mask.all()
    assert status is jcde.Status.BUDGET_SPENT and nfev == front.nfev_fd == 60
    assert [line.split() for line in str(front).splitlines()[2:]] == [
        ["row", "f[0]", "f[1]", "x['k']", "x['word']"],
        ["0", "1", "4", "5", "short"],
        ["1", "3", "2", "5", "long"],
    ]
    assert str(pickle.loads(pickle.dumps(front))) == str(front)
    assert front._replace(nfev=1).table()["x['word']"].tolist() == ["a", "abc"]


def test_misuse_is_explained():
    with pytest.raises(ValueError, match="pareto_front"):
        jcde.solve(BNH)
    with pytest.raises(TypeError, match="GDE3"):
        jcde.pareto_front(BNH, 0, jcde.EDE())
    with pytest.raises(ValueError, match="size"):
        jcde.pareto_front(BNH, size=0)
    with pytest.raises(ValueError, match="no part 'hops'"):
        jcde.pareto_front(BNH, 0, jcde.Auto(without="hops"))
    with pytest.raises(ValueError, match="progress"):
        jax.jit(lambda key: jcde.pareto_front(BNH, key, jcde.GDE(), progress=True))(0)
