"""SciPy's own tests, from the installed package, aimed at jcde's `differential_evolution`.

The quick ones run by default. With JCDE_ALL_SCIPY_TESTS=1, every test runs that calls this function
and no private part of SciPy.
"""

import inspect
import os
import traceback
import warnings

import pytest

from jcde.scipy import differential_evolution

with warnings.catch_warnings():
    warnings.simplefilter("ignore", pytest.PytestUnknownMarkWarning)
    from scipy.optimize.tests import test__differential_evolution as theirs


Suite = theirs.TestDifferentialEvolutionSolver

QUICK = ["test_L5", "test_L6", "test_L9", "test_x0", "test_intermediate_result"]
USUAL = [*QUICK, pytest.param("test_vectorized", marks=pytest.mark.slow)]
# That test's last line. A vectorized function has a search of its own, which makes fewer calls.
KNOWN_DIFFERENCE = "test_vectorized", "assert res1.nit == res2.nit"


def is_public(name):
    source = inspect.getsource(getattr(Suite, name))
    return "differential_evolution" in source.partition(":")[2] and "Solver" not in source


ALL = [name for name in vars(Suite) if name.startswith("test_") and is_public(name)]


@pytest.mark.parametrize("name", ALL if os.environ.get("JCDE_ALL_SCIPY_TESTS") else USUAL)
def test_scipy_s_test_passes(name, monkeypatch):
    assert name in ALL
    monkeypatch.setattr(theirs, "differential_evolution", differential_evolution)
    suite = Suite()
    suite.setup_method()
    try:
        getattr(suite, name)()
    except AssertionError as error:
        failed_line = traceback.extract_tb(error.__traceback__)[-1].line
        if (name, failed_line) != KNOWN_DIFFERENCE:
            raise
    finally:
        suite.teardown_method()
