"""No search holds a thread while it waits, and each runs on the CPU that the user has chosen."""

import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jcde


def run(script, **environment):
    preamble = 'import jax, jcde, numpy as np\njax.config.update("jax_enable_x64", True)\n'
    environment = os.environ | environment
    subprocess.run(
        [sys.executable, "-c", preamble + script], check=True, timeout=300, env=environment
    )


@pytest.mark.slow
@pytest.mark.smoke
@pytest.mark.parametrize("algorithm", [jcde.Auto(), jcde.GDE(updating="sequential")])
def test_many_unfinished_searches_are_told_in_turn(algorithm):
    centres = np.linspace(-1, 1, 12)
    searches = [jcde.AskTell([-2.0], [2.0], 0, algorithm, max_evals=150) for _ in centres]
    while not all(search.done for search in searches):
        for centre, search in zip(centres, searches, strict=True):
            if not search.done:
                search.tell([(x[0] - centre) ** 2 for x in search.ask()])
        assert {thread.name for thread in threading.enumerate() if "jcde" in thread.name} <= {
            "jcde compiler"
        }
    assert_allclose([search.result().x[0] for search in searches], centres, atol=0.1)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="affinity")
def test_on_one_core_a_black_box_may_call_solve():
    run("""
import os
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

def inner(p):
    problem = jcde.Problem(lambda x: (x[0] - p[0]) ** 2 + p[0] ** 2, [-1.0], 1, black_box=True)
    return float(jcde.solve(problem, max_evals=20).fun)

waiting = [jcde.AskTell([-1.0], [1.0]) for _ in range(3)]
for search in waiting:
    search.tell([1.0])
    assert search.ask()
assert jcde.solve(jcde.Problem(inner, [-1.0], 1, black_box=True), max_evals=20).fun < 1e-8
""")


@pytest.mark.exhaustive
def test_a_search_runs_on_the_default_cpu_with_the_same_programs_for_each_problem():
    script = """
from jcde.backend import executables
device = jax.devices()[1]
with jax.default_device(device):
    result = jcde.solve(jcde.Problem(lambda x: (x - 0.5) @ (x - 0.5), [-1, -1], 1))
    before = len(executables._kept._items)
    jcde.solve(jcde.Problem(lambda x: x.sum(), [-1, -1, -1], 1))
    assert len(executables._kept._items) == before + 2  # its start and its steps
    search = jcde.AskTell([-1.0], [1.0], max_evals=30)
while not search.done:
    search.tell([x[0] ** 2 for x in search.ask()])
assert result.fun < 1e-12 and result.x.devices() == search.result().x.devices() == {device}
assert all(repr(device) in key[-1] for key in executables._kept._items)
"""
    run(script, JAX_NUM_CPU_DEVICES="2")


@pytest.mark.exhaustive
def test_a_long_sequential_step_has_the_same_bits_under_both_drivers():
    """Under `jit` a black box is called out to; outside, a loop in Python calls it."""
    problem = jcde.Problem(lambda x: np.sum(np.asarray(x) ** 2), [-1, -1], 1, black_box=True)
    algorithm = jcde.GDE(population_size=1100, updating="sequential")
    plain = jcde.solve(problem, 0, algorithm, max_evals=2400)
    called_out = jax.jit(lambda key: jcde.solve(problem, key, algorithm, max_evals=2400))(0)
    assert plain.nfev == called_out.nfev == 2400
    assert (plain.history.x == called_out.history.x).all()
