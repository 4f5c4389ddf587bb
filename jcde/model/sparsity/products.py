"""Products of a model's Jacobian and Hessian with vectors, in whichever modes it allows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jcde.model.program import Program
from jcde.model.sparsity.structure import Derivatives, Seeds, Sparsity
from jcde.points import take

Function = Callable[[Array], Array]

_AT_ONCE = 64  # products; more take their turns, so that they need no more memory


def pushed(function: Function, x: Array, vector: Array) -> Array:
    return jax.jvp(function, (x,), (vector,))[1]


def pulled(function: Function, x: Array, vector: Array) -> Array:
    return jax.vjp(function, x)[1](vector)[0]


@dataclasses.dataclass(frozen=True)
class SecondOrder:
    """How to take a gradient, and then the product with its derivative."""

    gradient: Callable
    product: Callable

    def times(self, values: Function, x: Array, weights: Array, vector: Array) -> Array:
        return self.product(self.gradient(lambda x: weights @ values(x)), x, vector)

    def __call__(self, call: Callable) -> Callable:
        """As a transformation of a program, which fails on one that does not allow these modes."""

        def trial(x: Array, operands: Any) -> Array:
            gradient = self.gradient(lambda x: jnp.concatenate(call(x, operands)).sum())
            return jax.vmap(functools.partial(self.product, gradient, x))(x[None])

        return trial


FORWARD_OVER_REVERSE = SecondOrder(jax.grad, pushed)
_BY_COST = (
    FORWARD_OVER_REVERSE,
    SecondOrder(jax.grad, pulled),
    SecondOrder(jax.jacfwd, pushed),
)


def second_order(program: Program) -> SecondOrder | None:
    """None if the model has no second derivatives."""
    return next((modes for modes in _BY_COST if program.allows(modes)), None)


def compressed(
    values: Function, modes: SecondOrder, seeds: Seeds, x: Array, weights: Array
) -> Array:
    """The products with all the seeds, flat, and then a 0."""
    products = (
        functools.partial(pushed, values, x),
        functools.partial(pulled, values, x),
        functools.partial(modes.times, values, x, weights),
    )

    def with_each(product: Function, masks: Array) -> Array:
        vectors = jnp.asarray(masks, x.dtype)
        if len(vectors) <= _AT_ONCE:
            return jax.vmap(product)(vectors).ravel()
        whole = jnp.pad(vectors, ((0, -len(vectors) % _AT_ONCE), (0, 0)))
        return lax.map(product, whole, batch_size=_AT_ONCE)[: len(vectors)].ravel()

    parts = [with_each(*pair) for pair in zip(products, seeds, strict=True) if len(pair[1])]
    return jnp.concatenate([*parts, jnp.zeros(1, x.dtype)])


def compressed_size(seeds: Seeds) -> int:
    count, dim = seeds.reverse.shape[1], seeds.forward.shape[1]
    return len(seeds.forward) * count + (len(seeds.reverse) + len(seeds.second)) * dim + 1


def unpacked(sparsity: Sparsity, products: Array) -> Derivatives:
    jacobian, hessian = sparsity.jacobian.sources, sparsity.hessian.sources
    sources = sparsity.gradient, sparsity.diagonal, jacobian, hessian
    return Derivatives(*(take(products, each) for each in sources))
