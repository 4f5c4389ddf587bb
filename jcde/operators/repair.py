"""Gradient-based repair: Newton steps on the violated constraints (Takahama and Sakai, 2006)."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.fusion import each
from jcde.ledger import Ledger, tally
from jcde.operators.jacobian import JacobianMode, jacobian
from jcde.operators.sampling import uniform
from jcde.points import Points, as_batch, choose, row


def _solve_gram(vectors: Array, right: Array) -> Array:
    """Solve (V Vᵀ + λ I) y = right by elimination: a LAPACK call would prevent fusion."""
    size = len(vectors)
    damping = jnp.finfo(vectors.dtype).eps ** 0.65 * jnp.eye(size, dtype=vectors.dtype)
    gram = each(lambda vector: vectors @ vector)(vectors) + damping

    def eliminate(k: Array, system: Array) -> Array:
        pivot_row = row(system, k) / row(row(system, k), k)
        others = system - row(system.T, k)[:, None] * pivot_row
        return jnp.where((jnp.arange(size) == k)[:, None], pivot_row, others)

    return lax.fori_loop(0, size, eliminate, jnp.concatenate([gram, right[:, None]], axis=1))[:, -1]


def least_norm_step(matrix: Array, residuals: Array) -> Array:
    """J⁺ r, by damped normal equations on rows scaled to a largest entry of 1.

    Dependent and zero rows do no harm. Rows that contradict each other are balanced after the
    scaling, so that their units do not matter.
    """
    scales = each(lambda entries: jnp.abs(entries).max())(matrix)
    scales = jnp.where(scales == 0, np.inf, scales)
    matrix, residuals = matrix / scales[:, None], residuals / scales
    if len(matrix) <= matrix.shape[1]:
        return _solve_gram(matrix, residuals) @ matrix
    return _solve_gram(matrix.T, residuals @ matrix)


def repair(
    key: Array, ledger: Ledger, point: Points, max_steps: int, mode: JacobianMode
) -> tuple[Ledger, Points]:
    """Step one evaluated point towards feasibility, and return where it ends, even if worse.

    It stops when feasible, after `max_steps`, and with probability 1/2 whenever just one
    constraint is violated. `stats["repairs"]` counts the steps that were evaluated.
    """
    model = ledger.model
    if not model.n_inequalities + model.n_equalities:
        return ledger, point
    gives_up = uniform(key, (max_steps + 1,)) < 0.5

    def goes_on(loop: tuple[Array, Ledger, Points]) -> Array:
        steps, ledger, point = loop
        violated = tally(model.excess(point.g, point.h) > 0)
        worth_it = (violated > 1) | ((violated == 1) & ~row(gives_up, steps))
        return (steps < max_steps) & ledger.running & (point.violation < np.inf) & worth_it

    def newton_step(loop: tuple[Array, Ledger, Points]) -> tuple[Array, Ledger, Points]:
        steps, ledger, point = loop
        violated = model.excess(point.g, point.h) > 0
        ledger, derivatives = jacobian(ledger, point, mode)
        step = least_norm_step(
            jnp.where(violated[:, None], derivatives.constraints, 0),
            jnp.where(violated, jnp.concatenate([point.g, point.h]), 0),
        )
        usable = jnp.isfinite(step).all() & (step != 0).any() & ledger.running
        x = jnp.where(usable, jnp.clip(point.x - step, model.lower, model.upper), point.x)
        ledger, moved = ledger.evaluate(as_batch(x), usable, lazy=True)
        point = choose(usable, row(moved, 0), point)
        return jnp.where(usable, steps + 1, max_steps), ledger.count(repairs=usable), point

    start: tuple = np.int32(0), ledger, point
    return lax.while_loop(goes_on, newton_step, start)[1:]
