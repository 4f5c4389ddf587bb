"""A program's branches, as they suit an accelerator.

There each test of a condition is a round trip to the host, so a cheap branch is better computed and
thrown away. And JAX batches a branch by giving every run a copy of all that it reads, a model's
weights included, and by computing it even if no run takes it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun, jaxprs_in_params, primitives

from jcde.backend.jaxprs import equations

# These are worth a test, as is the user's model, whose cost is not known.
_COSTLY = frozenset(
    """
    cholesky cond eigh geqrf householder_product lu pure_callback qr scan svd triangular_solve while
    """.split()
)
_MODEL = "jcde_model"


def marked_as_model(function: Callable) -> Callable:
    """`jax.jit(function)`, under a name that lasts through `vmap` and differentiation."""

    def marked(*arguments: Any) -> Any:
        return function(*arguments)

    marked.__name__ = marked.__qualname__ = _MODEL
    return jax.jit(marked)


def _is_model(equation: Any) -> bool:
    return equation.params.get("name") == _MODEL


def rewritten(
    jaxpr: Jaxpr,
    replacement: Callable[[Any], Callable | None],
    spared: Callable[[Any], bool] = lambda equation: False,
) -> Jaxpr:
    """The jaxpr with a function in the place of each equation that has one, the innermost first."""

    def inside(value: Any) -> Any:
        if isinstance(value, ClosedJaxpr):
            new = rewritten(value.jaxpr, replacement, spared)
            return value if new is value.jaxpr else ClosedJaxpr(new, value.consts)
        if type(value) is tuple:
            parts = tuple(map(inside, value))
            return value if _same(parts, value) else parts
        return value

    def visit(equation: Any) -> Any:
        if spared(equation):
            return equation
        params = {name: inside(value) for name, value in equation.params.items()}
        if not _same(params.values(), equation.params.values()):
            inner = (part.effects for part in jaxprs_in_params(params))
            equation = equation.replace(params=params, effects=set(equation.effects).union(*inner))
        if (function := replacement(equation)) is None:
            return equation
        call = jax.make_jaxpr(function)(*(variable.aval for variable in equation.invars))
        return equation.replace(
            primitive=primitives.closed_call_p, params={"call_jaxpr": call}, effects=call.effects
        )

    visited = list(map(visit, jaxpr.eqns))
    if _same(visited, jaxpr.eqns):
        return jaxpr
    return jaxpr.replace(eqns=visited, effects=set().union(*(each.effects for each in visited)))


def _same(these: Any, those: Any) -> bool:
    return all(this is that for this, that in zip(these, those, strict=True))


def with_wide_branches(jaxpr: Jaxpr) -> Jaxpr:
    """The same computation. The branches of the user's model stay as they are."""

    def replacement(equation: Any) -> Callable | None:
        if equation.primitive is not primitives.cond_p or equation.params.get("branches_platforms"):
            return None
        branches = equation.params["branches"]
        return _switch(list(map(jaxpr_as_fun, branches)), list(map(_is_cheap, branches)))

    return rewritten(jaxpr, replacement, _is_model)


def _is_cheap(branch: ClosedJaxpr) -> bool:
    return not branch.effects and not any(
        equation.primitive.name in _COSTLY or _is_model(equation)
        for equation in equations(branch.jaxpr)
    )


def _pick(index: Array, outcomes: Sequence[list[Array]]) -> list[Array]:
    return [
        lax.select_n(lax.broadcast_in_dim(index, cases[0].shape, range(index.ndim)), *cases)
        for cases in zip(*outcomes, strict=True)
    ]


def _switch(branches: Sequence[Callable], cheap: Sequence[bool]) -> Callable:
    """`lax.switch` as a function of the index and the operands."""
    if all(cheap):
        return lambda index, *operands: _pick(index, [branch(*operands) for branch in branches])

    @custom_vmap
    def switch(index: Array, *operands: Array) -> list[Array]:
        return lax.switch(index, branches, *operands)

    @switch.def_vmap
    def batch(size: int, batched: list[bool], index: Array, *operands: Array) -> tuple[list, list]:
        axes = tuple(0 if own else None for own in batched[1:])
        wide = [jax.vmap(branch, axes, axis_size=size) for branch in branches]
        if batched[0]:
            outcomes = [
                branch(*operands) if free else _if_any(branch, axes, index == place, operands)
                for place, (branch, free) in enumerate(zip(wide, cheap, strict=True))
            ]
            outputs = _pick(index, outcomes)
        else:
            outputs = _switch(wide, cheap)(index, *operands)
        return outputs, [True] * len(outputs)

    return switch


def _if_any(branch: Callable, axes: tuple, takes: Array, operands: tuple) -> list[Array]:
    """The batched branch's outputs, which mean something only in the rows that take it."""

    def taken(takes: Array, *operands: Array) -> list[Array]:
        # The other rows follow one that takes it, so that they prolong none of its loops.
        leaders = jnp.where(takes, lax.iota(np.int32, len(takes)), jnp.argmax(takes))
        pairs = zip(operands, axes, strict=True)
        return branch(*(operand if axis is None else operand[leaders] for operand, axis in pairs))

    traced = jax.make_jaxpr(taken)(takes, *operands)

    def skipped(*_: Array) -> list[Array]:
        return [jnp.zeros(aval.shape, aval.dtype) for aval in traced.out_avals]

    either = _switch([skipped, jaxpr_as_fun(traced)], [True, False])
    return either(takes.any().astype(np.int32), takes, *operands)
