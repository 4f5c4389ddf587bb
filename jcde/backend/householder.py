"""The Q of a QR factorisation, in a form that an accelerator computes for a whole batch at once.

There `householder_product` is one call of cuSOLVER for each matrix of a batch.
"""

import jax.numpy as jnp
from jax import Array, lax

from jcde.backend.tracing import on_cpu


def orthonormal_columns(reflectors: Array, scales: Array) -> Array:
    """What `lax.linalg.householder_product` gives, for a tall matrix with a scale a column."""
    if on_cpu():
        return lax.linalg.householder_product(reflectors, scales)
    # The reflections make I − V T Vᵀ, and (I + diag(scales) triu(VᵀV, 1)) T = diag(scales).
    identity = jnp.eye(len(reflectors), len(scales), dtype=reflectors.dtype)
    vectors, scales = jnp.tril(reflectors, -1) + identity, scales[:, None]
    weights = lax.linalg.triangular_solve(
        scales * (vectors.T @ vectors),
        scales * vectors[: len(scales)].T,
        left_side=True,
        unit_diagonal=True,
    )
    return identity - vectors @ weights
