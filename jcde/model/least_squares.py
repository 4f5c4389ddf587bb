"""The Gauss–Newton Hessian of a fit as a triangular root, whose condition is not squared."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.householder import orthonormal_columns
from jcde.points import row, with_row

_LARGE = 64  # columns; for fewer, a call of LAPACK costs more than it saves


def orthogonalised(vectors: Array) -> tuple[Array, Array]:
    """Q with orthonormal or zero rows and a triangular R, such that `vectors = R.T @ Q`."""
    count, length = vectors.shape
    if count >= _LARGE:
        tall = jnp.pad(vectors, ((0, 0), (0, max(count - length, 0)))).T
        reflectors, scales = jnp.linalg.qr(tall, mode="raw")
        q = orthonormal_columns(reflectors.T, scales)
        return q.T[:, :length], jnp.triu(reflectors.T[:count])

    def next_vector(i: Array, loop: tuple[Array, Array]) -> tuple[Array, Array]:
        """Modified Gram–Schmidt."""
        (rest, root), places = loop, lax.iota(np.int32, count)
        own = row(rest, i)
        own /= jnp.maximum(jnp.abs(own).max(), np.finfo(own.dtype).tiny)
        own /= jnp.maximum(jnp.sqrt(own @ own), 1)
        parts = jnp.where(places >= i, rest @ own, 0)
        return with_row(rest - parts[:, None] * own, i, own), with_row(root, i, parts)

    root = jnp.zeros((count, count), vectors.dtype)
    return lax.fori_loop(np.int32(0), np.int32(count), next_vector, (vectors, root))


def hessian_root(columns: Array) -> Array:
    """R with `R.T @ R` the Hessian, from the residuals' derivatives by each variable."""
    return 2**0.5 * orthogonalised(columns)[1]
