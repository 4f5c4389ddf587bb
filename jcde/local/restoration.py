"""Feasibility restoration: Levenberg–Marquardt steps onto the equalities, before SQP begins.

Where equalities leave few degrees of freedom, f has little say, and these steps are far cheaper
than SQP's and less often stuck. They carry a periodic variable, such as an angle, round its bounds.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.evaluation.model import Model
from jcde.ledger import Ledger
from jcde.local.hessian import inverse_factor
from jcde.local.jacobians import finite, gram, lengths
from jcde.operators.differences import probes
from jcde.points import Points

STEPS = 30  # nearly every start that reaches the equalities at all has done so by then
_DAMPING = 2  # times the squared distance to the equalities, so that the last steps are Newton's
_NEAR = 1e-3  # of the scale: from here SQP needs no more steps than from a feasible point


def periodic(ledger: Ledger, x: Array) -> tuple[Ledger, Array]:
    """The variables at whose two bounds the equalities have the same values."""
    model = ledger.model
    tried = model.continuous & (model.upper - model.lower < np.inf)
    ends = [probes(x, jnp.where(tried, bound, x)) for bound in (model.lower, model.upper)]
    ledger, points = ledger.evaluate(jnp.concatenate(ends), jnp.tile(tried, 2))
    low, high = jnp.split(points.h, 2)
    tolerance = jnp.finfo(model.dtype).eps ** 0.5 * jnp.abs(finite(points.h)).max(0)
    return ledger, tried & (jnp.abs(high - low) <= tolerance[None]).all(1)


def step(
    model: Model, point: Points, jacobian: Array, scale: Array, is_periodic: Array
) -> tuple[Array, Array]:
    """The next x, and whether it is near enough to the equalities."""
    rows = finite(jacobian[1 + model.n_inequalities :] * scale[None])
    norms = lengths(rows)
    unit = jnp.where(norms > 0, 1 / norms, 0)
    rows, distances = rows * unit[:, None], finite(point.h * unit)
    square = distances @ distances
    damping = _DAMPING * square + jnp.finfo(model.dtype).eps ** 0.5
    factor = inverse_factor(gram(rows) + damping * jnp.eye(len(rows), dtype=model.dtype))
    x = point.x - scale * finite((factor @ (distances @ factor)) @ rows)
    wrapped = model.lower + (x - model.lower) % (model.upper - model.lower)
    x = jnp.clip(jnp.where(is_periodic, wrapped, x), model.lower, model.upper)
    return x, square <= _NEAR**2
