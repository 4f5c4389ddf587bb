"""Lanes: with a `batch_size`, the solves that need not wait for each other run side by side.

The opening and exploring begin solves until the lanes are full. A turn here evaluates one batch for
them. They pause while evolution has its share, and all end before the check.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto import evidence
from jcde.algorithms.auto.settings import Settings
from jcde.algorithms.auto.strategy import Shared, cost, solves_begun, to_beat
from jcde.ledger import Ledger, tally
from jcde.local import abreast
from jcde.local.slopes import is_exact
from jcde.points import Points, first_index, for_each, row, with_row

FEEDERS = "opening", "exploring"  # the strategies whose solves go into lanes

_SURPLUS = 3  # batches of probes in all lanes together, since many lanes wait for one trial instead
_STEPS, _STEPS_PER_VARIABLE = 20, 3  # what a solve typically takes
_BUDGET_PARTS = 2  # the solves under way should need at most one of those that remain


def init(ledger: Ledger, sampled: Points) -> Array:
    """Which of the points that the lanes wait for is next. The lanes themselves are shared."""
    return jnp.int32(0)


def is_due(settings: Settings, ledger: Ledger, shared: Shared, own: Array) -> bool:
    """Never by itself: see `goes_before`."""
    return False


def goes_before(settings: Settings, ledger: Ledger, shared: Shared) -> dict[str, Array]:
    """Whether the lanes take the turn of these strategies."""
    assert shared.lanes is not None
    busy, room = tally(shared.lanes.is_busy), _room(settings, ledger)
    full = busy >= room
    has_quorum = solves_begun(ledger, shared) >= jnp.maximum(room, evidence.QUORUM)
    return {"opening": full | (has_quorum & (busy > 0)), "exploring": full, "check": busy > 0}


def _room(settings: Settings, ledger: Ledger) -> Array:
    """How many solves fill a batch, or fewer if the budget would not let so many end."""
    model, most = ledger.model, settings.width
    per_step = 1 if is_exact(model, settings.jacobian) else 1 + tally(model.continuous)
    typical = per_step * (_STEPS + _STEPS_PER_VARIABLE * model.size)
    needed = -(-_SURPLUS * most // per_step)
    return jnp.clip(jnp.minimum(needed, ledger.remaining // (_BUDGET_PARTS * typical)), 1, most)


def admit(settings: Settings, ledger: Ledger, shared: Shared) -> Shared:
    """The state with the solve that has just begun moved to a free lane."""
    assert shared.lanes is not None
    lane = abreast.lane_for(ledger.model, settings.jacobian, shared.descent)
    lanes = with_row(shared.lanes, first_index(~shared.lanes.is_busy), lane)
    return shared._replace(lanes=lanes, descent=shared.descent._replace(left=jnp.int32(0)))


def step(
    settings: Settings, key: Array, ledger: Ledger, shared: Shared, own: Array
) -> tuple[Ledger, Shared, Array]:
    assert shared.lanes is not None
    before, threshold, seen = cost(ledger), to_beat(settings, ledger, shared), shared.evidence
    # One at a time, each solve would have begun with the earlier ones' results to beat.
    rival = jnp.minimum(
        shared.lanes.descent.rival, jnp.where(seen.violation == 0, seen.fun, np.inf)
    )
    lanes = shared.lanes._replace(descent=shared.lanes.descent._replace(rival=rival))
    mode = settings.jacobian
    ledger, lanes, own = abreast.serve(ledger, lanes, own, settings.width, mode, threshold)
    ledger, lanes = abreast.advance(ledger, lanes, shared.gauge, mode)

    def weigh(i: Array, loop: tuple[Ledger, evidence.Evidence]) -> tuple[Ledger, evidence.Evidence]:
        ledger, descent = loop[0].count(local_solves=1), row(lanes.descent, i)
        return ledger, evidence.weigh(
            ledger, loop[1], descent, shared.sample, shared.gauge, jnp.bool(False)
        )

    ledger, seen = for_each(shared.lanes.is_busy & ~lanes.is_busy, weigh, (ledger, seen))
    spent = shared.local_cost + (cost(ledger) - before)
    return ledger, shared._replace(lanes=lanes, local_cost=spent, evidence=seen), own
