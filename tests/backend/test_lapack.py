"""Runs side by side must not all wait for XLA's threads, which would never end."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jcde.backend.lapack import waits_for_threads

SCRIPT = """
import jax.numpy as jnp, numpy as np, jcde

def least(shift, runs=None):
    def energy(x):
        return jnp.linalg.cholesky(jnp.eye(80) * (1 + (x - shift) ** 2)).trace()

    return jcde.solve(jcde.Problem(energy, -1, 1), 0, jcde.GDE(), max_evals=600, runs=runs).x

for found in (least(0.5, runs=4), jcde.batched(least)(np.full(4, 0.5))):
    np.testing.assert_allclose(found, 0.5, atol=0.02)
"""


@pytest.mark.parametrize(
    ("function", "shape", "waits"),
    [
        (jnp.linalg.cholesky, (32, 66, 66), True),
        (jnp.linalg.cholesky, (1, 200, 200), False),
        (jnp.linalg.inv, (32, 8, 8), False),
        (jnp.linalg.inv, (32, 32, 8, 8), True),
        (jnp.linalg.eigvalsh, (32, 8, 8), True),
        (jnp.square, (32, 66, 66), False),
    ],
)
def test_only_large_batches_wait(function, shape, waits):
    assert waits_for_threads(jax.jit(function).lower(np.zeros(shape)).compile()) == waits


@pytest.mark.exhaustive
def test_runs_and_instances_with_large_matrices_end():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True, timeout=300)
