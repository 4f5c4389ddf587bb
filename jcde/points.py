"""Evaluated points, and the row operations that work on them and on any other tree of arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")


class Points(NamedTuple):
    """One evaluated point, or with a leading axis a batch of them.

    Attributes:
        x: The flat coordinates. Integer variables are rounded only when a function is called.
        fun: The (first) objective.
        other_funs: Any further objectives.
        g: The inequalities.
        h: The equalities, signed.
        violation: φ, the sum of what exceeds the tolerances. It is infinite for a point with a
            value that is not finite, and for one that was not evaluated, so that these rank last.
        has_fun: Whether the objective has been called here; see `Ledger.with_objective`.
    """

    x: Array
    fun: Array
    other_funs: Array
    g: Array
    h: Array
    violation: Array
    has_fun: Array


def stacked(points: Points) -> Array:
    """All the values of each point: the objectives, then g, then h."""
    return jnp.concatenate([points.fun[..., None], points.other_funs, points.g, points.h], axis=-1)


def precedes(a: Points, b: Points, level: Any = None) -> Array:
    """a <ε b at the given level ε; by default the feasibility rule. A tie is False."""
    if level is None:
        return (a.violation < b.violation) | ((a.violation == b.violation) & (a.fun < b.fun))
    by_objective = (a.fun < b.fun) | ((a.fun == b.fun) & (a.violation < b.violation))
    return jnp.where(objective_decides(a, b, level), by_objective, a.violation < b.violation)


def objective_decides(a: Points, b: Points, level: Any) -> Array:
    """Whether comparing two points at the level ε needs their objectives."""
    return (jnp.maximum(a.violation, b.violation) <= level) | (a.violation == b.violation)


def row(tree: Tree, index: Any) -> Tree:
    """Row `index` of every array."""
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(
            leaf, index, keepdims=False, allow_negative_indices=False
        ),
        tree,
    )


def with_row(tree: Tree, index: Any, value: Tree) -> Tree:
    """The tree with row `index` of every array replaced. Unlike `.at[].set`, this fuses."""
    return jax.tree.map(
        lambda leaf, new: lax.dynamic_update_index_in_dim(
            leaf, new, index, 0, allow_negative_indices=False
        ),
        tree,
        value,
    )


def with_slice(tree: Tree, first: Any, values: Tree) -> Tree:
    """The tree with the rows from `first` on replaced, as many as the values have."""
    return jax.tree.map(
        lambda whole, part: lax.dynamic_update_slice_in_dim(
            whole, part, first, 0, allow_negative_indices=False
        ),
        tree,
        values,
    )


def rows(tree: Tree, indices: Any) -> Tree:
    """The rows that a slice or an array of indices picks from every array."""
    return jax.tree.map(lambda leaf: leaf[indices], tree)


def take(array: Array, places: Array) -> Array:
    """The rows at places that are known to exist, which spares their checks."""
    return array.at[places.astype(np.uint32)].get(mode="promise_in_bounds")


def with_rows(tree: Tree, indices: Array, values: Tree) -> Tree:
    """The tree with these distinct rows of every array replaced. This does not fuse on a CPU."""
    return jax.tree.map(lambda leaf, new: leaf.at[indices].set(new), tree, values)


def as_batch(tree: Tree) -> Tree:
    """A batch of one."""
    return jax.tree.map(lambda leaf: lax.expand_dims(leaf, (0,)), tree)


def choose(mask: Any, chosen: Tree, otherwise: Tree) -> Tree:
    """Row by row, `chosen` where the mask holds and `otherwise` elsewhere."""

    def select(a: Array, b: Array) -> Array:
        return lax.select(lax.broadcast_in_dim(mask, a.shape, range(np.ndim(mask))), a, b)

    return jax.tree.map(select, chosen, otherwise)


def first_index(mask: Array) -> Array:
    """The first place where the mask holds, or its length if there is none."""
    size = np.int32(len(mask))
    return jnp.where(mask, lax.iota(np.int32, len(mask)), size).min(initial=size)


def for_each(mask: Array, visit: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    """`carry = visit(i, carry)` for each i where the mask holds, at no cost for the others."""
    places = lax.iota(np.int32, len(mask))

    def advance(loop: tuple[Array, Tree]) -> tuple[Array, Tree]:
        i, carry = loop
        return first_index(mask & (places > i)), visit(i, carry)

    return lax.while_loop(lambda loop: loop[0] < len(mask), advance, (first_index(mask), carry))[1]
