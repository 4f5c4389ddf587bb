"""How the optimum of a large sparse problem moves: one solve of the KKT system of its active set.

No Jacobian is formed, so the number of parameters does not matter. The result's own point and
multipliers carry their derivatives in, which gives the second ones too.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.native.calls import natively
from jcde.local import kkt
from jcde.local.scaling import length_of
from jcde.model.sparsity import products
from jcde.model.sparsity.structure import Derivatives, Sparsity
from jcde.model.traced import TracedModel
from jcde.modelling.outputs import finite_slack
from jcde.points import take

_DENSE = 50  # up to so many variables the dense rule is cheap, and it can also tell kinks
_SOLVE_EXPONENT, _USABLE_EXPONENT = 0.75, 0.3  # of eps: the residual sought, and the most allowed


def suits(model: TracedModel) -> bool:
    if model.sparsity is None or model.dim <= _DENSE:
        return False
    return products.second_order(model.program) == products.FORWARD_OVER_REVERSE


class _ActiveSet(NamedTuple):
    """The optimality conditions at the answer.

    Attributes:
        sides: For each variable and constraint, 1 or −1 if it is at its upper or lower bound.
        unknown: The variables that are free, and the constraints that have a multiplier.
        scales: Their natural sizes, and `size` that of f.
    """

    derivatives: Derivatives
    sides: Array
    unknown: Array
    scales: Array
    size: Array


def _active_set(model: TracedModel, x: Array, multipliers: Array) -> _ActiveSet:
    """A bound is active if its multiplier is larger than its gap, each by its natural size."""
    sparsity = model.sparsity
    assert sparsity is not None
    weights = jnp.concatenate([jnp.ones(1, model.dtype), multipliers])
    found = products.unpacked(sparsity, model.products_at(x, weights))
    pressure = -(found.gradient + kkt.weighted(sparsity, found.jacobian, multipliers))
    found = kkt.masked(sparsity, found, model.continuous)
    scale = jnp.where(model.continuous, length_of(model, jnp.ones_like(x), jnp.abs(x)), 1)
    size, of_rows = (
        jnp.where(sizes > 0, sizes, 1)
        for sizes in (
            kkt.largest_of_objective(sparsity, found, scale),
            kkt.largest_in_rows(sparsity, found.jacobian, scale),
        )
    )
    scales, forces = jnp.concatenate([scale, of_rows]), jnp.concatenate([pressure, multipliers])
    _, g, h = model.values(x)
    band, upwards = model.equality_band, forces > 0
    above = jnp.concatenate([model.upper - x, -g, band - h])
    below = jnp.concatenate([x - model.lower, jnp.full_like(g, np.inf), h + band])
    is_active = jnp.where(upwards, above, below) / scales < jnp.abs(forces) * scales / size
    is_active |= jnp.concatenate([model.lower == model.upper, jnp.zeros(len(g), bool), band == 0])
    is_active &= ~jnp.pad(model.integer, (0, len(multipliers)))
    sides = jnp.where(is_active, jnp.where(upwards, 1, -1), 0).astype(model.dtype)
    unknown = jnp.concatenate([model.continuous & ~is_active[: model.dim], is_active[model.dim :]])
    return _ActiveSet(found, sides, unknown, scales, size)


def _solved(sparsity: Sparsity, active: _ActiveSet, right: Array) -> Array:
    """NaN unless this is a minimum, and its conditions can be kept."""
    dim, eps = len(sparsity.gradient), float(np.finfo(right.dtype).eps)
    found = kkt.masked(sparsity, active.derivatives, active.unknown[:dim])
    counts = take(active.unknown[dim:], sparsity.jacobian.rows)
    found = found._replace(jacobian=jnp.where(counts, found.jacobian, 0))
    system = kkt.System.of(jnp.zeros_like(right), found, active.scales, active.size)
    diagonal = jnp.where(
        active.unknown, jnp.pad(found.diagonal, (0, len(right) - dim)), system.units
    )
    system = system._replace(diagonal=diagonal)
    factors, is_minimum = system.factorised(sparsity)
    solution, left = system.solved(sparsity, factors, right, eps**_SOLVE_EXPONENT)
    is_right = (is_minimum & (left <= eps**_USABLE_EXPONENT)) | (right == 0).all()
    return jnp.where(active.unknown, jnp.where(is_right, solution, np.nan), right)


@functools.partial(jax.jit, static_argnums=0)
def changes_of_answer(
    places: tuple[int, ...], model: TracedModel, changes: list[Array], x: Array, multipliers: Array
) -> dict[str, Array]:
    """Those of a result's fields, if the model's leaves at these places change so."""
    leaves, structure = jax.tree.flatten(model)
    parameters, dim = [leaves[place] for place in places], model.dim
    fixed = lax.stop_gradient((model, x, multipliers))
    active = _active_set(*fixed)
    at_bound, at_limit = jnp.split(active.sides, [dim])
    multipliers = jnp.where(active.unknown[dim:], multipliers, 0)

    def with_parameters(function: Callable[..., Array]) -> Callable[..., Array]:
        def call(parameters: list[Array], *arrays: Array) -> Array:
            given = dict(zip(places, parameters, strict=True))
            own = [given.get(place, leaf) for place, leaf in enumerate(leaves)]
            return function(jax.tree.unflatten(structure, own), *arrays)

        return call

    def bound(model: TracedModel) -> Array:
        return jnp.where(at_bound > 0, model.upper, jnp.where(at_bound < 0, model.lower, 0))

    def values(model: TracedModel, x: Array) -> Array:
        f, g, h = model.values(x)
        return jnp.concatenate([f, finite_slack(g), h])

    def misses(model: TracedModel, x: Array) -> Array:
        band = jnp.pad(model.equality_band, (model.n_inequalities, 0))
        return values(model, x) - jnp.pad(at_limit * band, (1, 0))

    def lagrangian(model: TracedModel, x: Array, multipliers: Array) -> Array:
        rows = misses(model, x)
        return rows[0] + (multipliers * rows[1:]).sum()

    def conditions(model: TracedModel, x: Array, multipliers: Array) -> Array:
        gradient = jax.grad(lagrangian, 1)(model, x, multipliers)
        return jnp.where(active.unknown, jnp.concatenate([gradient, misses(model, x)[1:]]), 0)

    def times(vector: Array) -> Array:
        parts = tuple(jnp.split(jnp.where(active.unknown, vector, 0), [dim]))
        product = jax.jvp(functools.partial(conditions, model), (x, multipliers), parts)[1]
        return jnp.where(active.unknown, product, vector)

    def along(function: Callable[..., Array], move: Array, *others: Array) -> Array:
        whole = with_parameters(function)
        return jax.jvp(lambda *both: whole(*both, *others), (parameters, x), (changes, move))[1]

    def solve(_: Callable, right: Array) -> Array:
        return natively(_solved, model.sparsity, active, right)

    carried = jax.jvp(with_parameters(bound), (parameters,), (changes,))[1]
    right = -along(conditions, carried, multipliers)
    move, of_multipliers = jnp.split(
        lax.custom_linear_solve(times, right, solve, symmetric=True), [dim]
    )
    _, g, h = jnp.split(along(values, carried + move), [1, 1 + model.n_inequalities])
    # By the envelope theorem, f needs no solve.
    fun = along(lagrangian, carried, multipliers)
    fields = {"x": carried + move, "fun": fun, "inequalities": g, "equalities": h}
    fields |= {"multipliers": of_multipliers, "violation": jnp.zeros_like(fun)}
    # With an empty output, XLA can mistake the foreign call for one of an older kind.
    return {name: field for name, field in fields.items() if field.size}
