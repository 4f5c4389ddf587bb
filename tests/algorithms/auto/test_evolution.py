"""The first ε of a round."""

import jax.numpy as jnp
import numpy as np
import pytest

from jcde.algorithms.auto.evolution import _first_level

SPREAD, ALIKE = [1, 2, 3, 5, 9], [2, 2.5, 3, 3.5, 4]


@pytest.mark.parametrize(
    ("violations", "final", "level"),
    [(SPREAD, False, 6), (ALIKE, False, 6), (SPREAD, True, 3), (ALIKE, True, 6)],
)
def test_only_a_final_round_with_telling_violations_starts_at_the_median(violations, final, level):
    with_a_failure = jnp.array([*violations, np.inf])
    assert _first_level(with_a_failure, jnp.int32(5), jnp.bool(final)) == level
