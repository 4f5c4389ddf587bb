"""First derivatives at an evaluated point, exact or by finite differences, and their cost."""

import functools
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jcde.ledger import Ledger
from jcde.model.model import Model
from jcde.operators import differences
from jcde.points import Points, stacked

JacobianMode = Literal["exact", "finite_difference"]


class Derivatives(NamedTuple):
    """The gradient of f (None unless asked for), and one row for each of g and then h."""

    objective: Any
    constraints: Array


def is_exact(model: Model, mode: JacobianMode) -> bool:
    return mode == "exact" and model.differentiable


def _probes(model: Model, x: Array, step: Any) -> tuple[Array, Array]:
    """One point for each variable, and where each has moved its variable to."""
    width = model.upper - model.lower
    step = differences.forward_step(x, width) if step is None else step
    moved = differences.shifted(x, step, width, model.lower, model.upper)
    return differences.probes(x, moved), moved


def _quotients(point: Points, probed: Points, moved: Array, objective: bool) -> Array:
    matrix = differences.quotients(stacked(point), stacked(probed), moved - point.x).T
    return matrix if objective else matrix[1 + point.other_funs.size :]


def jacobian(
    ledger: Ledger, point: Points, mode: JacobianMode, *, objective: bool = False, step: Any = None
) -> tuple[Ledger, Derivatives]:
    """The derivatives at one evaluated point. Integer and fixed variables get zeros.

    With its point, an exact Jacobian costs one evaluation and a finite-difference one n + 1, for n
    continuous variables. A model that JAX cannot differentiate always takes finite differences. If
    the run stops on the way the values mean nothing, and nothing more will be evaluated.

    Args:
        objective: Differentiate f too. The point must have its objective.
        step: The absolute step of the finite differences, if not the usual one.
    """
    model, exact = ledger.model, is_exact(ledger.model, mode)
    ledger = ledger.count_jacobians(True, model.continuous & exact)
    if exact:
        matrix = model.jacobian(point.x, objective)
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
    exact = is_exact(model, mode)
    ledger = ledger.count_jacobians(wanted, charged & exact)
    if exact:
        matrices = jax.vmap(lambda x: model.jacobian(x, False))(points.x)
    else:
        probes, moved = jax.vmap(functools.partial(_probes, model))(points.x, steps)
        ledger, probed = ledger.evaluate(probes.reshape(-1, model.dim), charged.ravel(), lazy=True)
        probed = jax.tree.map(lambda leaf: leaf.reshape(*charged.shape, *leaf.shape[1:]), probed)
        matrices = jax.vmap(functools.partial(_quotients, objective=False))(points, probed, moved)
    return ledger, jnp.where(model.continuous, matrices, 0)
