import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcde

plot = pytest.importorskip("jcde.plot", exc_type=ImportError)

DISC = jcde.Problem(lambda x: x.sum(), [-2, -2], 2, inequalities=lambda x: x @ x - 1)


@pytest.fixture(scope="module")
def result():
    return jax.device_get(jcde.solve(DISC, 0, jcde.GDE(), max_evals=2000, runs=2))


def outlines(axes):
    """The points of every contour line at the level 0 alone."""
    lines = [c for c in axes.collections if list(getattr(c, "levels", ())) == [0]]
    return [line.get_paths()[0].vertices for line in lines]


def test_convergence_ends_at_each_run_s_answer(result):
    top, bottom = plot.convergence(result).axes
    ends = [line.get_xydata()[-1] for line in top.lines if line.get_linestyle() == "-"]
    np.testing.assert_array_equal(ends, np.column_stack([result.nfev, result.fun]))
    assert [line.get_ydata()[-1] for line in bottom.lines] == [0, 0]
    assert len(plot.convergence(result.best()).axes[1].lines) == 1


def test_an_early_answer_is_shown_arriving(result):
    late = result.history._replace(fun=np.where(result.history.nfev < 10, 0.0, -1.0))
    late = late._replace(violation=np.zeros_like(late.fun))
    top = plot.convergence(dataclasses.replace(result, history=late)).axes[0]
    assert set(top.lines[-1].get_ydata()) == {0, -1}


@pytest.mark.parametrize("value", [np.nan, np.inf, 3.0, 1e300])
def test_a_run_that_is_never_feasible_has_no_solid_line(result, value):
    values = np.full_like(result.history.fun, value)
    history = result.history._replace(fun=values, violation=values)
    figure = plot.convergence(dataclasses.replace(result, history=history))
    solid = [line for line in figure.axes[0].lines if line.get_linestyle() == "-"]
    assert len(solid) == 2 and all(np.isnan(line.get_ydata()).all() for line in solid)
    assert plot.render(figure, "svg").startswith(b"<?xml")


def test_the_landscape_has_the_circle_and_the_answers(result):
    axes = plot.landscape(DISC, result, resolution=80).axes[0]
    (circle,) = outlines(axes)
    np.testing.assert_allclose(np.hypot(*circle.T), 1, atol=1e-3)
    np.testing.assert_array_equal(axes.collections[-1].get_offsets(), result.x)


@pytest.mark.parametrize("black_box", [False, True])
def test_named_variables_and_an_equality(black_box, dtype):
    problem = jcde.Problem(
        lambda x: x["$a"] ** 2,
        {"$a": 0.0, "b$": -1.0},
        {"$a": 1.0, "b$": 3.0},
        equalities=lambda x: x["b$"] - 2 * x["$a"],
        black_box=black_box,
    )
    axes = plot.landscape(problem, resolution=8).axes[0]
    (line,) = outlines(axes)
    np.testing.assert_allclose(line[:, 1], 2 * line[:, 0], atol=1e-5)
    assert (axes.get_xlabel(), axes.get_ylim()) == ("x['$a']", (-1, 3))


@pytest.mark.parametrize("objective", [None, lambda x: jnp.log(x[0]), lambda x: x[0] * np.nan])
def test_flat_and_undefined_objectives_are_drawn(objective):
    problem = jcde.Problem(objective, [-1, -1], 1, inequalities=lambda x: jnp.sqrt(x[1]) - 0.5)
    figure = plot.landscape(problem, resolution=20)
    assert [text.get_text() for text in figure.axes[0].get_legend().texts] == ["infeasible"]
    assert plot.render(figure, "pdf").startswith(b"%PDF")


@pytest.mark.parametrize("lower", [[0, 0, 0], [0, 1], [0]])
def test_a_landscape_needs_two_free_variables(lower):
    with pytest.raises(ValueError, match="needs 2 variables, both free"):
        plot.landscape(jcde.Problem(jnp.sum, lower, 1))


def test_a_pdf_is_repeatable_and_has_no_type_3_font(result):
    first, second = (plot.render(plot.convergence(result), "pdf") for _ in range(2))
    assert first == second and b"/Type3" not in first


def test_a_log_axis_and_a_choice():
    variables = {"k": jcde.Real(1e-3, 10, log=True), "m": jcde.Choice({"$a": 1, "b": 2})}
    problem = jcde.Problem(
        lambda x: x["k"] * x["m"],
        variables=variables,
        inequalities=lambda x: x["k"] - 0.1,
        maximize=True,
    )
    axes, bar = plot.landscape(problem, resolution=200).axes
    assert (axes.get_xscale(), axes.get_xlim()) == ("log", (1e-3, 10))
    assert [text.get_text() for text in axes.get_yticklabels()] == ["$a", "b"]
    np.testing.assert_allclose(outlines(axes)[0][:, 0], 0.1, 1e-3)
    np.testing.assert_allclose(bar.get_ylim(), (1e-3, 20))


def test_an_infinite_range_is_shown_around_the_answers(result):
    free = jcde.Problem(lambda x: x.sum(), [None, -1], [None, 1e20])
    axes = plot.landscape(free, result, resolution=10).axes[0]
    np.testing.assert_allclose([axes.get_xlim(), axes.get_ylim()], [[-2.7, 1.3], [-1, 1.3]], 0.1)


@pytest.mark.parametrize("rows", [0, 7])
@pytest.mark.parametrize("count", [2, 3, 5])
def test_a_front_shows_its_points_and_their_names(count, rows):
    funs = np.random.default_rng(0).random((9, count))
    funs[rows:] = np.nan
    none, names = np.zeros((9, 0)), [f"$ of {k} $" for k in range(count)]
    front = jcde.ParetoFront(np.zeros(9), funs, none, none, jcde.Status.BUDGET_SPENT, 9)
    figure = plot.front(front, labels=names)
    (axes,) = figure.axes
    assert len(axes.lines if count > 3 else axes.collections[0].get_offsets()) == rows
    picture = plot.render(figure, "svg").decode()
    assert all(name in picture for name in names)
    with pytest.raises(ValueError, match=f"each of the {count}"):
        plot.front(front, labels=["cost"])
