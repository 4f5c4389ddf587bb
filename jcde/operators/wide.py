"""Loops for an accelerator, where idle rows are cheap and each test of a condition is costly."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.tracing import on_cpu
from jcde.model.model import Model
from jcde.points import Tree, row


def is_wide(model: Model) -> bool:
    """Whether to work on whole batches. A black box goes to the host for every value anyway."""
    return not (on_cpu() or model.black_box)


def repeat(most: int, goes_on: Callable[[Tree], Array], body: Callable, carry: Tree) -> Tree:
    """`lax.while_loop`, for a loop of at most so many turns, in which a spare turn does nothing."""
    if on_cpu():
        return lax.while_loop(goes_on, body, carry)
    return lax.scan(lambda carry, _: (body(carry), None), carry, length=most)[0]


def for_all(mask: Array, visit: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    """`for_each` with no test: every place is visited, and what is not wanted is thrown away."""

    def turn(i: Array, old: Tree) -> Tree:
        return jax.tree.map(
            lambda new, old: old if new is old else jnp.where(row(mask, i), new, old),
            visit(i, old),
            old,
        )

    return lax.fori_loop(np.int32(0), np.int32(len(mask)), turn, carry)


def for_batches(
    mask: Array, width: int, visit: Callable[[Array, Array, Tree], Tree], carry: Tree
) -> Tree:
    """`carry = visit(places, due, carry)` for the places where the mask holds, `width` at a time.

    The last batch is filled up with other places, all distinct, for which `due` is False.
    """

    def advance(loop: tuple[Array, Tree]) -> tuple[Array, Tree]:
        left, carry = loop
        places = jnp.argsort(~left, stable=True)[:width].astype(np.int32)
        return left.at[places].set(False), visit(places, left[places], carry)

    return lax.while_loop(lambda loop: loop[0].any(), advance, (mask, carry))[1]
