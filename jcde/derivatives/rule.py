"""The rule that tells JAX how a result changes with its problem. It runs only when asked for."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jcde.backend.promotion import standard_promotion
from jcde.backend.tracing import is_traced
from jcde.backend.underivable import underivable
from jcde.derivatives import sparse
from jcde.derivatives.optimum import reach
from jcde.derivatives.sensitivity import Sensitivity, sensitivity
from jcde.model.model import Model
from jcde.model.traced import TracedModel
from jcde.result import Result, user_point

_NO_THIRD_ORDER = (
    "`solve` has first and second derivatives only. For third ones, take central differences of "
    "the second"
)
_RULE_LOST = (
    "this version of JAX loses the rule for second derivatives of `solve` inside `scan`: upgrade "
    "JAX, use a Python loop, or take both derivatives in forward mode, with jax.jacfwd"
)


def with_derivatives(model: Model, result: Result) -> Result:
    """The same result, but differentiable with respect to the model's arrays."""
    if not (isinstance(model, TracedModel) and is_traced(model)):
        return result
    everything = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    floats = jax.tree.map(lambda leaf: leaf if _is_float(leaf) else None, everything)
    coding = model.coding
    if result.coordinates is not None:
        floats["x"] = None
    # With its numbers as operands, a model whose constants were edited compiles nothing anew.
    plain = dataclasses.replace(model.general, coding=None, fractional=None)
    attached = _attach(result.terms.maximize, plain, result.success, floats)
    if coding is not None and result.coordinates is not None:
        # The rule works in the search's terms, and JAX differentiates the way back to the user's.
        attached["x"] = everything["x"] = user_point(coding, attached["coordinates"])
    merged = jax.tree.map(lambda old, new: old if new is None else new, everything, attached)
    return Result(**merged)


