"""A rough model of the objective: the Nadaraya–Watson estimate with a Gaussian kernel."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.fusion import each, settle
from jcde.points import row


def _deviation(values: Array, counted: Array) -> Array:
    count = jnp.maximum(counted.astype(values.dtype).sum(), 1)
    mean = jnp.where(counted, values, 0).sum() / count
    return jnp.sqrt(jnp.sum(jnp.where(counted, values - mean, 0) ** 2) / count)


def bandwidths(x: Array, factor: float) -> Array:
    """`factor` times Silverman's rule of thumb, for each coordinate of the rows of x."""
    size, dim = x.shape
    deviations = each(lambda column: _deviation(column, jnp.ones(size, bool)))(x.T)
    return factor * deviations * (4 / ((dim + 2) * size)) ** (1 / (dim + 4))


def estimate(point: Array, x: Array, fun: Array, widths: Array, without: Array) -> Array:
    """The kernel-weighted mean of `fun` at a point, over all rows of x but the one `without`.

    Values that are not finite, and coordinates of no width, are ignored. With no row left the
    estimate is NaN.
    """
    counted = jnp.isfinite(fun) & (lax.iota(np.int32, len(x)) != without)
    scales = settle(jnp.where(widths > 0, 1 / widths, 0))
    exponents = each(lambda known: jnp.sum(((point - known) * scales) ** 2) / 2)(x)
    exponents = settle(jnp.where(counted, exponents, np.inf))
    # Relative to the nearest row, so that the weights cannot all underflow.
    weights = settle(jnp.exp(exponents.min() - exponents))
    return jnp.sum(weights * jnp.where(counted, fun, 0)) / weights.sum()


def estimation_error(x: Array, fun: Array, widths: Array) -> Array:
    """The standard deviation of the estimate's error at the rows, each left out of its own."""
    members = lax.iota(np.int32, len(x))
    # A loop, since the batched form needs N² × n of memory and compiles several times as slowly.
    errors = lax.map(lambda i: estimate(row(x, i), x, fun, widths, i), members) - fun
    return _deviation(errors, jnp.isfinite(errors))
