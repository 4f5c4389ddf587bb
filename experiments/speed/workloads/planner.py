"""A path planner: five waypoints around a disc."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jcde

ENDS = np.array([[0.0, 0], [3, 0]])
DISC = np.array([1.5, 0.25, 0.6])  # x, y and the radius


def model(waypoints: Array, disc: Array) -> tuple[Array, Array, None]:
    path = jnp.vstack([ENDS[0], waypoints, ENDS[1]])
    overlaps = disc[2] ** 2 - jnp.square(waypoints - disc[:2]).sum(1)
    return jnp.square(path[1:] - path[:-1]).sum(), overlaps, None


def problem(disc: Any) -> jcde.Problem:
    return jcde.Problem.from_model(model, [[0.0, -2]] * 5, [[3.0, 2]] * 5, args=(disc,))
