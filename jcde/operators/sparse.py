"""A step that only some members of a batch take."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jcde.backend.fusion import settle
from jcde.backend.tracing import on_cpu
from jcde.ledger import Ledger
from jcde.points import Points, as_batch, for_each, row, with_row


def update_some(
    update: Callable[[Ledger, Points, Any, Any], tuple[Ledger, Points]],
    ledger: Ledger,
    members: Points,
    inputs: Any,
    due: Array,
) -> tuple[Ledger, Points]:
    """`update(ledger, members, inputs, due)`, at no cost for the rows that are not due.

    `inputs` has one row a member. `update` must leave the members that are not due as they are.
    """
    # A black box skips them by itself. Its workers need a whole batch, and so does an accelerator.
    if ledger.model.black_box or not on_cpu():
        return update(ledger, members, inputs, due)

    def visit(i: Array, carry: tuple[Ledger, Points]) -> tuple[Ledger, Points]:
        ledger, members = carry
        member, own = as_batch(settle(row((members, inputs), i)))
        ledger, member = update(ledger, member, own, True)
        return ledger, with_row(members, i, settle(row(member, 0)))

    return for_each(due, visit, (ledger, members))
