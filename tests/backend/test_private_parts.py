"""JAX's insides are a speed-up: Auto is one kernel with them, and still works without each."""

import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jcde
from jcde.backend import fusion, private

SCRIPT = """
import importlib, sys
import jax, numpy as np

for name, module in (pair.split(":") for pair in sys.argv[1:]):
    real = importlib.import_module(module)
    # JAX itself keeps the module that it has imported, while a new import finds one without it.
    sys.modules[module] = type(real)(module)
    vars(sys.modules[module]).update({k: v for k, v in vars(real).items() if k != name})
import jcde
from jcde.backend import private

assert all(private.part(pair.split(":")[0]) is None for pair in sys.argv[1:])
jax.config.update("jax_enable_x64", True)
disc = {"inequalities": lambda x: x @ x - 1}
traced = jcde.Problem(lambda x: x.sum(), [-2, -2], 2, **disc)
black_box = jcde.Problem(np.sum, [-2, -2], 2, black_box=True, **disc)
results = [jax.jit(lambda key: jcde.solve(black_box, key, jcde.GDE(), max_evals=4000))(0)]
results.append(jcde.solve(traced, 0, ALGORITHM))
assert all(abs(result.fun + 2**0.5) < 1e-3 for result in results), results
"""


def solve_without(names, algorithm, tmp_path, monkeypatch):
    monkeypatch.setenv("JCDE_CACHE", str(tmp_path))
    pairs = [f"{name}:{private.PARTS[name]}" for name in names]
    script = SCRIPT.replace("ALGORITHM", algorithm)
    subprocess.run([sys.executable, "-c", script, *pairs], check=True, timeout=600)


@pytest.mark.slow
def test_a_solve_needs_none_of_them(tmp_path, monkeypatch):
    solve_without(private.PARTS, "jcde.GDE(), max_evals=4000", tmp_path, monkeypatch)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", private.PARTS)
def test_auto_works_without_each(name, tmp_path, monkeypatch):
    solve_without([name], "jcde.Auto()", tmp_path, monkeypatch)


@pytest.mark.slow
@pytest.mark.smoke
@pytest.mark.skipif(not fusion._SUPPORTED, reason="this JAX is not known to fuse a loop")
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    "integer", [None, pytest.param([True, False], marks=pytest.mark.exhaustive)]
)
def test_auto_s_loop_is_one_kernel_as_users_compile_it(integer):
    problem = jcde.Problem(np.sum, [-2, -2], 2, inequalities=lambda x: x @ x - 1, integer=integer)
    solver = jcde.Solver(problem)
    text = jax.jit(solver.step).lower(jax.eval_shape(solver.init, 0)).compile().as_text()
    entry = text[text.index("\nENTRY") :]
    assert len(re.findall(r" call\(.*xla_cpu_small_call", entry)) == 1
    assert not re.search(r" (while|conditional|custom-call)\(", entry)


@pytest.mark.skipif(not fusion._SUPPORTED, reason="this JAX is not known to fuse a loop")
def test_many_members_with_many_constraints_are_marked_as_one_kernel_too(monkeypatch):
    problem = jcde.Problem(np.sum, np.zeros(30), 1, inequalities=lambda x: x - 0.5)
    solver = jcde.Solver(problem)
    state, fits, verdicts = jax.eval_shape(solver.init, 0), fusion._fits, []
    monkeypatch.setattr(fusion, "_fits", lambda jaxpr: verdicts.append(fits(jaxpr)) or verdicts[-1])
    jax.eval_shape(solver.step, state)
    assert verdicts[-1]  # the last is that on the whole loop
