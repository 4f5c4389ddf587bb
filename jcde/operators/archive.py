"""An archive of discarded points, which keeps difference vectors diverse."""

import jax.numpy as jnp
from jax import Array

from jcde.backend.tracing import on_cpu
from jcde.points import for_each, row, with_row


def from_pool(population: Array, archive: Array, index: Array) -> Array:
    """Row `index` of the population followed by the archive."""
    size = len(population)
    return jnp.where(
        index < size,
        row(population, jnp.minimum(index, size - 1)),
        row(archive, jnp.maximum(index, size) - size),
    )


def overwrite(archive: Array, slots: Array, x: Array, wanted: Array) -> Array:
    """Write the wanted rows of x into their slots, in order."""
    if on_cpu():
        return for_each(wanted, lambda i, kept: with_row(kept, row(slots, i), row(x, i)), archive)
    # A scatter keeps no order, so only the last row for each slot takes part.
    overwritten = jnp.triu(wanted & (slots == slots[:, None]), 1).any(1)
    return archive.at[jnp.where(wanted & ~overwritten, slots, len(archive))].set(x, mode="drop")
