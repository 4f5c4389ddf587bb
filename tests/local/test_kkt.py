"""The sparse KKT system against dense algebra, with the loops for XLA and for the generator."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jcde.backend.native.calls import natively
from jcde.local.kkt import System
from jcde.model.sparsity.elimination import planned
from jcde.model.sparsity.structure import Entries, Sparsity

VARIABLES, ROWS = 40, 15


def solved(sparsity, system, right):
    factors, is_convex = system.factorised(sparsity)
    return system.solved(sparsity, factors, right, 1e-12)[0], is_convex


@pytest.mark.parametrize("generated", [False, True], ids=["XLA", "generated"])
def test_solutions_and_inertia(generated, dtype):
    rng = np.random.default_rng(0)
    in_hessian = np.tril(rng.random((VARIABLES, VARIABLES)) < 0.05, -1)
    in_jacobian = (rng.random((ROWS, VARIABLES)) < 0.1) | np.eye(ROWS, VARIABLES, dtype=bool)
    in_jacobian[-1] = True
    places = np.nonzero(np.vstack([in_hessian, in_jacobian]))
    first, second = (
        Entries(*np.array(np.nonzero(mask), np.uint32), None) for mask in (in_jacobian, in_hessian)
    )
    plan = planned(VARIABLES + ROWS, *places, np.inf)
    sparsity = Sparsity(None, np.zeros(VARIABLES), None, first, second, plan)
    solve = jax.jit(
        lambda *arguments: natively(solved, *arguments) if generated else solved(*arguments)
    )
    units, verdicts = np.repeat([1, -1], [VARIABLES, ROWS]).astype(dtype), set()
    for size in (0.01, 0.1, 3, 10):
        entries = np.where(places[0] < VARIABLES, size / 10, 1) * rng.normal(size=len(places[0]))
        # As in a control problem, the variables that the constraints fix have no curvature.
        diagonal = np.repeat([0.0, 1, 0], [ROWS // 2, VARIABLES - ROWS // 2, ROWS])
        matrix = np.diag(diagonal / 2)
        matrix[places] = entries
        matrix, right = matrix + matrix.T, rng.normal(size=len(units)).astype(dtype)
        system = System(diagonal.astype(dtype), entries.astype(dtype), units)
        solution, is_convex = solve(sparsity, system, right)
        expected = np.linalg.solve(matrix, right)
        error = np.finfo(dtype).eps ** 0.5 * np.abs(expected).max()
        assert_allclose(solution, expected, atol=error)
        assert is_convex == ((np.linalg.eigvalsh(matrix) > 0).sum() == VARIABLES)
        verdicts.add(bool(is_convex))
    assert verdicts == {False, True}
