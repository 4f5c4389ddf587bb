"""Descent: one iteration of the local solve under way, and the verdict when it ends."""

import numpy as np
from jax import Array, lax

from jcde.algorithms.auto import evidence, relaxation
from jcde.algorithms.auto.settings import Settings
from jcde.algorithms.auto.strategy import Shared, cost, to_beat
from jcde.ledger import Ledger
from jcde.local import sqp
from jcde.points import Points


def init(ledger: Ledger, sampled: Points) -> None:
    """The solve is shared, since other strategies begin it."""


def is_due(settings: Settings, ledger: Ledger, shared: Shared, own: None) -> Array:
    return shared.descent.left > 0


def step(
    settings: Settings, key: Array, ledger: Ledger, shared: Shared, own: None
) -> tuple[Ledger, Shared, None]:
    before, threshold = cost(ledger), to_beat(settings, ledger, shared)

    def iterate(ledger: Ledger) -> tuple[Ledger, sqp.Descent]:
        return sqp.iterate(ledger, shared.descent, shared.gauge, settings.jacobian, threshold)

    if shared.node is None:
        ledger, descent = iterate(ledger)
        ended, spent = descent.left == 0, cost(ledger) - before
    else:
        ledger, descent = relaxation.within(shared.node, ledger, iterate)
        relaxed = shared.node.fractional.any()
        # Counted in full, the trees would use up the half that `exploring` gets of a later round.
        ended, spent = (
            (descent.left == 0) & ~relaxed,
            (cost(ledger) - before) >> relaxed.astype(np.int32),
        )
    ends_round = ended & shared.polishing
    ledger = ledger.count(local_solves=ended, rounds=ends_round)
    seen = lax.cond(
        ended,
        lambda: evidence.weigh(
            ledger, shared.evidence, descent, shared.sample, shared.gauge, ends_round
        ),
        lambda: shared.evidence,
    )
    shared = shared._replace(
        population=shared.population._replace(drawn=shared.population.drawn & ~ends_round),
        descent=descent,
        local_cost=shared.local_cost + spent,
        evidence=seen,
    )
    return ledger, shared, None
