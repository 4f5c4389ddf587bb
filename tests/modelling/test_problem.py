"""How a Problem reads its arguments, and the mistakes that it names."""

import collections
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jcde import GDE, Problem, Solver
from jcde.interfaces.arguments import Plan
from jcde.model.model import generic_points, search_box

Size = collections.namedtuple("Size", "width height")


def total(x):
    return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize(
    ("lower", "upper", "shapes"),
    [
        (0, 1, ()),
        ([0, 0], 1, (2,)),
        (0, (1, 2, 3), (3,)),
        (np.zeros((2, 3), int), [[1, 1, 1], [2, 2, 2]], (2, 3)),
        (0, {"a": 1, "b": [1, 2]}, {"a": (), "b": (2,)}),
        (Size(0, [0, 0]), Size(1, 1), Size((), (2,))),
        ([np.zeros(2), np.zeros(3)], 1, [(2,), (3,)]),
    ],
)
def test_bounds_in_every_form(lower, upper, shapes, dtype):
    problem = Problem(total, lower, upper)
    for bound in (problem.lower, problem.upper):
        assert jax.tree.map(np.shape, bound) == shapes
        assert {leaf.dtype for leaf in jax.tree.leaves(bound)} == {dtype}
    assert problem.evaluate(problem.upper)[0] == total(problem.upper)
    assert float(problem.equality_tol) == pytest.approx(1e-6 if dtype == "float64" else 1e-4)


@pytest.mark.parametrize(
    ("constraints", "names"),
    [
        (lambda x: x, ("g[0]", "g[1]")),
        (lambda x: (x[0], x[1]), ("g[0]", "g[1]")),
        ([lambda x: x[0], lambda x: x[1]], ("g[0]", "g[1]")),
        (lambda x: {"z": x[0], "a": x[1]}, ("z", "a")),
        ({"z": lambda x: x[0], "a": lambda x: x[1:]}, ("z", "a[0]")),
        ([lambda x: {"z": x[0]}, lambda x: x[1]], ("g[0].z", "g[1]")),
        (lambda x: {"beam": Size(*x)}, ("beam.width", "beam.height")),
    ],
)
def test_constraints_keep_their_order_and_names(constraints, names):
    problem = Problem(total, [0, 0], 9, inequalities=constraints)
    _, g, h = problem.evaluate([1, 2])
    assert_array_equal(g, [1, 2])
    assert h.shape == (0,)
    assert Plan(problem).search().model.signature.inequalities == names


def test_a_problem_is_a_pytree_and_can_be_pickled():
    problem = Problem(total, [0, 0], 1, inequalities=total, name="sum")
    for copy in (jax.jit(lambda p: p)(problem), pickle.loads(pickle.dumps(problem))):
        assert (copy.name, copy.dim) == ("sum", 2)
        assert jax.tree.structure(copy) == jax.tree.structure(problem)
        assert copy.evaluate([1, 0.5])[1] == 1.5


def test_args_may_hold_text_and_functions():
    problem = Problem(lambda x, how, f, p: f(x - p) * len(how), 0, 1, args=("ab", jnp.abs, 3.0))
    assert Plan(problem).search().model.values(jnp.ones(1))[0] == 4


@pytest.mark.parametrize(
    "x0",
    [
        {"a": [1, 2], "b": [[3, 4], [5, 6]]},
        [{"a": 1, "b": [3, 4]}, {"a": 2, "b": np.array([5, 6])}],
    ],
)
def test_several_named_starting_points(x0):
    problem = Problem(total, 0, {"a": 9, "b": [9, 9]})
    assert_array_equal(Plan(problem).search(x0).x0, [[1, 3, 4], [2, 5, 6]])


