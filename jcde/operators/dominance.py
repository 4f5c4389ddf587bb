"""Pareto dominance among the rows of a matrix, in which less is better in every column."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.fusion import each
from jcde.ledger import tally
from jcde.points import Points


def objectives(points: Points) -> Array:
    """All the objectives, along the last axis."""
    return jnp.concatenate([points.fun[..., None], points.other_funs], axis=-1)


def dominators(criteria: Array) -> Array:
    """Entry (i, j) says whether row j dominates row i. Of equal rows, the earlier dominates."""
    places, columns = lax.iota(np.int32, len(criteria)), criteria.T

    def of(own: Array, place: Array) -> Array:
        better = (columns < own[:, None]).any(0) | (places < place)
        return (columns <= own[:, None]).all(0) & better

    return each(of)(criteria, places)


def undominated(matrix: Array, among: Array) -> Array:
    """Those of the marked rows that none of them dominates, by the matrix of `dominators`."""
    return among & ~each(lambda others: (others & among).any())(matrix)


def levels(matrix: Array, among: Array, count: Any) -> Array:
    """0 for the undominated rows, 1 for those that only these dominate, and so on.

    The sorting ends with the level that brings it to `count` rows. All others get `len(among)`.
    """
    unsorted = np.int32(len(among))

    def goes_on(loop: tuple[Array, Array]) -> Array:
        ranked = loop[1] < unsorted
        return (tally(ranked) < count) & (among & ~ranked).any() & (loop[0] < unsorted)

    def peel(loop: tuple[Array, Array]) -> tuple[Array, Array]:
        level, found = loop
        return level + 1, jnp.where(undominated(matrix, among & (found == unsorted)), level, found)

    return lax.while_loop(goes_on, peel, (jnp.int32(0), jnp.full(len(among), unsorted)))[1]
