"""First derivatives at an evaluated point, exact or by finite differences, and their cost."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.ledger import Ledger, tally
from jcde.points import Points

JacobianMode = Literal["exact", "finite_difference"]


class Derivatives(NamedTuple):
    """The gradient of f (None unless asked for), and one row for each of g and then h."""

    objective: Any
    constraints: Array


def _stack(fun: Array, g: Array, h: Array, objective: bool) -> Array:
    return jnp.concatenate([fun[..., None], g, h] if objective else [g, h], axis=-1)


def _finite_differences(
    ledger: Ledger, point: Points, objective: bool, step: Any
) -> tuple[Ledger, Array]:
    model, x = ledger.model, point.x
    width = model.upper - model.lower
    if step is None:
        step = np.sqrt(jnp.finfo(model.dtype).eps) * jnp.maximum(jnp.abs(x), 0.01 * width)
    step = jnp.minimum(step, width / 2)
    moved = jnp.clip(
        jnp.where(x + step <= model.upper, x + step, x - step), model.lower, model.upper
    )
    probes = jnp.where(jnp.eye(model.dim, dtype=bool), moved, x)
    ledger, probed = ledger.evaluate(probes, model.continuous, lazy=not objective)
    rise = _stack(probed.fun, probed.g, probed.h, objective)
    rise -= _stack(point.fun, point.g, point.h, objective)
    return ledger, rise.T / (moved - x)


def jacobian(
    ledger: Ledger, point: Points, mode: JacobianMode, *, objective: bool = False, step: Any = None
) -> tuple[Ledger, Derivatives]:
    """The derivatives at one evaluated point. Whole and fixed variables get zeros.

    With its point, an exact Jacobian costs one evaluation and a finite-difference one n + 1, for n
    continuous variables. A model that JAX cannot differentiate always takes finite differences. If
    the run stops on the way the values mean nothing, and nothing more will be evaluated.

    Args:
        objective: Differentiate f too. The point must have its objective.
        step: The absolute step of the finite differences, if not the usual one.
    """
    model, record = ledger.model, ledger.record
    ledger = ledger.update(njev=record.njev + tally(ledger.running))
    if mode == "exact" and model.differentiable:
        matrix = model.jacobian(point.x, objective)
        room = np.iinfo(np.int32).max - ledger.budget - record.waived
        saved = jnp.minimum(tally(model.continuous & ledger.running), room)
        ledger = ledger.update(waived=record.waived + saved)
    else:
        ledger, matrix = _finite_differences(ledger, point, objective, step)
    matrix = jnp.where(model.continuous, matrix, 0)
    return ledger, Derivatives(matrix[0], matrix[1:]) if objective else Derivatives(None, matrix)
