"""JAX's insides are a speed-up: Auto is one kernel with them, and still works without each."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import jcde
from jcde.backend import private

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


@pytest.mark.smoke
@pytest.mark.usefixtures("optimised")
def test_xla_really_runs_a_paper_s_loop_as_one_kernel(tmp_path):
    """The mark stays in a program's text even if XLA ignores it, so count what XLA dispatches."""
    problem = jcde.Problem(np.sum, [-2, -2], 2, inequalities=lambda x: x @ x - 1)
    solved = jax.jit(lambda key: jcde.solve(problem, key, jcde.GDE(), max_evals=30_000).nit)
    generations = int(solved(0))
    with jax.profiler.trace(tmp_path):
        solved(1).block_until_ready()
    profile = jax.profiler.ProfileData.from_file(str(next(tmp_path.rglob("*.xplane.pb"))))
    events = [event for plane in profile.planes for line in plane.lines for event in line.events]
    operations = [event for event in events if "hlo_op" in dict(event.stats)]
    assert 0 < len(operations) < generations
