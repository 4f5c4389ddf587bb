"""The lightest truss tower under two loads, with 18 bars a storey. Units are inches and kips."""

import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

import jcde
from jcde.experiments.speed.timing import Effort
from jcde.experiments.speed.workloads.local_peers import LocalPeers
from jcde.experiments.speed.workloads.measures import Line

WIDTH, HEIGHT, MODULUS, DENSITY, MOST_STRESS = 120.0, 60.0, 1e4, 0.1, 25.0
BARS_A_STOREY, LEAST_AREA, MOST_AREA, FIRST_AREA = 18, 0.1, 5.0, 2.0

_GOAL_WEIGHTS = {4: 304.7, 16: 1058.2}


def _geometry(storeys: int) -> tuple[np.ndarray, np.ndarray]:
    """Each bar's length, and its stretch by each move of a node above the ground."""
    corners = WIDTH * np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    nodes = np.array([[*corner, HEIGHT * k] for k in range(storeys + 1) for corner in corners])
    # A storey's nodes are 0 to 3 below and 4 to 7 above: a post, two braces and a beam a face.
    faces = itertools.pairwise([0, 1, 2, 3, 0])
    storey = [bar for i, j in faces for bar in ((i, i + 4), (i, j + 4), (j, i + 4), (i + 4, j + 4))]
    bars = np.concatenate([np.array([*storey, (4, 6), (5, 7)]) + 4 * k for k in range(storeys)])
    incidence = np.eye(len(nodes))[bars[:, 1]] - np.eye(len(nodes))[bars[:, 0]]
    spans = incidence @ nodes
    lengths = np.linalg.norm(spans, axis=1)
    stretches = incidence[:, 4:, None] * (spans / lengths[:, None])[:, None]
    return lengths, stretches.reshape(len(bars), -1)


def model_of(storeys: int) -> Callable:
    lengths, stretches = _geometry(storeys)
    loads = np.zeros((4 * storeys, 3, 2))
    loads[-4, :, 0], loads[-4:, 2, 1] = (5, 5, -5), -5
    most_sway = (storeys / 8) ** 2

    def model(areas: Array, _: None = None) -> tuple[Array, Array, None]:
        stiffness = stretches.T * (MODULUS * areas / lengths) @ stretches
        moves = jnp.linalg.solve(stiffness, loads.reshape(-1, 2))
        stresses = MODULUS * (stretches @ moves) / lengths[:, None]
        shares = jnp.concatenate([stresses / MOST_STRESS, moves[-12:] / most_sway])
        return DENSITY * lengths @ areas, shares**2 - 1, None

    return model


def problem(storeys: int) -> jcde.Problem:
    lower = np.full(BARS_A_STOREY * storeys, LEAST_AREA)
    return jcde.Problem.from_model(model_of(storeys), lower, MOST_AREA)


def measure(effort: Effort) -> list[Line]:
    storeys = 4 if effort.quick else 16
    tower, goal = problem(storeys), _GOAL_WEIGHTS[storeys]
    x0 = np.full(tower.dim, FIRST_AREA)
    result = jcde.solve(tower, 0, jcde.SQP(), x0=x0)
    peer = LocalPeers(model_of(storeys), tower.lower, tower.upper).slsqp(x0)
    weight, jacobians = float(result.fun) if result.success else np.inf, int(result.njev)
    return [
        Line(
            f"the tower of {storeys} storeys, {tower.dim} variables, SQP",
            f"weight {weight:,.3f}, {jacobians} Jacobians ({jacobians / peer.jacobians:.2f}×)",
            f"SLSQP: {peer.fun:,.3f}, {peer.jacobians} Jacobians",
            f"{goal:,}, with 1.5× the Jacobians",
            weight <= goal and jacobians <= 1.5 * peer.jacobians,
        )
    ]
