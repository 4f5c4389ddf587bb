"""The values and derivatives that the local solver works with: f first, then g, then h."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.fusion import each
from jcde.evaluation.model import Model
from jcde.ledger import Ledger, tally
from jcde.local.scale import finite_box
from jcde.operators.jacobian import JacobianMode, jacobian
from jcde.points import Points

_LEAST_MAGNITUDE = 0.01  # of its scale, so that a variable near 0 still gets a step
_BEND = 0.3  # of its scale: the distance over which a slope typically changes by its own size
# Powers of the machine's epsilon, so that each suits both precisions.
_LONGEST_CENTRAL = 0.25  # beyond this share of a variable, the third derivative spoils the slope
_INSET = 0.65  # of the scale: far enough for a finite slope, and too near to change a smooth one


def stacked(points: Points) -> Array:
    return jnp.concatenate([points.fun[..., None], points.g, points.h], axis=-1)


def lengths(matrix: Array) -> Array:
    """The length of each row, without overflow."""

    def length(vector: Array) -> Array:
        largest = jnp.maximum(jnp.abs(vector).max(), jnp.finfo(vector.dtype).tiny)
        return largest * jnp.sqrt(jnp.square(vector / largest).sum())

    return each(length)(matrix)


def _magnitude(x: Array, scale: Array) -> Array:
    return jnp.maximum(jnp.abs(x), _LEAST_MAGNITUDE * scale)


def forward_step(x: Array, scale: Array, grain: Array) -> Array:
    """The difference step at which rounding or noise does as much harm as curvature."""
    for_rounding = jnp.finfo(x.dtype).eps ** 0.5 * _magnitude(x, scale)
    return jnp.maximum(for_rounding, _BEND * jnp.sqrt(grain) * scale)


def is_exact(model: Model, mode: JacobianMode) -> bool:
    return mode == "exact" and model.differentiable


def _differences(
    ledger: Ledger, point: Points, scale: Array, grain: Array, central: Array, central_step: Array
) -> tuple[Ledger, Array]:
    model, x = ledger.model, point.x
    eps, size, (lower, upper) = jnp.finfo(model.dtype).eps, _magnitude(x, scale), finite_box(model)
    longest = jnp.maximum(eps**_LONGEST_CENTRAL * size, _BEND * jnp.cbrt(grain) * scale)
    central_step = jnp.clip(central_step, eps * (4 * jnp.abs(x) + eps * size), longest)
    step = jnp.minimum(jnp.where(central, central_step, forward_step(x, scale, grain)), scale / 2)
    # The step as the addition rounds it, so that both sides are equally far.
    step = jnp.where(x + step <= upper, x + step, x - step) - x

    def probe(loop: tuple) -> tuple:
        sign, ledger, rise, run = loop
        moved = jnp.clip(x + sign * step, lower, upper)
        probes = jnp.where(jnp.eye(model.dim, dtype=bool), moved[None], x[None])
        ledger, probed = ledger.evaluate(probes, moved != x)
        usable = probed.violation < np.inf
        rise += sign * jnp.where(usable[:, None], stacked(probed) - stacked(point)[None], 0)
        return sign - 2, ledger, rise, run + sign * jnp.where(usable, moved - x, 0)

    rise = jnp.zeros((model.dim, len(stacked(point))), model.dtype)
    _, ledger, rise, run = lax.while_loop(
        lambda loop: loop[0] >= jnp.where(central, -1, 1),
        probe,
        (jnp.ones((), model.dtype), ledger, rise, jnp.zeros_like(x)),
    )
    return ledger.update(njev=ledger.record.njev + tally(ledger.running)), rise.T / run[None]


def _per_scale(matrix: Array, scale: Array) -> Array:
    matrix *= scale[None]
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


def _off_the_bounds(model: Model, x: Array, scale: Array) -> Array:
    """Roots and logarithms have no slope on a bound, and one such entry spoils its whole row."""
    eps = jnp.finfo(model.dtype).eps
    inset = jnp.maximum(eps**_INSET * scale, eps * jnp.abs(x))
    inside = jnp.where(x <= model.lower, x + inset, jnp.where(x >= model.upper, x - inset, x))
    return jnp.where(scale > inset, inside, x)


def exact_slopes(model: Model, x: Array, scale: Array) -> Array:
    """As `slopes`, but uncounted, for a model that JAX can differentiate."""
    return _per_scale(model.jacobian(_off_the_bounds(model, x, scale), objective=True), scale)


def slopes(
    ledger: Ledger,
    point: Points,
    mode: JacobianMode,
    scale: Array,
    grain: Array,
    central: Array,
    central_step: Array,
) -> tuple[Ledger, Array]:
    """The Jacobian per `scale` of each variable, with 0 for entries that are not finite.

    Finite differences are forward, or if `central` take about `central_step` to both sides.
    Their steps grow with the `grain` of the values; see `Gauge`.
    """
    model = ledger.model
    if is_exact(model, mode):
        inside = point._replace(x=_off_the_bounds(model, point.x, scale))
        ledger, exact = jacobian(ledger, inside, mode, objective=True)
        matrix = jnp.concatenate([exact.objective[None], exact.constraints])
    else:
        ledger, matrix = _differences(ledger, point, scale, grain, central, central_step)
    return ledger, _per_scale(matrix, scale)
