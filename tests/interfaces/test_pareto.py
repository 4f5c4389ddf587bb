import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcde
from jcde.interfaces.pareto import non_dominated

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


def test_whole_variables_give_each_point_once_and_an_infeasible_problem_none():
    def problem(least):
        return jcde.Problem(
            objectives, {"n": 0}, {"n": 3}, integer={"n": True}, inequalities=floor, args=least
        )

    def objectives(x, _):
        return x["n"], -x["n"]

    def floor(x, least):
        return least - x["n"]

    assert jcde.pareto_front(problem(1.0), max_evals=600).x["n"].tolist() == [1, 2, 3]
    empty = jcde.pareto_front(problem(9.0), max_evals=600)
    assert empty.fun.shape == (0, 2) and empty.status == jcde.Status.INFEASIBLE
    assert "No feasible point" in empty.message


def test_non_dominated_rows_by_hand():
    funs = np.array([[2, 2, 2], [1, 3, 2], [2, 2, 3], [1, 3, 2], [3, 3, 1], [3, 3, 3]])
    assert non_dominated(funs).tolist() == [1, 0, 4]


def test_misuse_is_explained():
    with pytest.raises(ValueError, match="pareto_front"):
        jcde.solve(BNH)
    with pytest.raises(TypeError, match="GDE"):
        jcde.pareto_front(BNH, 0, jcde.EDE())
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda key: jcde.pareto_front(BNH, key))(0)
