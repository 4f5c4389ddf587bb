"""Auto stops when it has counted the optima, and goes on to evolution only for cause."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jcde import Auto, Problem, Reason, Status, solve
from jcde.algorithms.auto import findings, stopping


def wells(count, **options):
    """So many minima, each a little lower than the one to its right."""
    xp = np if options else jnp
    return Problem(
        lambda x, k: xp.cos(2 * np.pi * k * x) + x / 100, 0.0, 1.0, args=float(count), **options
    )


@pytest.mark.parametrize(("count", "starts"), [(1, 16), (2, 27), (4, 49)])
def test_the_solves_grow_with_the_optima_by_boender_and_rinnooy_kan(count, starts):
    result = solve(wells(count, black_box=True))  # which gets no search for small basins
    assert result.status == Status.CONVERGED and result.stats["rounds"] == 0
    assert starts <= result.stats["local_solves"] <= starts + 3  # and the check's
    assert_allclose(result.x, 0.5 / count, atol=1e-3)


def test_too_many_optima_are_left_to_evolution():
    result = solve(wells(60))
    assert result.status == Status.CONVERGED and result.stats["rounds"] > 0
    assert_allclose(result.x, 0.5 / 60, atol=1e-4)


@pytest.mark.exhaustive
def test_effort_moves_the_threshold():
    quick, normal, thorough = (
        solve(wells(2), 0, Auto(effort=effort)) for effort in ("quick", "normal", "thorough")
    )
    assert 2 * quick.nfev < normal.nfev + 64 < thorough.nfev / 3
    assert thorough.stats["rounds"] == 1
    assert_allclose([quick.x, normal.x, thorough.x], 0.25, atol=1e-3)


@pytest.mark.parametrize("black_box", [False, True])
@pytest.mark.parametrize("joint", [False, True])
def test_with_no_objective_the_first_feasible_point_ends_the_search(joint, black_box):
    def disc(x):
        return x @ x - 1e-4

    box, options = ([-3, -3], 2), {"black_box": black_box}
    problem = Problem(None, *box, inequalities=disc, **options)
    if joint:
        problem = Problem.from_model(lambda x: (None, disc(x), None), *box, **options)
    result = solve(problem)
    assert result.success and result.status == Status.CONVERGED
    assert result.nfev < 200 and result.nfev - result.stats["nfev_at_best"] < 3


@pytest.mark.parametrize("reach", [3, 2000, 1e7])
def test_loose_bounds_do_not_merge_distinct_optima(reach):
    tilted = Problem(lambda x: jnp.sum((x**2 - 1) ** 2 + 0.3 * x), [-reach] * 6, reach)
    result = solve(tilted, runs=5)
    assert_allclose(result.x, np.roots([4, 0, -4, 0.3]).min(), rtol=1e-6)


@pytest.mark.slow
def test_a_cheap_model_is_searched_for_a_small_best_basin(optimised):
    def lennard_jones(atoms):
        first, second = np.triu_indices(len(atoms), 1)
        attraction = jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(attraction * (attraction - 1))

    # The octahedron. About 19 starts of 20 end in the other cluster, at -12.303.
    result = solve(Problem(lennard_jones, np.full((6, 3), -2.0), 2), runs=5)
    assert_allclose(result.fun, -12.712062, atol=1e-6)


def test_the_message_names_the_rule():
    for count, reason in [(1, Reason.SOLVES_AGREE), (60, Reason.ROUNDS_STALL)]:
        result = solve(wells(count))
        assert result.reason == reason and reason.message in result.message


def test_a_short_budget_is_not_blamed_on_the_constraints():
    ring = Problem(jnp.sum, [-9, -9], 9, equalities=lambda x: x @ x - 1)
    result = solve(ring, max_evals=3)
    assert result.status == Status.INFEASIBLE and "budget ran out" in result.message
    assert "Check that" not in result.message


@pytest.mark.parametrize(("distinct", "starts"), [(0, 16), (1, 16), (2, 27), (4, 49)])
def test_the_count_for_basins_keeps_the_unseen_share(distinct, starts):
    assert stopping.solves_for_basins(16, jnp.int32(distinct)) == starts


def test_an_optimum_with_one_hit_asks_for_more_solves():
    def solves(variables, hits):
        return stopping.solves_for_small_basins(16, variables, jnp.array(hits), jnp.int32(27))

    assert solves(1, [20, 7]) == 2 * 27 < solves(10, [20, 7]) < solves(10, [26, 1])
    assert solves(100, [20, 7]) == solves(1000, [20, 7])


def test_a_fit_needs_its_best_optimum_to_repeat():
    def stops(starts, hits):
        return stopping.best_fit_repeats(16, starts, jnp.array([1.0, 2.0]), jnp.array(hits))

    assert stops(16, [4, 12]) and not stops(15, [4, 11]) and not stops(40, [3, 37])


@pytest.mark.parametrize(
    ("advanced", "ends_round", "repeats_best", "stalls"),
    [(1, 1, 0, 0), (0, 0, 1, 3), (0, 1, 0, 4), (0, 1, 1, 5)],
)
def test_a_round_that_repeats_the_best_counts_double(advanced, ends_round, repeats_best, stalls):
    flags = map(jnp.bool, (advanced, ends_round, repeats_best))
    assert findings.stall_count(jnp.int32(3), *flags) == stalls


def test_the_user_s_start_gets_a_solve_however_poor_it_looks():
    calls, worst = [], np.array([9.9, 9.9])

    def bowl(x):
        calls.append(x.copy())
        return x @ x

    solve(Problem(bowl, [-10, -10], 10, black_box=True), x0=worst)
    # The first call beside an earlier one is a probe of the first solve's finite differences.
    gaps = np.abs(np.array(calls)[:, None] - np.array(calls)).max(-1)
    is_probe = np.tril((gaps > 0) & (gaps < 1e-4)).any(1)
    assert_allclose(calls[is_probe.argmax()], worst, atol=1e-4)
