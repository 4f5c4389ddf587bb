"""Telling a model that has stopped working from one that fails where the search now looks.

After many failures in a row, the best point is called again. The more often the model has failed
before, the more calls there it takes to say that it no longer works.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_FIRST_STREAK = 12  # fewer than the trials of one line search
_DOUBT = 1e-4  # the chance that a model which fails at random is taken to have stopped
_MOST_TESTS = 50


class Liveness(NamedTuple):
    """The calls in a row that have failed, and the tests that the model has passed."""

    streak: Array
    passed: Array

    def tests_due(self, calls: Array, failures: Array) -> Array:
        """The most calls to make at the best point now, until one succeeds."""
        earlier = (failures - self.streak + 1).astype(np.float32)
        share = earlier / (calls - self.streak + 2).astype(np.float32)
        needed = jnp.ceil(np.log(_DOUBT).item() / jnp.log(share)).clip(1, _MOST_TESTS)
        is_due = self.streak >> self.passed >= _FIRST_STREAK
        return jnp.where(is_due, needed, 0).astype(np.int32)

    def after(self, made: Array, failed: Array, has_passed: Array) -> "Liveness":
        """With the calls that were made for the rows of a batch, after any test."""
        places = np.arange(len(made), dtype=np.int32)
        last = jnp.where(made & ~failed, places, -1).max()
        earlier = jnp.where((last < 0) & ~has_passed, self.streak, 0)
        streak = earlier + jnp.sum(made & (places > last), dtype=np.int32)
        return Liveness(streak, self.passed + has_passed.astype(np.int32))
