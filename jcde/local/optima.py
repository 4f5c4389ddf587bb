"""What finished local solves leave: the distinct optima, and the KKT data at the best point."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.local.interior_point.state import InteriorState
from jcde.local.scaling import SPAN
from jcde.local.state import SQPState
from jcde.model.model import Model
from jcde.points import Points, choose, first_index, row
from jcde.status import Reason

_SAME_PLACE = 1e-3  # as a share of the scale: more than a solve's error, and less than a basin
_APPROACH = 0.2  # a step that leaves less of the distance shows fast convergence to that point
_UNFINISHED_REACH = 0.03  # likewise: how far from its optimum a solve that gave up may still be
_LEAST_SHARE = 1e-4  # of the box: a point nearer to 0 says nothing of the problem's size
_ERRORS = 10  # roots of epsilon within which a solve finds its x, which matters in float32


class Optima(NamedTuple):
    """The best distinct optima so far, in no order. An empty row has no `hits`."""

    x: Array
    fun: Array
    hits: Array


class KKT(NamedTuple):
    """The multipliers and the optimality of the last solve that ended at the best point, `x`."""

    x: Array
    multipliers: Array
    optimality: Array


def no_optima(model: Model, count: int) -> Optima:
    blank = model.blank(count)
    return Optima(blank.x, blank.fun, jnp.zeros(count, np.int32))


def no_kkt(model: Model, x: Array) -> KKT:
    unknown = jnp.full(1 + model.n_inequalities + model.n_equalities, np.nan, model.dtype)
    return KKT(x, unknown[1:], unknown[0])


def apart(model: Model, x: Array, other: Array, scale: Array, share: Any = _SAME_PLACE) -> Array:
    """The variables in which two points differ by more than this share of their scale."""
    distance = jnp.abs(model.rounded(x) - model.rounded(other))
    return (distance > share * scale) | (model.integer & (distance > 0))


def own_share(x: Array, scale: Array) -> Array:
    """The share of their scales that a point's variables have: small in a box that is loose."""
    return jnp.clip(jnp.where(scale > 0, jnp.abs(x) / scale, 0).max(), _LEAST_SHARE, 1)


def rows_like(
    model: Model, optima: Optima, solve: SQPState | InteriorState, scale: Array, is_equal: Any
) -> Array:
    """The optima at which this solve may have ended. `is_equal` marks those that have its f."""
    x, error = solve.point.x, _ERRORS * float(np.finfo(model.dtype).eps) ** 0.5
    share = jnp.where(is_equal, max(_SAME_PLACE, error), error)
    share = jnp.where(solve.has_rested, share, _UNFINISHED_REACH)
    share *= jnp.minimum(SPAN * own_share(x, jnp.where(model.continuous, scale, 0)), 1)
    return (optima.hits > 0) & ~apart(model, optima.x, x[None], scale[None], share[:, None]).any(1)


def joined(model: Model, optima: Optima, solve: SQPState, when: Any) -> SQPState:
    """The solve, ended at a known optimum if it is next to one and its step leads there."""
    x, scale = solve.point.x, jnp.where(solve.scale > 0, solve.scale, 1)
    before, after = (
        jnp.abs((optima.x - start[None]) / scale[None]).max(1) for start in (x, x + solve.step.move)
    )
    near = _SAME_PLACE * jnp.minimum(SPAN * own_share(x, solve.scale), 1)
    leads = (optima.hits > 0) & (before <= near) & (after <= _APPROACH * before)
    expected = solve.merit.of(solve.values + solve.step.change)
    gain = solve.merit.of(solve.values) - expected
    leads &= (expected + gain >= optima.fun) & (expected - gain <= optima.fun)
    joins = when & leads.any() & solve.has_new_step & (solve.age > 0)
    x, fun, _ = row(optima, first_index(leads))
    point = solve.point._replace(x=x, fun=fun, violation=jnp.zeros_like(fun))
    return solve._replace(
        point=choose(joins, point, solve.point),
        has_multipliers=solve.has_multipliers & ~joins,  # the first solve there has better ones
        reason=jnp.where(joins, np.int32(Reason.KNOWN_OPTIMUM), solve.reason),
    ).ended(joins)


def with_optimum(optima: Optima, point: Points, matches: Array, when: Array) -> Optima:
    """One more hit for the first row that `matches`, or else a new row in place of the worst."""
    known = matches.any()
    place = first_index(jnp.where(known, matches, optima.fun == optima.fun.max()))
    here = when & (np.arange(len(optima.fun), dtype=np.int32) == place)
    better = here & (point.fun < optima.fun)
    return Optima(
        jnp.where(better[:, None], point.x[None], optima.x),
        jnp.where(better, point.fun, optima.fun),
        jnp.where(known, optima.hits + here, jnp.where(better, 1, optima.hits)),
    )


def with_solve(kkt: KKT, solve: SQPState, is_at_best: Array) -> KKT:
    """The data of a solve that has ended, if it ended at the best point with a full step."""
    counts = is_at_best & solve.has_multipliers & ~solve.held.any()
    return choose(counts, KKT(solve.point.x, solve.step.multipliers[1:], solve.optimality), kkt)


def at_best(model: Model, kkt: KKT, best: Points, scale: Array) -> KKT:
    """The same data, or NaN if the best point has moved away since."""
    moved = apart(model, kkt.x, best.x, scale).any()
    return KKT(best.x, *(jnp.where(moved, np.nan, part) for part in kkt[1:]))
