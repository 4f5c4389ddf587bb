"""The exact local optimum beside an answer, by Newton's method on a working set of constraints.

A search leaves its answer only nearly stationary and nearly on its constraints, which is too
little to tell what is active. Here constraints enter the set when they block a step, and leave it
when their multipliers are not clearly positive. Every tolerance is a rounding error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.derivatives.rows import Rows, bound_on, generic
from jcde.derivatives.tableau import Tableau, eliminate
from jcde.model.traced import TracedModel

_ROUNDINGS = 16
_SOLVER_NOISE = 1e-12  # an adaptive step size magnifies the rounding errors of an ODE's solution
_NEWTON_STEPS = 12  # on one working set; at a regular optimum three or four are enough
_NUDGED_SIZES = 1000  # a variable far below its unit is nudged as if that were so many of it
_PINNED = 2**30  # the priority of a row that never leaves the set


class Optimum(NamedTuple):
    """The optimality conditions at a point, in the terms of `rows`.

    Attributes:
        gradients: Of the rows.
        tableau: Its basis is the active set.
        side: Which bound a row is held at; see `rows.bound_on`.
        multipliers: Zero outside the basis.
        touching: The rows at a bound but outside the basis: dependent, or with no multiplier.
        hessian: Of the Lagrangian.
        compliance: The inverse of that Hessian along the tableau's free columns.
        flat: Its columns are the free moves along which there is no curvature, or zero.
        found: Whether this is a local optimum, close to the answer.
    """

    x: Array
    gradients: Array
    tableau: Tableau
    side: Array
    multipliers: Array
    touching: Array
    hessian: Array
    compliance: Array
    flat: Array
    found: Array

    @property
    def regular(self) -> Array:
        """Whether it is also a strict one."""
        return self.found & ~self.flat.any()


class _Iterate(NamedTuple):
    x: Array
    side: Array
    priority: Array  # 0 outside the working set; of dependent rows, the newest stay
    newton_steps: Array
    turn: Array
    going: Array


def reach(model: TracedModel) -> float:
    """How far an answer may be from the optimum, in the units of `Rows`."""
    return 1e-3 if model.dtype == np.float64 else 1e-2


def _blur(rows: Rows, x: Array, newton_steps: Array | int) -> Array:
    """The rounding error of x. It grows while Newton's method stalls on the model's own noise."""
    eps = float(jnp.finfo(x.dtype).eps)
    most = max(_ROUNDINGS, _SOLVER_NOISE / eps)
    floor = jnp.minimum(1e-4 * 4 ** jnp.asarray(newton_steps, x.dtype), most)
    return eps * (_ROUNDINGS * jnp.abs(x) / rows.unit + floor)


def _slack(values: Array, gradients: Array, blur: Array) -> Array:
    return jnp.abs(gradients) @ blur + _ROUNDINGS * jnp.finfo(values.dtype).eps * jnp.abs(values)


def _first_iterate(rows: Rows, x: Array) -> _Iterate:
    model = rows.model
    values, gradients = rows.values(x), rows.gradients(x)
    lower, upper = rows.bounds(x)
    slack = _slack(values, gradients, _blur(rows, x, 0))
    side = jnp.where(values >= upper - slack, 1, jnp.where(values <= lower + slack, -1, 0))
    # An equality is exact, unless its tolerance is so wide that it is really two inequalities.
    size = jnp.clip(jnp.abs(x) / rows.unit, 0.01, 1) * rows.moves
    narrow = (upper - lower) / 2 <= reach(model) * (jnp.abs(gradients) @ size)
    is_variable = jnp.arange(len(values)) >= len(values) - model.dim
    priority = jnp.where(narrow, _PINNED + is_variable, side != 0).astype(np.int32)
    side = jnp.where(narrow, 0, side).astype(np.int32)
    # At the tie of a `max`, JAX's averaged derivative could pass a kink off as a smooth minimum.
    nudge = jnp.finfo(x.dtype).eps ** 0.75 * generic(model, model.dim)
    nudge *= jnp.where(x == 0, rows.unit, jnp.minimum(rows.unit, _NUDGED_SIZES * jnp.abs(x)))
    x = jnp.where(rows.moves, jnp.clip(x + nudge, model.lower, model.upper), x)
    return _Iterate(x, side, priority, np.int32(0), np.int32(2), np.True_)  # type: ignore[arg-type]


def _compliance(
    free: Array, hessian: Array, bulk: Array, reduced_gradient: Array
) -> tuple[Array, Array, Array]:
    """The inverse of the reduced Hessian, made positive; its flat moves; and whether none falls.

    Curvature is measured against `bulk`, the size of the terms that it is the sum of.
    """
    precision = jnp.finfo(free.dtype)
    least, used = precision.eps**0.6, free.any(axis=0)
    own = (jnp.abs(free) * (bulk @ jnp.abs(free))).sum(axis=0)
    own = jnp.maximum(own, precision.eps * jnp.abs(reduced_gradient))
    scale = jnp.where(own > 0, lax.rsqrt(own), 0)
    reduced = (free * scale).T @ hessian @ (free * scale) + jnp.diag(~used).astype(free.dtype)
    curvatures, axes = jnp.linalg.eigh(reduced)
    flat = free @ jnp.where(curvatures <= least, axes * jnp.where(own > 0, scale, 1)[:, None], 0)
    axes *= scale[:, None]
    return axes / jnp.maximum(jnp.abs(curvatures), least) @ axes.T, flat, curvatures.min() >= -least


def _advance(rows: Rows, answer: Array, now: _Iterate) -> tuple[_Iterate, Optimum]:
    """Examine the iterate, and then drop a row, or step as far as the other rows allow."""
    model, unit, x, eps = rows.model, rows.unit, now.x, jnp.finfo(now.x.dtype).eps
    values, gradients = rows.values(x), rows.gradients(x)
    lower, upper = rows.bounds(x)
    pinned, index = now.priority >= _PINNED, jnp.arange(len(values))
    basis, inverse, free = tableau = eliminate(gradients, now.priority)
    multipliers = -gradients[0] @ inverse
    parts = rows.hessians(x, jnp.stack([(index == 0).astype(x.dtype), multipliers]))
    hessian, bulk = parts.sum(axis=0), jnp.abs(parts).sum(axis=0)

    blur = _blur(rows, x, now.newton_steps)
    slack = _slack(values, gradients, blur)
    gradient_terms = jnp.abs(gradients[0]) + jnp.abs(multipliers) @ jnp.abs(gradients)
    noise = bulk @ blur + _ROUNDINGS * eps * gradient_terms
    reduced_gradient = gradients[0] @ free
    reduced_gradient = jnp.where(
        jnp.abs(reduced_gradient) <= noise @ jnp.abs(free), 0, reduced_gradient
    )
    miss = jnp.where(basis, values - bound_on(now.side, lower, upper), 0)
    excess = jnp.maximum(values - upper, lower - values)
    rests = ~reduced_gradient.any() & jnp.all((jnp.abs(miss) <= slack) & (excess <= slack))
    clear = jnp.abs(multipliers) > noise @ jnp.abs(inverse)
    idle = basis & ~pinned & ~(clear & (now.side * multipliers > 0))
    pull = now.side * multipliers * jnp.abs(gradients).max(axis=1)
    leaving = rests & idle & (index == jnp.argmin(jnp.where(idle, pull, np.inf)))

    compliance, flat, is_convex = _compliance(free, hessian, bulk, reduced_gradient)
    restore = -inverse @ miss
    descend = -free @ (compliance @ (reduced_gradient + restore @ hessian @ free))
    move = restore + descend / jnp.maximum(jnp.abs(descend).max() / reach(model), 1)
    rate = gradients @ move
    side = jnp.where(jnp.where(excess > slack, values > upper, rate > 0), 1, -1)
    gap = side * (bound_on(side, lower, upper) - values)
    # A violated row that the move repairs stays out, or the copies of a row would take turns.
    blocks = ~basis & ~pinned & ~rests & (gap + slack < side * rate)
    fraction = jnp.where(blocks, jnp.where(gap > 0, gap / jnp.abs(rate), 0), 1)
    entering = blocks & (index == jnp.argmin(jnp.where(blocks, fraction, np.inf)))
    moved = jnp.clip(x + fraction.min() * unit * move, model.lower, model.upper)

    distance = jnp.abs((x - answer) / unit).max() / reach(model)
    done, stays = rests & ~idle.any(), pinned | (basis & ~leaving)
    following = _Iterate(
        x=jnp.where(rests | ~rows.moves, x, moved),
        side=jnp.where(entering, side, now.side).astype(np.int32),
        priority=jnp.where(entering, now.turn, jnp.where(stays, now.priority, 0)),
        newton_steps=jnp.where(blocks.any(), 0, now.newton_steps + ~rests),
        turn=now.turn + 1,
        going=~done & (distance < 3) & (now.newton_steps < _NEWTON_STEPS),
    )
    nearer = jnp.where(upper - values < values - lower, 1, -1)
    return following, Optimum(
        x=x,
        gradients=gradients,
        tableau=tableau,
        side=jnp.where(pinned, jnp.sign(multipliers) * clear, nearer).astype(np.int32),
        multipliers=multipliers,
        touching=~basis & (pinned | (excess >= -slack)),
        hessian=hessian,
        compliance=compliance,
        flat=flat,
        found=done & is_convex & (distance <= 1) & jnp.isfinite(gradients).all(),
    )


def _is_no_worse(rows: Rows, optimum: Optimum, answer: Array) -> Array:
    """False if Newton's method, which reads only gradients, has crossed a jump in f."""
    before, after = (rows.values(x) for x in (answer, optimum.x))
    size = jnp.abs(answer) / rows.unit + reach(rows.model)
    terms = jnp.abs(before[0]) + (abs(optimum.gradients[0]) + abs(optimum.hessian) @ size) @ size
    # The answer may have gained by using the tolerance of an equality.
    gained = jnp.abs(optimum.multipliers) @ jnp.abs(after - before)
    return after[0] - before[0] <= 2 * gained + jnp.finfo(answer.dtype).eps ** 0.5 * terms


