"""The short form of the reflection gives the bits of the general one."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jcde.operators.bounds import reflect, reflect_once


@pytest.mark.parametrize("scale", [0.5, 0.9, 0.999999])
def test_one_reflection_is_enough_for_a_scale_factor_below_1(scale, dtype):
    eps = np.finfo(dtype).eps  # the last ranges hold one, two and four numbers
    lower = np.array([-10, 0, 1e-30, -1e30, 0.1, 1, 1, 1], dtype)
    upper = np.array([10, 1e-20, 1e30, -1, 0.3, 1, 1 + eps, 1 + 3 * eps], dtype)
    shares = np.random.default_rng(0).uniform(-0.3, 1.3, (3, 5000, 8)).astype(dtype)
    a, b, c = (lower + shares * (upper - lower)).clip(lower, upper)
    mutants = a + dtype.type(scale) * (b - c)
    found = jax.jit(reflect_once)(mutants, lower, upper)
    assert_array_equal(found, jax.jit(reflect)(mutants, lower, upper))
    assert (found != mutants).any() and ((lower <= found) & (found <= upper)).all()
