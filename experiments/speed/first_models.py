"""The models whose first answer is timed."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jcde

BOX = np.array([[-2.0, 2.0], [-2.0, 2.0]])


def disc(x: Any) -> Any:
    return x @ x - 1


def on_the_disc(objective: Callable, black_box: bool = False) -> jcde.Problem:
    return jcde.Problem(objective, *BOX.T, inequalities=disc, black_box=black_box)


def hills(radius: Any, tilt: float = 1.0, wave: Callable = jnp.sin) -> jcde.Problem:
    """The README's example, which has several basins."""
    return jcde.Problem(
        lambda x, radius: jnp.sum(x**2 / 8 + wave(3 * x)) - tilt * x[0],
        [-3, -3],
        [3, 3],
        inequalities=lambda x, radius: x @ x - radius**2,
        args=radius,
    )


def floor_layout() -> jcde.Problem:
    """Three rectangles of given areas within the least perimeter: MINLPLib's flay03m.

    For each pair, one of four binary variables says on which side of the other the first lies.
    """
    areas, (first, second) = np.array([40.0, 50, 60]), np.triu_indices(3, 1)
    before, after = np.r_[first, second], np.r_[second, first]

    def model(x: Array) -> tuple[Array, Array, Array]:
        corners, sides, floor = x[:6].reshape(2, 3), x[6:12].reshape(2, 3), x[12:14]
        ends, is_before = corners + sides, x[14:].reshape(2, 6)
        overlaps = ends[:, before] - corners[:, after] - (29 + areas[before]) * (1 - is_before)
        g = (ends - floor[:, None]).ravel(), areas / sides[1] - sides[0], overlaps.ravel()
        return 2 * floor.sum(), jnp.concatenate(g), is_before.reshape(4, 3).sum(0) - 1

    lower = np.repeat([0.0, 1, 0], [6, 6, 14])
    upper = np.r_[[29] * 6, areas, areas, 30, 30, [1] * 12]
    return jcde.Problem.from_model(model, lower, upper, integer=np.arange(26) >= 14)
