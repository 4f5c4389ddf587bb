"""RC27 and RC33: structures analysed by finite elements."""

import functools
import itertools
from math import pi

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve, solve_triangular

from jcde.problems.definition import Definitions, Values

PROBLEMS = Definitions()

_BAY = 9.144
_JOINTS = _BAY * np.array([(2, 1), (2, 0), (1, 1), (1, 0), (0, 1), (0, 0)])
_FREE_JOINTS = 4  # the last two are on the wall
_BARS = np.array([(2, 4), (0, 2), (3, 5), (1, 3), (2, 3), (0, 1), (3, 4), (2, 5), (1, 2), (0, 3)])


@functools.cache
def _truss() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each bar's mass, stiffness matrix and consistent mass matrix, for a unit cross-section."""
    young, density = 6.98e10, 2770
    masses, stiffnesses, inertias = [], [], []
    for bar in _BARS:
        span = _JOINTS[bar[1]] - _JOINTS[bar[0]]
        length = np.linalg.norm(span)
        ends = np.eye(len(_JOINTS))[bar, :_FREE_JOINTS]
        stretch = np.kron(ends[1] - ends[0], span / length)
        masses.append(density * length)
        stiffnesses.append(young / length * np.outer(stretch, stretch))
        inertias.append(masses[-1] / 6 * np.kron(ends.T @ [[2, 1], [1, 2]] @ ends, np.eye(2)))
    return np.array(masses), np.array(stiffnesses), np.array(inertias)


@PROBLEMS.add([0.645e-4] * 10, [50e-4] * 10, best_known=524.45076066)
def rc27(x: Array) -> Values:
    """The mass of a truss of ten bars, with limits on its three lowest natural frequencies."""
    mass, stiffness, inertia = (jnp.tensordot(x, jnp.asarray(a, x.dtype), 1) for a in _truss())
    payload = 454  # at each free joint
    factor = jnp.linalg.cholesky(inertia + payload * jnp.eye(len(inertia), dtype=x.dtype))
    half = solve_triangular(factor, stiffness, lower=True)
    squared = jnp.linalg.eigvalsh(solve_triangular(factor, half.T, lower=True))
    frequency = jnp.sqrt(squared[:3]) / (2 * pi)
    return mass, {"frequency": jnp.array([7.0, 15.0, 20.0]) / frequency - 1}, None


_COLUMNS, _ROWS = 3, 10
_CELLS = list(itertools.product(range(_COLUMNS), range(_ROWS)))
_CORNERS = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
_STRAIN_MODES = 5  # a square's eight motions, less the three rigid ones


def _square_element() -> np.ndarray:
    """The matrix S for which |S u|^2 is twice the energy of a bilinear square in plane stress."""
    young, poisson = 206e6, 0.3
    elasticity = np.array([[1, poisson, 0], [poisson, 1, 0], [0, 0, (1 - poisson) / 2]])
    signs = 2 * _CORNERS - 1
    stiffness = np.zeros((8, 8))
    for gauss_point in signs / np.sqrt(3):
        along_x, along_y = (signs * (1 + signs * gauss_point)[:, ::-1] / 2).T
        strain = np.zeros((3, 4, 2))
        strain[0, :, 0] = strain[2, :, 1] = along_x
        strain[1, :, 1] = strain[2, :, 0] = along_y
        stiffness += strain.reshape(3, 8).T @ elasticity @ strain.reshape(3, 8) / 4
    energies, modes = np.linalg.eigh(young / (1 - poisson**2) * stiffness)
    return np.sqrt(energies[-_STRAIN_MODES:, None]) * modes.T[-_STRAIN_MODES:]


@functools.cache
def _plate() -> tuple[np.ndarray, np.ndarray]:
    """Each cell's strain modes in terms of the free nodes' motions, and the filter's weights."""
    element = _square_element().reshape(_STRAIN_MODES, 4, 2)
    strains = np.zeros((len(_CELLS), _STRAIN_MODES, _COLUMNS + 1, _ROWS + 1, 2))
    for strain, cell in zip(strains, _CELLS, strict=True):
        columns, rows = (_CORNERS + cell).T
        strain[:, columns, rows] = element
    free = strains[:, :, 1:].reshape(len(_CELLS) * _STRAIN_MODES, -1)  # one edge is clamped
    radius, centres = 1.5, np.array(_CELLS)
    weights = np.maximum(radius - np.linalg.norm(centres[:, None] - centres, axis=-1), 0)
    return free, weights / weights.sum(axis=1, keepdims=True)


@PROBLEMS.add([0.001] * 30, [1] * 30, best_known=2.639346497)
def rc33(x: Array) -> Values:
    """The compliance of a cantilever plate, by the densities of its cells.

    The code limits no volume. Its constraints are the filtered slopes of f, which always hold.
    """
    strains, weights = (jnp.asarray(array, x.dtype) for array in _plate())
    penalty = 3
    stiffness = strains.T @ (jnp.repeat(x**penalty, _STRAIN_MODES)[:, None] * strains)
    load = jnp.asarray(-1e4 * np.eye(len(stiffness))[-1], x.dtype)  # across the far corner
    motion = solve(stiffness, load, assume_a="pos")
    compliance = x**penalty * jnp.sum((strains @ motion).reshape(x.size, -1) ** 2, axis=1)
    return jnp.sum(compliance), {"sensitivity": -penalty * (weights @ compliance) / x}, None
