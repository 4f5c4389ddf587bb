"""A quadratic program, by Mehrotra's interior-point method (1992).

It takes some thirty factorisations however the rows conflict or depend on each other, where an
active-set method may take thousands of steps. It does not say exactly which rows are active.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jcde.local.qp.active_set import Program
from jcde.points import choose

_ITERATIONS = 60
_GAP_POWER = 0.7  # of eps: the duality gap, as a share of the objective, at which it ends
_TO_THE_WALL = 0.99  # the share that is taken of the longest step that keeps everything positive
_SHIFT = 10  # roundings added to the diagonal, so that the matrix stays definite
_SIDES = np.array([[1], [-1]], np.int8)


class Estimate(NamedTuple):
    """The last iterate, and its `sides` and `active` rows as `solve_from` takes them."""

    y: Array
    multipliers: Array
    sides: Array
    active: Array
    converged: Array


class _Iterate(NamedTuple):
    """`gaps * duals` goes to 0. Both have the shape (2, 2, rows).

    The first axis is the slack of a limit with its multiplier, then the violation with what is
    left of the cap. The second is the upper limit, then the lower.
    """

    y: Array
    gaps: Array
    duals: Array
    binding: Array  # where the gap fell faster than the dual in the last step
    left: Array

    @property
    def duality_gap(self) -> Array:
        return (self.gaps * self.duals).sum()


def estimate(program: Program) -> Estimate:
    gradient, rows, lower, upper, penalty, *_ = program
    eps = float(np.finfo(rows.dtype).eps)
    limits = jnp.stack([upper, -lower])
    limited = jnp.isfinite(limits) & (penalty > 0)
    soft = limited & (penalty < np.inf)
    used, limits = jnp.stack([limited, soft]), jnp.where(limited, limits, 0)

    def tolerance(iterate: _Iterate) -> Array:
        objective = iterate.y @ iterate.y + jnp.where(soft, penalty * iterate.gaps[1], 0).sum()
        return eps**_GAP_POWER * objective + eps * gradient @ gradient

    def improve(old: _Iterate) -> _Iterate:
        y, gaps, duals = old.y, old.gaps, old.duals
        ratios = jnp.where(used, gaps / duals, 0)
        weights = jnp.where(limited, 1 / ratios.sum(0), 0)
        matrix = rows.T @ (weights.sum(0)[:, None] * rows)
        matrix += jnp.diag(1 + _SHIFT * eps * jnp.diagonal(matrix))
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        misses = _SIDES * (rows @ y) - limits + gaps[0] - gaps[1]

        def newton(last: tuple[Array, _Iterate], _: None) -> tuple[tuple[Array, _Iterate], None]:
            """The first aims at 0; the second corrects it, and aims at the central path."""
            aim = last[0]
            slips = jnp.where(used, aim / duals - gaps, 0)
            drift = weights * (misses + slips[0] - slips[1])
            move = -cho_solve(
                (factor, True), y + gradient + (_SIDES * (duals[0] + drift)).sum(0) @ rows
            )
            rise = drift + weights * _SIDES * (rows @ move)
            of_duals = jnp.where(used, jnp.stack([rise, -rise]), 0)
            of_gaps = slips - ratios * of_duals
            fall = jnp.where(used, jnp.maximum(-of_gaps / gaps, -of_duals / duals), 0).max()
            length = jnp.minimum(_TO_THE_WALL / jnp.maximum(fall, eps), 1)
            new = _Iterate(
                y + length * move,
                gaps + length * of_gaps,
                duals + length * of_duals,
                of_gaps / gaps < of_duals / duals,
                old.left - 1,
            )
            centre = (new.duality_gap / old.duality_gap) ** 3 * old.duality_gap / used.sum()
            return (centre - of_gaps * of_duals, new), None

        (_, new), _ = lax.scan(newton, (jnp.zeros_like(gaps), old), length=2)
        going = new.duality_gap > tolerance(new)
        new = choose(jnp.isfinite(new.duality_gap), new, old)
        return new._replace(left=jnp.where(going, new.left, 0))

    # The start is y = 0, with every product of a gap and its dual at the same level.
    reach = jnp.maximum(jnp.sqrt(gradient @ gradient), -limits.min())
    # Conflicting rows need multipliers as large as their caps, and others far less: start between.
    cap = jnp.where(soft, penalty, 0).sum() / jnp.maximum(soft.sum(), 1)
    level = reach * jnp.sqrt(reach * jnp.maximum(cap, reach))
    dual = jnp.minimum(level / (jnp.maximum(limits, 0) + reach), penalty / 2)
    duals = jnp.where(used, jnp.stack([dual, penalty - dual]), 0)
    gaps = jnp.where(used, level / duals, 0)
    first = _Iterate(jnp.zeros_like(gradient), gaps, duals, used & False, jnp.int32(_ITERATIONS))
    last = lax.while_loop(lambda iterate: iterate.left > 0, improve, first)

    upper_side = last.duals[0, 0] > last.duals[0, 1]
    has_dual, held = jnp.where(upper_side, last.binding[:, 0], last.binding[:, 1])
    sides = jnp.where(has_dual, jnp.where(upper_side, 1, -1), 0).astype(rows.dtype)
    active = has_dual & (held | (penalty == np.inf))
    multipliers = jnp.where(has_dual, last.duals[0, 0] - last.duals[0, 1], 0)
    # Rounding can close the gap with multipliers that do not balance the gradient.
    imbalance = last.y + gradient + multipliers @ rows
    is_balanced = imbalance @ imbalance <= eps**0.5 * (gradient @ gradient + last.y @ last.y)
    converged = is_balanced & (last.duality_gap <= tolerance(last))
    return Estimate(last.y, multipliers, sides, active, converged)