def assign(x):
    x[0] = 1
    return x.sum()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lower": [0, 0, 0]}, r"one shape, got \(3,\) and \(2,\)"),
        ({"lower": {"a": 0}, "upper": {"b": 1}}, "structure of `lower`"),
        ({"lower": {"a": 2}, "upper": {"a": 1}}, r"x\['a'\].*swapped"),
        ({"lower": [0, np.nan]}, r"x\[1\].*NaN"),
        ({"lower": np.inf, "upper": None}, "must hold a number that is finite"),
        ({"catch": OSError}, "`catch` is for a Problem with black_box=True"),
        ({"timeout": 1}, "`timeout` is for a Problem with black_box=True"),
        ({"catch": OSError(), "black_box": True}, "subclasses of Exception"),
        ({"timeout": 0, "black_box": True}, "positive number of seconds"),
        ({"lower": "0"}, "real numbers"),
        ({"lower": [], "upper": []}, "1 to 100,000 variables"),
        ({"lower": np.zeros(10**6), "upper": 1}, "got 1,000,000"),
        ({"lower": [0.2, 0], "upper": [0.8, 1], "integer": True}, r"x\[0\].*an integer"),
        ({"integer": [True]}, "boolean mask"),
        ({"integer": [0, 2]}, "boolean mask"),
        ({"equality_tol": -1}, "`equality_tol`"),
        ({"equality_tol": [1, 1], "equalities": total}, "each of the 1 equalities"),
        ({"objective": 3.0}, "`objective` must be a function"),
        ({"inequalities": jnp.ones(2)}, "`inequalities` must be a function"),
        ({"inequalities": {"type": "ineq", "fun": total}}, "`inequalities` must be a function"),
        ({"objective": lambda x: x}, "pareto_front"),
        ({"objective": lambda x: None}, "`return` missing"),
        ({"objective": lambda x: x[0] * 1j}, "real numbers"),
        ({"inequalities": lambda x: None}, "`return` missing"),
        ({"inequalities": lambda x: {"cap": x[0] <= 1}}, "cap must be a number, got a boolean"),
        ({"objective": lambda x: np.sin(x).sum()}, "black_box=True"),
        ({"objective": lambda x: math.sin(x[0])}, "black_box=True"),
        ({"objective": lambda x: x[0] if x[0] > 0 else 0.0}, "jnp.where"),
        ({"objective": lambda x: x[x > 0].sum()}, "black_box=True"),
        ({"objective": lambda x: np.zeros(1).__setitem__(0, x[0])}, "black_box=True"),
        ({"objective": lambda a, b: a + b}, r"fn\(x, \*args\), with 0 value.*bounds: \(2,\)"),
        ({"objective": lambda x: jnp.ones(2)[x[0]], "integer": True}, r"astype\(int\)"),
        ({"lower": {"a": 0}, "upper": 1, "integer": {"b": True}}, "structure of `lower`"),
        ({"lower": np.float32(1e9), "upper": 1e9 + 1}, "float32 is too coarse"),
        ({"lower": np.float32(1e7), "upper": 1e8, "integer": True}, "too large for an integer"),
        ({"objective": assign}, r"x.at\[i\].set"),
        ({"objective": lambda x: x[2]}, "index 2 of an axis of length 2"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Solver(Problem(**{"objective": total, "lower": [0, 0], "upper": [1, 1]} | arguments))


def test_none_is_no_bound():
    problem = Problem(total, {"a": [0, None], "b": None}, {"a": None, "b": 10**30})
    assert_array_equal(search_box(problem), [[0, -np.inf, -np.inf], [np.inf, np.inf, 1e30]])


@pytest.mark.parametrize(
    ("lower", "upper", "integer", "message"),
    [
        (0, None, False, "GDE needs a box"),
        (-1.7e308, 1.7e308, False, "GDE needs a box"),
        (0, 1e20, True, "too large for an integer"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*cannot search every integer")
def test_a_papers_algorithm_needs_a_box(lower, upper, integer, message):
    problem = Problem(total, {"a": 0, "b": lower}, {"a": 1, "b": upper}, integer=integer)
    with pytest.raises(ValueError, match=rf"x\['b'\].*{message}"):
        Solver(problem, GDE())


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.filterwarnings("ignore:.*cannot search every integer")
def test_generic_points_are_moderate_in_a_huge_range(integer, dtype):
    lower, upper = [None, 3, None, -3e38, -1e20], [None, None, -5, 3e38, 1e20]
    problem = Problem(total, lower, upper, integer=integer)
    points = generic_points(*search_box(problem), problem.layout, 8)
    assert np.all((problem.lower <= points) & (points <= problem.upper) & (abs(points) <= 10))
    assert len(np.unique(points, axis=0)) > 1


def test_a_model_must_return_three_things():
    with pytest.raises(TypeError, match=r"must return \(f, g, h\)"):
        Solver(Problem.from_model(lambda x: (x, x), 0, 1))


def test_python_ints_in_args_may_be_sizes_and_switches():
    def objective(x, count, negate, weight):
        return (-weight if negate else weight) * x[:count].sum()

    for count, negate, expected in [(2, False, 1.0), (3, True, -1.5)]:
        problem = Problem(objective, np.zeros(4), 1, args=(count, negate, 0.5))
        assert Plan(problem).search().model.values(jnp.ones(4))[0] == expected


def test_a_dict_may_name_only_its_whole_variables():
    problem = Problem(total, 0, {"a": [1, 1], "b": 1, "c": 1}, integer={"b": True})
    assert problem.layout.integer.tolist() == [False, False, True, False]
