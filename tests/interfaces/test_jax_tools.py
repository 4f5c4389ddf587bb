"""JAX's switches for debugging, its meshes, and mistakes that would otherwise hang or puzzle."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jcde import GDE, SQP, Auto, Problem, solve


def bowl():
    return Problem(lambda x: jnp.sum((x - 1) ** 2), [-5, -5], 5, inequalities=lambda x: x[0])


@pytest.mark.parametrize("algorithm", [Auto(), SQP(), GDE()])
@pytest.mark.parametrize("switch", [jax.debug_nans, jax.debug_infs, jax.disable_jit])
def test_a_sound_model_is_solved_under_a_debugging_switch(switch, algorithm):
    with switch(True):
        assert_allclose(solve(bowl(), 0, algorithm).x, [0, 1], atol=1e-5)


def test_debug_nans_names_the_model_s_own_operation_and_the_point():
    problem = Problem(lambda x: jnp.sum(x - jnp.sqrt(x)), [-1, -1], 1)
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="sqrt") as caught:
        solve(problem)
    assert "x = " in caught.value.__notes__[-1]


def test_pandas_in_args_is_told_what_to_do():
    problem = Problem(lambda x, y: jnp.sum(jnp.subtract(x, y) ** 2), 0, 1, args=(pd.Series([0.5]),))
    with pytest.raises(TypeError, match=r"to_numpy\(\)"):
        solve(problem)


MESHES = """
import jax, jax.numpy as jnp, numpy as np, jcde
from jax.sharding import Mesh, NamedSharding, PartitionSpec
values = jnp.array([-1.0, 0.25, 1, 3])

def clipped(goal):
    problem = jcde.Problem(lambda x, goal: (x - goal) ** 2, 0, 2, args=(goal,))
    return jcde.solve(problem, 0, jcde.SQP(), x0=1.5).x

for axis in ("left", "right"):
    mesh, split = Mesh(np.array(jax.devices()), (axis,)), PartitionSpec(axis)
    spread = jax.jit(jax.shard_map(jax.vmap(clipped), mesh=mesh, in_specs=split, out_specs=split))
    assert np.allclose(spread(values), [0, 0.25, 1, 2], atol=1e-5)

data = jax.device_put(values, NamedSharding(jax.make_mesh((2,), ("i",)), PartitionSpec("i")))
fit = jcde.solve(jcde.Problem.least_squares(lambda x, data: x - data, -5, 5, args=(data,)))
assert abs(fit.x - np.mean(values)) < 1e-5
"""

FORK = """
import os, signal, jax.numpy as jnp, jcde
jnp.ones(2).block_until_ready()
if os.fork() == 0:
    signal.alarm(60)
    try:
        jcde.solve(jcde.Problem(lambda x: x**2, -1, 1))
    except RuntimeError as error:
        os._exit("spawn" not in str(error))
    os._exit(2)
assert os.wait()[1] == 0
"""


def run(script, **variables):
    ran = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | variables, capture_output=True, text=True
    )
    assert ran.returncode == 0, ran.stderr


@pytest.mark.slow
def test_a_second_mesh_and_sharded_data():
    run(MESHES, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_forked_child_is_refused_with_advice():
    run(FORK)
