"""A tree of branch and bound, which dives from its most promising node.

Variables are chosen by pseudocosts (Bénichou and others, 1971): by how much branching on each has
raised the bound so far, in both directions.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto import constants as const
from jcde.ledger import tally
from jcde.model.model import Model
from jcde.points import Points, choose, first_index, row, with_row


class Branch(NamedTuple):
    """A node, or with a leading axis many.

    Attributes:
        x: Where its parent's relaxation ended, or once it is solved its own.
        bound: The f there; infinite for no node at all.
        variable: The place in which it differs from its parent.
        shift: How far that variable must move from the parent's x; 0 for a root.
    """

    lower: Array
    upper: Array
    x: Array
    bound: Array
    variable: Array
    shift: Array


class Tree(NamedTuple):
    """A tree under way.

    Attributes:
        current: The node that is being solved.
        rounds_it: Whether that solve is no relaxation, but has the node's x rounded.
        waiting: The other open nodes.
        nodes_left: After so many more, no new dive begins.
        is_complete: False once an open node has been dropped for lack of room.
        threshold: A dive rounds up from this fraction on.
        rises: The sum of the bound's rises per unit of shift: a row for down and one for up.
        counts: Their number. Both are kept from tree to tree.
    """

    current: Branch
    rounds_it: Array
    waiting: Branch
    nodes_left: Array
    is_complete: Array
    threshold: Array
    rises: Array
    counts: Array


def bare(model: Model) -> Tree:
    vectors, numbers = (
        jnp.zeros((const.OPEN_NODES, model.dim), model.dtype),
        jnp.zeros(const.OPEN_NODES, model.dtype),
    )
    none = Branch(
        vectors, vectors, vectors, numbers + np.inf, jnp.zeros(const.OPEN_NODES, np.int32), numbers
    )
    costs = vectors[:2]
    return Tree(
        row(none, 0), jnp.bool(True), none, jnp.int32(0), jnp.bool(True), numbers[0], costs, costs
    )


def planted(old: Tree, lower: Array, upper: Array, x: Array, nodes: Any, threshold: Array) -> Tree:
    """A new tree, with the pseudocosts of the old one."""
    zero = jnp.zeros_like(threshold)
    return old._replace(
        current=Branch(lower, upper, x, zero - np.inf, jnp.int32(0), zero),
        rounds_it=jnp.bool(False),
        waiting=old.waiting._replace(bound=jnp.full_like(old.waiting.bound, np.inf)),
        nodes_left=nodes,
        is_complete=jnp.bool(True),
        threshold=threshold,
    )


def is_at_root(tree: Tree) -> Array:
    return ~tree.rounds_it & (tree.current.shift == 0)


def grow(
    tree: Tree, end: Points, bound: Array, limits: tuple[Array, Array], weights: Array
) -> tuple[Tree, Array, Array]:
    """Take in the solve of the current node, and choose the next.

    Args:
        end: Where that solve ended.
        bound: Its f, or infinity if it is not feasible.
        limits: The least bound of any root, and the bound from which a node is of no interest.
        weights: For the choice of a variable; 0 for those that are not relaxed.

    Returns:
        The tree, whether it goes on, and whether it has no node of interest left.
    """
    (root, cutoff), relaxed = limits, ~tree.rounds_it
    tree = _with_rise(tree, jnp.where(relaxed, jnp.minimum(bound, cutoff), np.nan))
    node = choose(relaxed, tree.current._replace(x=end.x, bound=bound), tree.current)
    distance = jnp.where(weights > 0, jnp.abs(node.x - jnp.round(node.x)), 0)
    candidates = distance > jnp.finfo(distance.dtype).eps ** const.INTEGER_EXPONENT
    rounds_it = relaxed & (node.bound < cutoff) & (distance.max() <= const.NEARLY_INTEGER)
    slight = end.fun - node.bound <= const.SLIGHT_RISE * jnp.abs(node.bound - root)
    is_done = ~relaxed & (end.violation == 0) & slight
    dives = (node.bound < cutoff) & ~rounds_it & ~is_done & candidates.any()

    first, second = _children(tree, node, jnp.where(candidates, weights, 0))
    waiting = tree.waiting._replace(
        bound=jnp.where(tree.waiting.bound < cutoff, tree.waiting.bound, np.inf)
    )
    is_complete = tree.is_complete & ~(dives & (waiting.bound < np.inf).all())
    waiting = _push(waiting, second._replace(bound=jnp.where(dives, second.bound, np.inf)))
    waiting, following = _pop(waiting, ~dives & ~rounds_it)
    current = choose(rounds_it, node, choose(dives, first, following))
    closed = ~(current.bound < cutoff)
    goes_on = rounds_it | dives | (~closed & (tree.nodes_left > 0))
    tree = tree._replace(
        current=current,
        rounds_it=rounds_it,
        waiting=waiting,
        nodes_left=tree.nodes_left - 1,
        is_complete=is_complete,
    )
    return tree, goes_on, closed & is_complete


def _with_rise(tree: Tree, bound: Array) -> Tree:
    node = tree.current
    rise = jnp.maximum(bound - node.bound, 0) / jnp.abs(node.shift)
    side = np.array([False, True]) == (node.shift > 0)
    place = np.arange(len(node.x), dtype=np.int32) == node.variable
    known = side[:, None] & place[None] & jnp.isfinite(rise)
    return tree._replace(
        rises=tree.rises + jnp.where(known, rise, 0), counts=tree.counts + known.astype(rise.dtype)
    )


def _children(tree: Tree, parent: Branch, weights: Array) -> tuple[Branch, Branch]:
    """The child to dive into, and the other."""
    x, floor = parent.x, jnp.floor(parent.x)
    mean = tree.rises.sum() / jnp.maximum(tree.counts.sum(), 1)
    rates = jnp.where((tree.counts > 0) & (mean > 0), tree.rises / tree.counts / mean, 1)
    down, up = jnp.maximum(rates, const.LEAST_PSEUDOCOST)
    score = jnp.where(weights > 0, weights * down * (x - floor) * up * (floor + 1 - x), -1)
    variable = jnp.minimum(first_index(score == score.max()), len(x) - 1)
    chosen, fraction = np.arange(len(x), dtype=np.int32) == variable, row(x - floor, variable)
    parent, rises = parent._replace(variable=variable), fraction > tree.threshold
    below = parent._replace(upper=jnp.where(chosen, floor, parent.upper), shift=-fraction)
    above = parent._replace(lower=jnp.where(chosen, floor + 1, parent.lower), shift=1 - fraction)
    return choose(rises, above, below), choose(rises, below, above)


def _push(waiting: Branch, node: Branch) -> Branch:
    """The open nodes with one more, in place of the least promising if there is no room."""
    place = first_index(waiting.bound == waiting.bound.max())
    old = row(waiting, place)
    return with_row(waiting, place, choose(node.bound < old.bound, node, old))


def _pop(waiting: Branch, wanted: Array) -> tuple[Branch, Branch]:
    """The open nodes without the next one, if it is wanted; and that one.

    That is the most promising; or, once room is short, the least, whose subtree is soon done.
    """
    is_open = waiting.bound < np.inf
    is_crowded = tally(is_open) > const.OPEN_NODES // 2
    order = jnp.where(is_crowded & is_open, -waiting.bound, waiting.bound)
    place = first_index(order == order.min())
    taken = wanted & (np.arange(const.OPEN_NODES, dtype=np.int32) == place)
    return waiting._replace(bound=jnp.where(taken, np.inf, waiting.bound)), row(waiting, place)
