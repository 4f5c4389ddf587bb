"""Compile a function, loops and all, into one CPU kernel.

XLA's CPU runtime dispatches each operation by itself, which on small arrays costs several times
the arithmetic. A call marked `xla_cpu_small_call` is emitted as one native function instead.
That emitter lacks sorts and library calls, and in older versions scatters, so only what it can emit
is marked.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.extend.core import jaxprs_in_params

from jcde.backend import private
from jcde.backend.branches import with_wide_branches
from jcde.backend.jaxprs import equations
from jcde.backend.tracing import for_xla_on_a_cpu, is_traced, on_cpu

set_xla_metadata = private.part("set_xla_metadata")

# From these sizes on, XLA hands the work to a library or to several threads.
_REDUCTION_LIMIT = 4096
_MATRIX_LIMIT = 2**16
_ARRAY_LIMIT = 2**19
_CONSTANT_LIMIT = 1024

_REDUCTIONS = frozenset(
    """
    argmax argmin cummax cummin cumprod cumsum reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum
    """.split()
)
_OTHER_OPERATIONS = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type broadcast_in_dim
    cbrt ceil clamp closed_call concatenate cond convert_element_type copy cos cosh custom_jvp_call
    custom_vjp_call custom_vmap_call div dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp
    exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le log log1p logistic lt max min
    mul ne neg nextafter not optimization_barrier or pad pow pvary random_bits random_fold_in
    random_split random_unwrap random_wrap rem reshape rev round rsqrt scan select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh tile transpose unstack while xla_metadata_value xor
    """.split()
)
_SCATTERS = frozenset(f"scatter{kind}" for kind in ("", "-add", "-sub", "-mul", "-min", "-max"))
EMITTED = _REDUCTIONS | _OTHER_OPERATIONS | {"dot_general"}


def _makes_kernels() -> bool:
    return set_xla_metadata is not None and for_xla_on_a_cpu()


@functools.cache
def emits_scatters() -> bool:
    """Whether XLA by itself makes one kernel of a small loop with a scatter, as newer ones do."""

    def loop(array: Any, places: Any) -> Any:
        return lax.fori_loop(0, 100, lambda _, array: array.at[places].add(array[:2]), array)

    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        program = jax.jit(loop).lower(np.zeros(4, np.float32), np.zeros(2, np.int32)).compile()
    text = program.as_text() or ""
    return "xla_cpu_small_call" in text and " scatter(" in text


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _is_emittable(equation: Any) -> bool:
    name = equation.primitive.name
    if any(_size(v) >= _ARRAY_LIMIT for v in equation.outvars):
        return False
    if name in _REDUCTIONS:
        return _size(equation.invars[0]) < _REDUCTION_LIMIT
    if name in _SCATTERS:
        return emits_scatters() and all(map(_fits, jaxprs_in_params(equation.params)))
    if name == "dot_general":
        (summed, _), (batch, _) = equation.params["dimension_numbers"]
        length = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
        smaller, larger = sorted(map(_size, equation.invars))
        return not batch and (smaller == length or not summed) and larger < _MATRIX_LIMIT
    return name in _OTHER_OPERATIONS and all(map(_fits, jaxprs_in_params(equation.params)))


def _fits(jaxpr: Any) -> bool:
    return not jaxpr.effects and all(map(_is_emittable, jaxpr.eqns))


def _as_kernel(function: Callable) -> Callable:
    # XLA aborts on a marked call with an unused parameter, so each is also returned. The barriers
    # keep JAX from pruning those returns, or from forwarding them past the call.
    @jax.jit
    def kernel(*arguments: Any) -> Any:
        return lax.optimization_barrier((function(*arguments), arguments))

    def call(*arguments: Any) -> Any:
        # XLA would copy a constant argument into the kernel, and so leave its parameter unused.
        returned, structure = jax.tree.flatten(kernel(*lax.optimization_barrier(arguments)))
        returned[0] = set_xla_metadata(returned[0], xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(structure, lax.optimization_barrier(returned))[0]

    return call


@jax.jit
def _identity(leaves: list[Any]) -> list[Any]:
    return lax.optimization_barrier(leaves)


def settle(tree: Any) -> Any:
    """The same values, computed here and once.

    Left alone, XLA recomputes a cheap value inside each of its consumers, and then copies whole
    arrays to keep the inputs of that recomputation alive. It cannot look through a call that it
    may not inline, and inside a kernel such a call is free.
    """
    if not _makes_kernels():
        return tree
    leaves, structure = jax.tree.flatten(tree)
    leaves = _identity(leaves)
    leaves[0] = set_xla_metadata(leaves[0], inlineable="false")
    return jax.tree.unflatten(structure, leaves)


def fused(function: Callable) -> Callable:
    """The same function, as one CPU kernel if that is possible. Its arguments are array pytrees.

    On a CPU, `vmap` of the result is a loop over the batch, so its conditionals still skip work
    and each element gets the bits that it would get alone. Elsewhere the batch moves in step.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        closed, shape = jax.make_jaxpr(function, return_shape=True)(*arguments)
        in_step = not on_cpu()
        jaxpr = with_wide_branches(closed.jaxpr) if in_step else closed.jaxpr
        # Small known constants stay inside. As arguments, each would be a kernel of its own.
        inside = [
            not is_traced(value) and np.size(value) < _CONSTANT_LIMIT for value in closed.consts
        ]

        def evaluate(passed: list[Any], *leaves: Any) -> Any:
            supply, pairs = iter(passed), zip(closed.consts, inside, strict=True)
            return jax.core.eval_jaxpr(
                jaxpr, [c if own else next(supply) for c, own in pairs], *leaves
            )

        run: Callable = evaluate
        if _makes_kernels() and _fits(jaxpr):
            run = _as_kernel(run)
        run = run if in_step else sequential_vmap(run)
        outputs = run(
            [c for c, own in zip(closed.consts, inside, strict=True) if not own],
            *jax.tree.leaves(arguments),
        )
        return jax.tree.unflatten(jax.tree.structure(shape), outputs)

    return call


def row_sums(array: Any) -> Any:
    """The sums along the last axis, row by row where one reduction would prevent fusion."""
    if array.ndim == 2 and array.size >= _REDUCTION_LIMIT and _makes_kernels():
        return each(lambda row: row.sum())(array)
    return array.sum(-1)


def _suits_a_loop(jaxpr: Any) -> bool:
    """A loop rounds a product otherwise than a batch does, so the choice may not depend on whether
    this XLA `emits_scatters`."""
    return _SCATTERS.isdisjoint(e.primitive.name for e in equations(jaxpr)) and _fits(jaxpr)


def each(function: Callable) -> Callable:
    """`jax.vmap(function)`, but a loop where only the batched form would prevent fusion."""

    def call(*batches: Any) -> Any:
        if on_cpu() and not for_xla_on_a_cpu():
            return jax.vmap(function)(*batches)
        first = jax.tree.map(lambda leaf: lax.index_in_dim(leaf, 0, keepdims=False), batches)
        if len(jax.tree.leaves(batches)[0]) == 1:
            return jax.tree.map(lambda leaf: lax.expand_dims(leaf, (0,)), function(*first))
        single = jax.jit(function)
        batched = jax.jit(jax.vmap(single))
        if (
            _makes_kernels()
            and not _fits(batched.trace(*batches).jaxpr.jaxpr)
            and _suits_a_loop(single.trace(*first).jaxpr.jaxpr)
        ):
            return fused(functools.partial(lax.map, lambda row: single(*row)))(batches)
        return batched(*batches)

    return call
