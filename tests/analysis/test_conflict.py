"""`conflict` against linear programs, which can tell exactly what holds together."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jcde

# Four feeds whose shares sum to 1. The rich ones are capped, so the protein cannot be reached.
ROWS = {
    "fibre": ([0.02, 0.06, 0.01, 0.11], 0.09),
    "protein": ([-0.09, -0.46, -0.62, -0.15], -0.4),
    "energy": ([-3350, -2400, -2900, -1300], -1500),
    "soy_cap": ([0, 1, 0, 0], 0.35),
    "fish_cap": ([0, 0, 1, 0], 0.06),
}


def blend(units, xp=jnp, seen=None, **options):
    def limits(x):
        if seen is not None:
            seen.append(x.copy())
        return {name: units.get(name, 1) * (xp.array(a) @ x - b) for name, (a, b) in ROWS.items()}

    def total(x):
        return {"total": x.sum() - 1}

    return jcde.Problem(
        lambda x: x[0], [0] * 4, 1, inequalities=limits, equalities=total, **options
    )


def can_hold(members):
    bounds = [[None, None] for _ in range(4)]
    for text in members:
        if match := re.fullmatch(r"x\[(\d)\] ([<>])= (.*)", text):
            bounds[int(match[1])][match[2] == "<"] = float(match[3])
    a, b = zip(([0] * 4, 0), *(ROWS[name] for name in members if name in ROWS), strict=True)
    total = {"A_eq": [[1] * 4], "b_eq": [1]} if "total" in members else {}
    return linprog([0] * 4, a, b, bounds=bounds, **total).success


def assert_irreducible(found):
    members = {*found.constraints, *found.bounds}
    assert not can_hold(members) and all(can_hold(members - {one}) for one in members)


def test_the_conflict_is_irreducible_in_any_units():
    found = jcde.conflict(blend({}))
    assert_irreducible(found)
    assert found and "protein" in found.constraints and "protein" in str(found)
    assert jcde.conflict(blend({"protein": 1e5, "soy_cap": 1e-6})) == found


@pytest.mark.exhaustive
def test_a_black_box_is_called_only_within_its_bounds():
    seen = []
    assert_irreducible(
        jcde.conflict(blend({"protein": 100}, np, seen, black_box=True), max_evals=150)
    )
    assert np.min(seen) >= 0 and np.max(seen) <= 1


@pytest.mark.exhaustive
def test_curved_constraints_that_clash_whatever_the_bounds(dtype):
    def discs(x):
        centres = {"left": -2, "wide": 0, "right": 2}
        return {k: (x[0] - c) ** 2 + x[1] ** 2 - (9 if c == 0 else 1) for k, c in centres.items()}

    found = jcde.conflict(jcde.Problem(None, [-5, -5], 5, inequalities=discs))
    assert (found.constraints, found.bounds) == (("left", "right"), ())


@pytest.mark.exhaustive
@pytest.mark.parametrize("black_box", [False, True])
def test_every_kind_of_variable(black_box):
    variables = {
        "count": jcde.Integer(1, 4),
        "size": jcde.Choice([0.5, 2.0]),
        "rate": jcde.Real(1e-9, 1e-3, log=True),
    }

    def needs(x):
        return {"slow": x["rate"] - 1e-6, "capacity": 9 - x["count"] * x["size"]}

    found = jcde.conflict(
        jcde.Problem(None, variables=variables, inequalities=needs, black_box=black_box)
    )
    assert (found.constraints, found.bounds) == (("capacity",), ("x['count'] <= 4",))


def test_a_feasible_problem_has_no_conflict():
    found = jcde.conflict(blend({"protein": 0}))
    assert not found and not found.constraints and "no conflict" in str(found)
    assert found.x.sum() == pytest.approx(1, abs=1e-6) and found.x[1] <= 0.35


def test_the_message_of_an_infeasible_result_points_to_it():
    assert "jcde.conflict" in jcde.Status.INFEASIBLE.message


def test_bad_input():
    with pytest.raises(TypeError, match="`problem` must be"):
        jcde.conflict(None)
    with pytest.raises(ValueError, match="`max_evals`"):
        jcde.conflict(blend({}), max_evals=0)


def test_a_simulator_s_objective_and_its_derivatives_play_no_part():
    def never(x):
        pytest.fail("it was called")

    needs = {"low": lambda x: x[0] - 1, "idle": lambda x: x[1] - 5, "high": lambda x: 2 - x[0]}
    statement = {"inequalities": needs, "black_box": True, "keep_feasible": True}
    found = jcde.conflict(jcde.Problem(never, [0, 0], 3, derivatives=never, **statement))
    assert (found.constraints, found.bounds) == (("low", "high"), ())
    with pytest.raises(ValueError, match="noisy=True"):
        jcde.conflict(jcde.Problem(never, [0, 0], 3, noisy=True, **statement))
