"""Feasibility restoration: Levenberg–Marquardt steps onto the equalities, before SQP begins.

Where equalities leave few degrees of freedom, f has little say, and these steps are far cheaper
than SQP's and less often stuck. They carry a periodic variable, such as an angle, round its bounds.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.ledger import Ledger
from jcde.local.hessian import inverse_factor
from jcde.local.jacobians import finite, lengths
from jcde.model.model import Model
from jcde.operators.differences import probes
from jcde.points import Points, stacked

STEPS = 30  # nearly every start that reaches the equalities at all has done so by then
_DAMPING = 2  # times the squared distance to the equalities, so that the last steps are Newton's
_NEAR = 1e-3  # of the scale: from here SQP needs no more steps than from a feasible point
_CLOSE = 1e-2  # of the scale: from here Newton's step errs by far less than its length
_DOUBT = 3  # lengths of that step, within which the solution is then taken to lie


class Step(NamedTuple):
    """The next x, and whether it is near enough to the equalities for SQP to begin.

    Attributes:
        least_fun: If the equalities leave no freedom here, the least f that their solution may
            have, which is infinite if it violates an inequality. Otherwise −∞.
    """

    x: Array
    is_near: Array
    least_fun: Array


def periodic(ledger: Ledger, x: Array) -> tuple[Ledger, Array]:
    """The variables at whose two bounds the equalities have the same values."""
    model = ledger.model
    tried = model.continuous & (model.upper - model.lower < np.inf)
    ends = [probes(x, jnp.where(tried, bound, x)) for bound in (model.lower, model.upper)]
    ledger, points = ledger.evaluate(jnp.concatenate(ends), jnp.tile(tried, 2))
    low, high = jnp.split(points.h, 2)
    tolerance = jnp.finfo(model.dtype).eps ** 0.5 * jnp.abs(finite(points.h)).max(0)
    return ledger, tried & (jnp.abs(high - low) <= tolerance[None]).all(1)


def step(model: Model, point: Points, jacobian: Array, scale: Array, is_periodic: Array) -> Step:
    first, matrix = 1 + model.n_inequalities, jacobian * scale[None]
    norms = lengths(finite(matrix))
    unit = jnp.where(norms > 0, 1 / norms, 0)[first:]
    rows, distances = finite(matrix[first:]) * unit[:, None], finite(point.h * unit)
    square = distances @ distances
    damping = _DAMPING * square + jnp.finfo(model.dtype).eps ** 0.5
    factor = inverse_factor(rows @ rows.T + damping * jnp.eye(len(rows), dtype=model.dtype))
    move = finite((factor @ (distances @ factor)) @ rows)
    x = point.x - scale * move
    wrapped = model.lower + (x - model.lower) % (model.upper - model.lower)
    x = jnp.clip(jnp.where(is_periodic, wrapped, x), model.lower, model.upper)

    # Each direction that the damping, and not the equalities, decides adds 1 to this sum.
    undecided = damping * jnp.square(factor).sum() + (scale > 0).sum(dtype=model.dtype) - len(rows)
    is_isolated = (undecided < 0.5) & (square <= _CLOSE**2) & jnp.isfinite(matrix).all()
    tolerance = model.equality_band * unit
    reach = _DOUBT * (jnp.sqrt(move @ move) + lengths(factor) @ tolerance)
    least = stacked(point)[:first] - reach * norms[:first]
    least_fun = jnp.where((least[1:] > 0).any(), np.inf, least[0])
    return Step(x, square <= _NEAR**2, jnp.where(is_isolated, least_fun, -np.inf))