def refine(rows: Rows, answer: Array) -> tuple[Rows, Optimum]:
    """The optimum beside a feasible answer, and the rows that it belongs to.

    A search cannot place a variable whose effect is lost in f's rounding, and beside a bound its
    logarithm or root defeats Newton's method. So a second attempt holds such variables.
    """

    @jax.jit
    def advance(is_second: Array, now: _Iterate) -> tuple[_Iterate, Optimum]:
        return _advance(*rows.holding_tiny(answer, is_second), now)

    def attempt(loop: tuple[Array, Optimum]) -> tuple[Array, Optimum]:
        is_second = loop[0] > 0
        own, start = rows.holding_tiny(answer, is_second)
        _, optimum = lax.while_loop(
            lambda loop: loop[0].going & (loop[0].turn < 40 + 6 * len(answer)),
            lambda loop: advance(is_second, loop[0]),
            (_first_iterate(own, start), blank),
        )
        return loop[0] + 1, optimum._replace(
            found=optimum.found & _is_no_worse(own, optimum, start)
        )

    def is_due(loop: tuple[Array, Optimum]) -> Array:
        return (loop[0] == 0) | ((loop[0] == 1) & ~loop[1].regular & may_hold)

    may_hold, count = (
        rows.holding_tiny(answer, jnp.bool(True))[0].held.any(),
        len(rows.bounds(answer)[0]),
    )
    codes = jnp.zeros(count, np.int32)
    like = _Iterate(answer, codes, codes, codes[0], codes[0], codes[0] == 0)
    blank = jax.tree.map(jnp.zeros_like, advance.eval_shape(like.going, like)[1])
    attempts, optimum = lax.while_loop(is_due, attempt, (jnp.int32(0), blank))
    return rows.holding_tiny(answer, attempts > 1)[0], optimum
