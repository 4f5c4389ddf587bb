"""The rule that tells JAX how a result changes with its problem. It runs only when asked for."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jcde.backend.promotion import standard_promotion
from jcde.backend.tracing import is_traced
from jcde.derivatives.sensitivity import sensitivities
from jcde.evaluation.model import Model
from jcde.evaluation.traced import TracedModel
from jcde.result import Result, user_point


def with_derivatives(model: Model, result: Result) -> Result:
    """The same result, but differentiable with respect to the model's arrays."""
    if not (isinstance(model, TracedModel) and is_traced(model)):
        return result
    everything = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    floats = jax.tree.map(lambda leaf: leaf if _is_float(leaf) else None, everything)
    coding = model.coding
    if result.coordinates is not None:
        floats["x"] = None
    plain = dataclasses.replace(model, coding=None)
    attached = _attach(result.terms.maximize, plain, result.success, floats)
    if coding is not None and result.coordinates is not None:
        # The rule works in the search's terms, and JAX differentiates the way back to the user's.
        attached["x"] = everything["x"] = user_point(coding, attached["coordinates"])
    merged = jax.tree.map(lambda old, new: old if new is None else new, everything, attached)
    return Result(**merged)


def _is_float(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)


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
    changes = {
        place: tangent
        for place, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, SymbolicZero) and _is_float(tangent)
    }
    if not changes:
        return fields, jax.tree.map(jnp.zeros_like, fields)
    if not model.differentiable:
        raise TypeError(
            "the derivatives of `solve` need those of the problem's functions, and JAX cannot "
            "differentiate these: give each callback in them a jax.custom_jvp"
        )
    if any(map(jnp.iscomplexobj, changes.values())):
        raise TypeError(
            "`solve` cannot be differentiated with respect to complex numbers: pass their real "
            "and imaginary parts as separate `args`"
        )
    change = jnp.concatenate([jnp.ravel(t).astype(model.dtype) for t in changes.values()])

    def one_run(success: Array, fields: dict[str, Any]) -> dict[str, Any]:
        coded = fields["x"] is None
        flat = fields["coordinates"] if coded else model.layout.flatten(fields["x"])
        answer = jnp.where(success, flat, np.nan)
        jacobians = _jacobians(tuple(changes), model, answer)
        jacobians["coordinates"] = jacobians["x"]
        if maximize:
            jacobians["fun"] = -jacobians["fun"]
        # A field with no Jacobian, such as the history, belongs to the search.
        unknown = jnp.full(len(change), np.nan, model.dtype)
        moved = {
            name: jax.tree.map(
                functools.partial(_apply, jacobians.get(name, unknown), change),
                answer if name == "x" else field,
            )
            for name, field in fields.items()
        }
        tolerance = tangents[0].equality_tol
        if isinstance(tolerance, SymbolicZero):
            tolerance = jnp.zeros_like(model.equality_tol)
        x = None if coded else model.layout.unflatten(moved["x"])
        return moved | {"x": x, "equality_tol": tolerance}

    return fields, (jax.vmap(one_run) if success.ndim else one_run)(success, fields)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def _jacobians(places: tuple[int, ...], model: TracedModel, answer: Array) -> dict[str, Array]:
    """With respect to the model's leaves at these places, as one flat vector."""
    leaves, structure = jax.tree.flatten(model)
    ends = np.cumsum([leaves[place].size for place in places])

    def shifted(shift: Array) -> TracedModel:
        changed = list(leaves)
        for place, part in zip(places, jnp.split(shift, ends[:-1]), strict=True):
            changed[place] += part.reshape(leaves[place].shape).astype(leaves[place].dtype)
        return jax.tree.unflatten(structure, changed)

    sizes = jnp.concatenate([jnp.abs(leaves[p]).ravel().astype(model.dtype) for p in places])
    scale = jnp.where((sizes > 0) & (sizes < np.inf), sizes, 1)
    # Accelerators multiply matrices in less than single precision unless told otherwise.
    with jax.default_matmul_precision("highest"):
        return sensitivities(shifted, scale, model, answer)


@_jacobians.defjvp
def _refuse_second_derivatives(*_: Any) -> Any:
    raise NotImplementedError(
        "`solve` has first derivatives only. For second ones, take central differences of the first"
    )


def _spoil(tangent: Array) -> Array:
    """NaN for whatever is not zero, in reverse mode as in forward mode.

    A product with NaN would spoil zeros too, and so let one failed run into the derivative of the
    best. JAX transposes a custom solve by calling it, though it is not linear.
    """
    return lax.custom_linear_solve(
        lambda t: t, tangent, lambda _, t: jnp.where(t == 0, t, np.nan), symmetric=True
    )


@jax.jit
def _apply(jacobian: Array, change: Array, like: Array) -> Array:
    """`jacobian @ change` in the shape of `like`; NaN only where a missing entry is needed."""
    known = jnp.isfinite(jacobian)
    product = (jnp.where(known, jacobian, 0) * change).sum(axis=-1)
    needed = jnp.where(known, 0, _spoil(change)).sum(axis=-1)
    return product + _spoil(jnp.broadcast_to(needed, like.shape))
