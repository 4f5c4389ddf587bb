"""The local solver's Hessian, kept as a factor of its inverse: by BFGS, or from a given matrix."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.local.subproblem import LARGE
from jcde.model.least_squares import orthogonalised
from jcde.points import row

_LEAST_CURVATURE = 0.2  # of what the Hessian had along the step, as Powell (1978) chose
_LEAST_RESCALING = 0.5  # one step shows one direction, so it may shrink the others only a little
_LEAST_FIRST_RESCALING = 0.1  # or more at first, when the Hessian is a mere guess
_SHIFT_GROWTH = 8  # from one attempt at a definite matrix to the next
_FIRST_SHIFT = 1e-5  # of the largest entry; a smaller shift seldom mends a matrix that has failed
_ATTEMPTS = 12  # by then the shift is far above any finite matrix's least eigenvalue
_STIFFNESS = 10  # times the largest entry: the curvature that is added across active constraints
_DECAY = 5  # of the damping, after a step that gained about what its model predicted
_MOST_DECAY = 1000  # after one that did so to many digits, since the error grows with the step
_POOR_AGREEMENT = 0.25  # a step that gains a smaller share of that was too long
_GROWTH = 0.3  # of the damping that would shorten the next step as the line search did the last
_LEAST_SHARE = 0.01  # a line search that kept less of its step says no more about the damping


def bfgs_update(factor: Array, taken: Array, rise: Array, first: Array) -> Array:
    """Powell's damped update in product form, which cannot lose definiteness.

    `taken` is the step and `rise` the change of the gradient, both in the factor's coordinates.
    """
    square = taken @ taken
    ratio = taken @ rise / square
    # BFGS soon corrects too little curvature, but hardly too much: so rescale for the latter.
    scale = jnp.where(ratio > 0, jnp.clip(ratio, _LEAST_RESCALING, 1), 1)
    scale = jnp.where(first & (ratio > 0), jnp.maximum(ratio, _LEAST_FIRST_RESCALING), scale)
    rise, ratio = rise / scale, ratio / scale
    share = jnp.where(ratio < _LEAST_CURVATURE, (1 - _LEAST_CURVATURE) / (1 - ratio), 1)
    rise, ratio = share * rise + (1 - share) * taken, jnp.maximum(ratio, _LEAST_CURVATURE)
    right = (taken / jnp.sqrt(ratio) - rise / ratio) / square
    updated = (factor + (factor @ taken)[:, None] * right[None]) / jnp.sqrt(scale)
    return jnp.where(jnp.isfinite(right @ right), updated, factor)


def inverse_factor(matrix: Array) -> Array:
    """F with `F @ F.T` the inverse of a symmetric matrix. It is finite only if that is definite."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    if len(matrix) >= LARGE:
        lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return lax.linalg.triangular_solve(lower, identity, lower=True, transpose_a=True)

    # A call of LAPACK is a request to XLA, which a small matrix is not worth.
    def eliminate(i: Array, loop: tuple[Array, Array]) -> tuple[Array, Array]:
        (rest, columns), places = loop, lax.iota(np.int32, len(matrix))
        pivots, own = row(rest, i), row(columns, i)
        root = jnp.sqrt(row(pivots, i))
        later = jnp.where(places > i, pivots / root, 0)
        columns = jnp.where(
            (places == i)[:, None], own / root, columns - later[:, None] * own / root
        )
        return rest - later[:, None] * later, columns

    return lax.fori_loop(np.int32(0), np.int32(len(matrix)), eliminate, (matrix, identity))[1].T


def damped_inverse(root: Array, damping: Array) -> Array:
    """F with `F @ F.T` the inverse of `root.T @ root + diag(damping)`, which is never formed."""
    roots = jnp.sqrt(damping)
    basis, _ = orthogonalised(jnp.concatenate([root.T, jnp.diag(roots)], axis=1))
    return basis[:, len(root) :].T / roots[:, None]


def next_damping(
    damping: Array, direction: Array, bend: Array, share: Array, gain: Array, linear_gain: Array
) -> Array:
    """Nielsen's rule for the Levenberg–Marquardt method, after this `share` of a step.

    Args:
        bend: The second derivative along the whole step, without the damping.
    """
    square = direction @ direction
    agreement = gain / (linear_gain - bend / 2)
    error = 1 - (2 * agreement - 1) ** 3
    less = damping * jnp.maximum(error, jnp.clip(-error, 1 / _MOST_DECAY, 1 / _DECAY))
    too_long = jnp.where(share < 1, 1 / jnp.maximum(share, _LEAST_SHARE) - 1, 1)
    curvature = jnp.where(square > 0, jnp.maximum(damping + bend / square, damping), 0)
    more = damping + _GROWTH * too_long * curvature
    return jnp.where((share >= 1) & (agreement > _POOR_AGREEMENT), less, more)


def convexified(matrix: Array, damping: Array, across: Array) -> tuple[Array, Array, Array]:
    """The factor of `matrix + stiffness * across + damping * I`, with that stiffness and damping.

    At an optimum the Hessian need be definite only along the active constraints. So if the matrix
    is not, it first gets curvature `across` them, which changes no step that keeps them active.
    """
    largest, identity = jnp.abs(matrix).max(), jnp.eye(len(matrix), dtype=matrix.dtype)

    def attempt(loop: tuple) -> tuple:
        attempts, _, _, damping = loop
        stiffness = jnp.where(attempts > 0, _STIFFNESS * largest, 0)
        grown = jnp.maximum(_SHIFT_GROWTH * damping, _FIRST_SHIFT * largest)
        damping = jnp.where(attempts > 1, grown, damping)
        factor = inverse_factor(matrix + stiffness * across + damping * identity)
        return attempts + 1, factor, stiffness, damping

    def fails(loop: tuple) -> Array:
        return ~jnp.isfinite(loop[1]).all() & (loop[0] < _ATTEMPTS) & (largest < np.inf)

    first = jnp.int32(0), np.nan * identity, jnp.zeros_like(damping), damping
    return lax.while_loop(fails, attempt, first)[1:]
