"""First derivatives at an evaluated point, exact or by finite differences, and their cost."""

import functools
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.evaluation.model import Model
from jcde.ledger import Ledger, tally
from jcde.points import Points

JacobianMode = Literal["exact", "finite_difference"]


class Derivatives(NamedTuple):
    """The gradient of f (None unless asked for), and one row for each of g and then h."""

    objective: Any
    constraints: Array


def _stack(fun: Array, g: Array, h: Array, objective: bool) -> Array:
    return jnp.concatenate([fun[..., None], g, h] if objective else [g, h], axis=-1)


def _probes(model: Model, x: Array, step: Any) -> tuple[Array, Array]:
    """One point for each variable, and where each has moved its variable to."""
    width = model.upper - model.lower
    if step is None:
        step = np.sqrt(jnp.finfo(model.dtype).eps) * jnp.maximum(jnp.abs(x), 0.01 * width)
    step = jnp.minimum(step, width / 2)
    moved = jnp.clip(
        jnp.where(x + step <= model.upper, x + step, x - step), model.lower, model.upper
    )
    return jnp.where(jnp.eye(model.dim, dtype=bool), moved, x), moved


def _quotients(point: Points, probed: Points, moved: Array, objective: bool) -> Array:
    rise = _stack(probed.fun, probed.g, probed.h, objective)
    rise -= _stack(point.fun, point.g, point.h, objective)
    return rise.T / (moved - point.x)


def _waive(ledger: Ledger, variables: Array) -> Ledger:
    waived = ledger.record.waived
    room = np.iinfo(np.int32).max - ledger.budget - waived
    return ledger.update(waived=waived + jnp.minimum(tally(variables & ledger.running), room))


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
        ledger = _waive(ledger, model.continuous)
    else:
        probes, moved = _probes(model, point.x, step)
        ledger, probed = ledger.evaluate(probes, model.continuous, lazy=not objective)
        matrix = _quotients(point, probed, moved, objective)
    matrix = jnp.where(model.continuous, matrix, 0)
    return ledger, Derivatives(matrix[0], matrix[1:]) if objective else Derivatives(None, matrix)


def constraint_jacobians(
    ledger: Ledger, points: Points, wanted: Array, mode: JacobianMode, steps: Any = None
) -> tuple[Ledger, Array]:
    """`jacobian(...).constraints` for a whole batch at once. Only the wanted rows are charged."""
    model, charged = ledger.model, wanted[:, None] & ledger.model.continuous
    ledger = ledger.update(njev=ledger.record.njev + tally(wanted & ledger.running))
    if mode == "exact" and model.differentiable:
        matrices = jax.vmap(lambda x: model.jacobian(x, False))(points.x)
        ledger = _waive(ledger, charged)
    else:
        probes, moved = jax.vmap(functools.partial(_probes, model))(points.x, steps)
        ledger, probed = ledger.evaluate(probes.reshape(-1, model.dim), charged.ravel(), lazy=True)
        probed = jax.tree.map(lambda leaf: leaf.reshape(*charged.shape, *leaf.shape[1:]), probed)
        matrices = jax.vmap(functools.partial(_quotients, objective=False))(points, probed, moved)
    return ledger, jnp.where(model.continuous, matrices, 0)
