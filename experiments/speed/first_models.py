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


def rugged(x: Array) -> Array:
    return jnp.sum(x**2 - jnp.cos(30 * x))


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


def ten_bar_truss() -> jcde.Problem:
    """The least weight within limits on stress and deflection, in inches and kips."""
    nodes = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
    bars = [(4, 2), (2, 0), (5, 3), (3, 1), (3, 2), (1, 0), (4, 3), (5, 2), (2, 1), (3, 0)]
    stretch = np.zeros((len(bars), *nodes.shape))  # of each bar, by each node's move
    for bar, (a, b) in enumerate(bars):
        stretch[bar, a], stretch[bar, b] = nodes[a] - nodes[b], nodes[b] - nodes[a]
    lengths = np.abs(np.linalg.norm(stretch, axis=2)).max(axis=1)
    strains = stretch[:, :4].reshape(len(bars), -1) / lengths[:, None] ** 2
    loads, modulus = np.array([0, 0, 0, -100, 0, 0, 0, -100.0]), 1e4

    def model(areas: Array) -> tuple[Array, Array, None]:
        stiffness = strains.T * (modulus * areas * lengths) @ strains
        moves = jnp.linalg.solve(stiffness, loads)
        ratios = jnp.concatenate([modulus * strains @ moves / 25, moves / 2])
        return jnp.dot(0.1 * lengths, areas), jnp.abs(ratios) - 1, None

    return jcde.Problem.from_model(model, np.full(len(bars), 0.1), 35)


def reaction_fit() -> jcde.Problem:
    """The two rates of A → B → C from the amounts of B, through diffrax."""
    import diffrax

    times = np.linspace(0.25, 5, 20)
    measured = 1.2 / (0.4 - 1.2) * (np.exp(-1.2 * times) - np.exp(-0.4 * times))

    def misfit(rates: Array) -> Array:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, k: jnp.stack([-k[0] * y[0], k[0] * y[0] - k[1] * y[1]])),
            diffrax.Tsit5(),
            *(0.0, times[-1], None, jnp.array([1.0, 0.0]), rates),
            saveat=diffrax.SaveAt(ts=times.tolist()),
            stepsize_controller=diffrax.PIDController(1e-8, 1e-10),
            throw=False,
        )
        return jnp.sum((solution.ys[:, 1] - measured) ** 2)

    return jcde.Problem(misfit, [0.05, 0.05], 5, inequalities=lambda rates: rates.sum() - 1.5)