def _is_float(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _changes(tangents: TracedModel) -> dict[int, Array]:
    """The tangents that are not known to be zero, by the place of their leaf in the model."""
    changes = {
        place: tangent
        for place, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and _is_float(tangent)
    }
    if any(map(jnp.iscomplexobj, changes.values())):
        raise TypeError(
            "`solve` cannot be differentiated with respect to complex numbers: pass their real "
            "and imaginary parts as separate `args`"
        )
    return changes


def _flat(arrays: Iterable[Array], model: TracedModel) -> Array:
    return jnp.concatenate([jnp.ravel(array).astype(model.dtype) for array in arrays])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(
    maximize: bool, model: TracedModel, success: Array, fields: dict[str, Any]
) -> dict[str, Any]:
    return fields


@functools.partial(_attach.defjvp, symbolic_zeros=True)
@standard_promotion()
def _attach_jvp(
    maximize: bool, primals: tuple, tangents: tuple
) -> tuple[dict[str, Any], dict[str, Any]]:
    model, success, fields = primals
    # A second derivative differentiates this rule, so its values must carry their own.
    attached, changes = _attach(maximize, *primals), _changes(tangents[0])
    if not changes:
        return attached, jax.tree.map(jnp.zeros_like, fields)
    if not model.differentiable:
        raise TypeError(
            "the derivatives of `solve` need those of the problem's functions, and JAX cannot "
            "differentiate these: give each callback in them a jax.custom_jvp"
        )
    change, is_sparse = _flat(changes.values(), model), sparse.suits(model)

    def by_jacobians(success: Array, fields: dict[str, Any]) -> dict[str, Any]:
        answer = lax.stop_gradient(jnp.where(success, fields["x"], np.nan))
        jacobians = _jacobians(tuple(changes), model, answer)
        return {
            name: jax.tree.map(
                functools.partial(_apply, jacobians.get(name, jacobians["search"]), change), field
            )
            for name, field in fields.items()
        }

    def by_one_solve(success: Array, fields: dict[str, Any]) -> dict[str, Any]:
        is_found = success & (fields["optimality"] <= reach(model))
        own = [jnp.where(is_found, tangent, 0) for tangent in changes.values()]
        multipliers = jnp.where(is_found, fields["multipliers"], 0)
        moved = sparse.changes_of_answer(tuple(changes), model, own, fields["x"], multipliers)

        def marked(name: str, like: Array) -> Array:
            return moved.get(name, 0) + _missing(is_found & (name in moved), change, like)

        return {
            name: jax.tree.map(functools.partial(marked, name), f) for name, f in fields.items()
        }

    def one_run(success: Array, fields: dict[str, Any]) -> dict[str, Any]:
        coded = fields["x"] is None
        flat = fields["coordinates"] if coded else model.layout.flatten(fields["x"])
        moved = (by_one_solve if is_sparse else by_jacobians)(success, fields | {"x": flat})
        tolerance = tangents[0].equality_tol
        if isinstance(tolerance, SymbolicZero):
            tolerance = jnp.zeros_like(model.equality_tol)
        point = (
            {"x": None, "coordinates": moved["x"]}
            if coded
            else {"x": model.layout.unflatten(moved["x"])}
        )
        fun = -moved["fun"] if maximize else moved["fun"]
        return moved | point | {"fun": fun, "equality_tol": tolerance}

    runs = jax.vmap(one_run) if success.ndim else one_run
    return attached, runs(success, attached if is_sparse else fields)


def _sensitivity(places: tuple[int, ...], model: TracedModel, answer: Array) -> Sensitivity:
    """With respect to the model's leaves at these places, as one flat vector."""
    leaves, structure = jax.tree.flatten(model)
    ends = np.cumsum([leaves[place].size for place in places])

    def shifted(shift: Array) -> TracedModel:
        changed = list(leaves)
        for place, part in zip(places, jnp.split(shift, ends[:-1]), strict=True):
            changed[place] += part.reshape(leaves[place].shape).astype(leaves[place].dtype)
        return jax.tree.unflatten(structure, changed)

    sizes = jnp.abs(_flat((leaves[place] for place in places), model))
    return sensitivity(shifted, jnp.where((sizes > 0) & (sizes < np.inf), sizes, 1), model, answer)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def _jacobians(places: tuple[int, ...], model: TracedModel, answer: Array) -> dict[str, Array]:
    # Accelerators multiply matrices in less than single precision unless told otherwise.
    with jax.default_matmul_precision("highest"):
        return _sensitivity(places, underivable(model, _RULE_LOST), answer).jacobians()


@functools.partial(_jacobians.defjvp, symbolic_zeros=True)
@standard_promotion()
def _jacobians_jvp(places: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple[dict, dict]:
    model, answer = underivable(primals, _NO_THIRD_ORDER)
    leaves = jax.tree.leaves(model)
    # The second derivative may be with respect to other leaves than the first.
    changes = {place: jnp.zeros_like(leaves[place]) for place in places} | _changes(tangents[0])
    both = _second_order(tuple(changes), model, answer, _flat(changes.values(), model))
    size = sum(jnp.size(leaves[place]) for place in places)
    return jax.tree.map(lambda jacobian: jacobian[..., :size], both)


@functools.partial(jax.jit, static_argnums=0)
def _second_order(
    places: tuple[int, ...], model: TracedModel, answer: Array, change: Array
) -> tuple[dict[str, Array], dict[str, Array]]:
    with jax.default_matmul_precision("highest"):
        found = _sensitivity(places, model, answer)
        return found.jacobians(), found.changes_of_jacobians(change)


def _spoil(tangent: Array) -> Array:
    """NaN for whatever is not zero, in reverse mode as in forward mode.

    A product with NaN would spoil zeros too, and so let one failed run into the derivative of the
    best. JAX transposes a custom solve by calling it, though it is not linear.
    """
    return lax.custom_linear_solve(
        lambda t: t, tangent, lambda _, t: jnp.where(t == 0, t, np.nan), symmetric=True
    )


@jax.custom_jvp
def _zero_if_missing(jacobian: Array) -> Array:
    """Its tangent passes as it is, so a missing derivative has no second derivative either."""
    return jnp.where(jnp.isfinite(jacobian), jacobian, 0)


_zero_if_missing.defjvps(lambda tangent, *_: tangent)


@jax.jit
def _apply(jacobian: Array, change: Array, like: Array) -> Array:
    """`jacobian @ change` in the shape of `like`; NaN only where a missing entry is needed."""
    product = (_zero_if_missing(jacobian) * change).sum(axis=-1)
    return product + _missing(jnp.isfinite(jacobian), change, like)


@jax.jit
def _missing(known: Array, change: Array, like: Array) -> Array:
    """0 in the shape of `like`, or NaN where a derivative that is not `known` is needed."""
    needed = jnp.where(known, 0, _spoil(change)).sum(axis=-1)
    return _spoil(jnp.broadcast_to(needed, like.shape))
