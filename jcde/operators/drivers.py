"""The two ways through a generation. An algorithm is written once, for a batch of parents.

The synchronous driver passes it the whole population as one batch. The sequential driver passes
one member at a time, and writes the survivor back before the next.
"""

from collections.abc import Callable
from typing import Any, Literal, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.fusion import each, settle
from jcde.ledger import Ledger
from jcde.points import Points, as_batch, row, with_row

Updating = Literal["sequential", "synchronous"]
Carry = TypeVar("Carry")


def sweep(
    updating: Updating,
    update: Callable[[Carry, Points, Points, Any], tuple[Carry, Points]],
    carry: Carry,
    population: Points,
    draws: Any,
) -> tuple[Carry, Points]:
    """One generation of `carry, survivors = update(carry, population, parents, draws)`.

    `draws` holds the generation's random numbers, one row a member; `update` gets its parents'.
    """
    draws = settle(draws)
    if updating == "synchronous":
        return update(carry, population, population, draws)

    def visit(loop: tuple[Carry, Points], member: Any) -> tuple[tuple[Carry, Points], None]:
        (carry, population), (i, draw) = loop, member
        parent = as_batch(settle(row(population, i)))
        carry, survivors = update(carry, population, parent, as_batch(draw))
        return (carry, with_row(population, i, settle(row(survivors, 0)))), None

    members = jnp.arange(len(population.x), dtype=np.uint32)
    return lax.scan(visit, (carry, population), (members, draws))[0]


def evolve(
    updating: Updating,
    ledger: Ledger,
    population: Points,
    draws: Any,
    trial: Callable[[Points, Points, Any], Array],
    select: Callable[[Ledger, Points, Points], tuple[Ledger, Points]],
    *,
    lazy: bool = False,
) -> tuple[Ledger, Points]:
    """One generation in which each member has one child.

    Args:
        trial: `trial(population, parent, draw)` is one member's child, inside the box.
        select: `select(ledger, children, parents)` gives the ledger and the survivors of a batch.
        lazy: As in `Ledger.evaluate`.
    """

    def update(ledger: Ledger, view: Points, parents: Points, draws: Any) -> tuple[Ledger, Points]:
        x = each(lambda parent, draw: trial(view, parent, draw))(parents, draws)
        ledger, children = ledger.evaluate(x, lazy=lazy)
        return select(ledger, children, parents)

    return sweep(updating, update, ledger, population, draws)
