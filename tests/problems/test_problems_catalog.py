"""Names, dimensions, instances and protocols."""

from typing import Any

import jax
import numpy as np
import pytest

import jcde
from jcde import problems
from jcde.model.traced import TracedModel
from jcde.problems.cec2017 import c05


def test_names() -> None:
    counts = {suite: len(problems.names(suite.upper())) for suite in problems.SUITES}
    assert counts == {"cec2006": 24, "cec2010": 18, "cec2017": 28, "cec2020": 57, "engineering": 7}
    assert problems.names() == [n for suite in problems.SUITES.values() for n in suite.problems]
    assert problems.names("cec2017") == [f"cec2017/C{k:02}" for k in range(1, 29)]
    with pytest.raises(ValueError, match="nearest is 'engineering'"):
        problems.names("enginering")


def test_get_in_any_letter_case() -> None:
    problem = problems.get("CEC2006/G07", dim=10)
    assert isinstance(problem, jcde.Problem)
    assert (problem.name, problem.dim, problem.instance) == ("cec2006/g07", 10, None)
    problem = problems.get("cec2010/c14", instance=3)
    assert (problem.name, problem.dim, problem.instance) == ("cec2010/C14 (instance 3)", 10, 3)
    assert np.all(problem.equality_tol == 1e-4)


@pytest.mark.parametrize(
    ("name", "options", "error", "message"),
    [
        ("cec2006/g7", {}, ValueError, "nearest is 'cec2006/g07'"),
        ("g17", {}, ValueError, "nearest is 'cec2006/g17'"),
        ("cec2017/c5", {}, ValueError, "nearest is 'cec2017/C05'"),
        ("rc5", {}, ValueError, "nearest is 'cec2020/RC05'"),
        ("cec2020/RC35", {"instance": 0}, ValueError, "no data to generate"),
        ("Welded beam", {}, ValueError, "nearest is 'engineering/welded_beam'"),
        ("", {}, ValueError, "suites are cec2006"),
        (7, {}, TypeError, "must be a string"),
        ("cec2006/g07", {"dim": 30}, ValueError, "always has 10 variables, got dim=30"),
        ("cec2006/g07", {"instance": 0}, ValueError, "no data to generate"),
        ("cec2010/C01", {"dim": 50}, ValueError, r"\(10, 30\).*instance="),
        ("cec2010/C06", {"dim": 10**7}, ValueError, "from 2 to 1000"),
        ("cec2010/C06", {"dim": 10**7, "instance": 0}, ValueError, "from 2 to 1000"),
        ("cec2010/C06", {"dim": 0, "instance": 0}, ValueError, "from 2 to 1000"),
        ("cec2010/C06", {"dim": 10.5}, TypeError, "dim must be an integer"),
        ("cec2010/C06", {"instance": True}, TypeError, "instance must be an integer"),
        ("cec2010/C06", {"instance": -1}, ValueError, "instance must be 0 or more"),
    ],
)
def test_mistakes(name: Any, options: dict[str, Any], error: type[Exception], message: str) -> None:
    with pytest.raises(error, match=message):
        problems.get(name, **options)


def test_protocols() -> None:
    budgets = {name: suite.budget(30) for name, suite in problems.SUITES.items()}
    assert budgets == {
        "cec2006": 500_000,
        "cec2010": 600_000,
        "cec2017": 600_000,
        "cec2020": 200_000,
        "engineering": 100_000,
    }
    suite = problems.SUITES["cec2006"]
    assert [share * suite.budget(2) for share in suite.checkpoints] == [5_000, 50_000, 500_000]
    budgets = [problems.SUITES["cec2020"].budget(dim) for dim in (10, 11, 31, 50, 51, 150, 151)]
    assert budgets == [100_000, 200_000, 400_000, 400_000, 800_000, 800_000, 1_000_000]


@pytest.mark.parametrize(
    ("name", "instance"), [("cec2017/C21", 1), ("engineering/gear_train", None)]
)
def test_the_same_problem_compiles_once(name: str, instance: int | None) -> None:
    traces = []

    @jax.jit
    def corner(problem: problems.Benchmark) -> jax.Array:
        traces.append((problem.best_known, problem.instance))
        return problem.evaluate(problem.lower)[0]

    first, second = (problems.get(name, instance=instance) for _ in range(2))
    assert corner(first) == corner(second)
    assert traces == [(first.best_known, instance)]


def test_instances_differ_and_keep_their_numbers() -> None:
    first, second = (problems.get("cec2010/C15", 7, k).args for k in (0, 1))
    assert not any(np.allclose(a, b) for a, b in zip(first, second, strict=True))
    np.testing.assert_array_equal(problems.get("cec2010/C14", 7, 0).args[0], first[0])
    # Saved results name an instance by its number alone, so its data must never change.
    np.testing.assert_allclose(
        [first[0][0], first[1][0, 0]], [-25.812698941083532, 1.8492691278152942], rtol=1e-12
    )


@pytest.mark.parametrize(
    ("name", "low", "high", "conditions"),
    [("cec2010/C06", -10, 10, [1]), ("cec2010/C15", -50, 0, [100]), ("cec2017/C05", -5, 5, [3, 5])],
)
def test_generated_data(name: str, low: float, high: float, conditions: list[float]) -> None:
    shift, *matrices = map(np.asarray, problems.get(name, 77, instance=5).args)
    assert low <= shift.min() < shift.max() <= high
    assert np.ptp(shift) > 0.8 * (high - low)
    for matrix, condition in zip(matrices, conditions, strict=True):
        singular = np.linalg.svd(matrix, compute_uv=False)
        np.testing.assert_allclose(singular[[0, -1]], [condition, 1])


def test_best_known_is_dropped_where_it_is_not_attained() -> None:
    found = [problems.get("cec2017/C22", dim, 0).best_known for dim in (4, 5, 100, 101)]
    assert found == [None, 0, 0, None]

    evaluate = jax.jit(lambda shift, *m: c05(shift + 1, shift, *m)[1])
    instances = [problems.get("cec2017/C05", 2, k) for k in range(40)]
    feasible = [bool(np.max(evaluate(*problem.args)) <= 0) for problem in instances]
    assert [problem.best_known == 0 for problem in instances] == feasible
    assert set(feasible) == {True, False}


def test_a_benchmark_is_traced_once_for_each_precision_and_its_copy_every_time():
    def trace(problem):
        return TracedModel.of(problem).signature

    benchmark = problems.get("cec2006/g06")
    copy = jcde.Problem.from_model(lambda x: benchmark.functions(x), benchmark.lower, 100)
    assert trace(benchmark) is trace(problems.get("cec2006/g06"))
    assert trace(copy) == trace(benchmark) and trace(copy) is not trace(copy)
    with jax.enable_x64(not jax.enable_x64.value):
        other = trace(benchmark)
    assert other is not trace(benchmark)
