"""Gradient-based repair: Newton steps on the violated constraints (Takahama and Sakai, 2006)."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.fusion import each
from jcde.ledger import Ledger, tally
from jcde.model.model import Model
from jcde.operators.jacobian import JacobianMode, constraint_jacobians, jacobian
from jcde.operators.sampling import uniform
from jcde.operators.wide import for_batches
from jcde.points import Points, as_batch, choose, row, rows, with_rows

_AT_ONCE = 1 / 3  # of the rows: about a tenth are chosen, and more in some run of many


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


def _is_worth_a_step(model: Model, point: Points, gives_up: Array) -> Array:
    violated = tally(model.excess(point.g, point.h) > 0)
    return (point.violation < np.inf) & ((violated > 1) | ((violated == 1) & ~gives_up))


def _newton_point(model: Model, point: Points, matrix: Array, due: Array) -> tuple[Array, Array]:
    """Where the step leads, and whether it can be taken."""
    violated = model.excess(point.g, point.h) > 0
    step = least_norm_step(
        jnp.where(violated[:, None], matrix, 0),
        jnp.where(violated, jnp.concatenate([point.g, point.h]), 0),
    )
    usable = jnp.isfinite(step).all() & (step != 0).any() & due
    return jnp.where(usable, jnp.clip(point.x - step, model.lower, model.upper), point.x), usable


def _gives_up(key: Array, max_steps: int) -> Array:
    return uniform(key, (max_steps + 1,)) < 0.5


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
    gives_up = _gives_up(key, max_steps)

    def goes_on(loop: tuple[Array, Ledger, Points]) -> Array:
        steps, ledger, point = loop
        worth_it = _is_worth_a_step(model, point, row(gives_up, steps))
        return (steps < max_steps) & ledger.running & worth_it

    def newton_step(loop: tuple[Array, Ledger, Points]) -> tuple[Array, Ledger, Points]:
        steps, ledger, point = loop
        ledger, derivatives = jacobian(ledger, point, mode)
        x, usable = _newton_point(model, point, derivatives.constraints, ledger.running)
        ledger, moved = ledger.evaluate(as_batch(x), usable, lazy=True)
        point = choose(usable, row(moved, 0), point)
        return jnp.where(usable, steps + 1, max_steps), ledger.count(repairs=usable), point

    start: tuple = np.int32(0), ledger, point
    return lax.while_loop(goes_on, newton_step, start)[1:]


def repair_together(
    key_of: Callable[[Array], Array],
    ledger: Ledger,
    points: Points,
    chosen: Array,
    max_steps: int,
    mode: JacobianMode,
) -> tuple[Ledger, Points]:
    """`repair` for each chosen row i, with `key_of(i)`, but side by side: for an accelerator.

    The same points are evaluated, in another order.
    """
    model = ledger.model
    if not model.n_inequalities + model.n_equalities:
        return ledger, points

    def newton_step(loop: tuple[Ledger, Points, Array], gives_up: Array) -> tuple[tuple, None]:
        ledger, batch, due = loop
        due &= jax.vmap(functools.partial(_is_worth_a_step, model))(batch, gives_up)
        ledger, matrices = constraint_jacobians(ledger, batch, due, mode)
        x, due = jax.vmap(functools.partial(_newton_point, model))(batch, matrices, due)
        before = ledger.nfev
        ledger, moved = ledger.evaluate(x, due, lazy=True)
        return (ledger.count(repairs=ledger.nfev - before), choose(due, moved, batch), due), None

    def visit(places: Array, due: Array, carry: tuple[Ledger, Points]) -> tuple[Ledger, Points]:
        ledger, points = carry
        gives_up = jax.vmap(lambda i: _gives_up(key_of(i), max_steps)[:-1], out_axes=1)(places)
        (ledger, batch, _), _ = lax.scan(newton_step, (ledger, rows(points, places), due), gives_up)
        return ledger, with_rows(points, places, batch)

    return for_batches(chosen, math.ceil(len(chosen) * _AT_ONCE), visit, (ledger, points))
