"""The derivatives of every objective and constraint, charged as finite differences would be."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.ledger import Ledger
from jcde.local.jacobians import finite
from jcde.operators import differences
from jcde.points import Points, stacked


def spent(ledger: Ledger) -> Array:
    """The evaluations so far, with an exact Jacobian as one for each of its variables."""
    return ledger.nfev + ledger.record.waived


def unspent(ledger: Ledger) -> Array:
    return ledger.remaining - ledger.record.waived


def jacobian(ledger: Ledger, point: Points, width: Array, exact: bool) -> tuple[Ledger, Array]:
    """The Jacobian of all values, per `width`, with 0 for entries that are not finite."""
    model, x = ledger.model, point.x
    moved = differences.shifted(
        x, differences.forward_step(x, width), width, model.lower, model.upper
    )
    ledger = ledger.count_jacobians(True, model.continuous & exact)
    if exact:
        # Roots and logarithms have no derivative on a bound, and one such entry spoils its row.
        matrix = model.jacobian(jnp.where((x <= model.lower) | (x >= model.upper), moved, x), True)
    else:
        ledger, probed = ledger.evaluate(differences.probes(x, moved), moved != x)
        steps = jnp.where(probed.violation < np.inf, moved - x, np.nan)
        matrix = differences.quotients(stacked(point), stacked(probed), steps).T
    return ledger, finite(matrix * width[None])
