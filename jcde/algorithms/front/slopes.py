"""The derivatives of every objective and constraint, charged as finite differences would be."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.ledger import Ledger, tally
from jcde.operators.dominance import objectives
from jcde.points import Points

_LEAST_MAGNITUDE = 0.01  # of the width, so that a variable near 0 still gets a step


def values_of(points: Points) -> Array:
    return jnp.concatenate([objectives(points), points.g, points.h], axis=-1)


def spent(ledger: Ledger) -> Array:
    """The evaluations so far, with an exact Jacobian as one for each of its variables."""
    return ledger.nfev + ledger.record.waived


def unspent(ledger: Ledger) -> Array:
    return ledger.remaining - ledger.record.waived


def slopes(ledger: Ledger, point: Points, width: Array, exact: bool) -> tuple[Ledger, Array]:
    """The Jacobian of `values_of`, per `width`, with 0 for entries that are not finite."""
    model, x = ledger.model, point.x
    size = jnp.maximum(jnp.abs(x), _LEAST_MAGNITUDE * width)
    step = jnp.minimum(jnp.finfo(model.dtype).eps ** 0.5 * size, width / 2)
    moved = jnp.clip(
        jnp.where(x + step <= model.upper, x + step, x - step), model.lower, model.upper
    )
    ledger = ledger.update(njev=ledger.record.njev + 1)
    if exact:
        # Roots and logarithms have no slope on a bound, and one such entry spoils its whole row.
        matrix = model.jacobian(jnp.where((x <= model.lower) | (x >= model.upper), moved, x), True)
        ledger = ledger.update(waived=ledger.record.waived + tally(model.continuous))
    else:
        probes = jnp.where(jnp.eye(model.dim, dtype=bool), moved[None], x[None])
        ledger, probed = ledger.evaluate(probes, moved != x)
        rise = values_of(probed).T - values_of(point)[:, None]
        matrix = rise / jnp.where(probed.violation < np.inf, moved - x, np.nan)[None]
    matrix *= width[None]
    return ledger, jnp.where(jnp.isfinite(matrix), matrix, 0)
