"""Descent: one iteration of the local solve under way, and the verdict when it ends."""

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
        ended = descent.left == 0
    else:
        ledger, descent = relaxation.within(shared.node, ledger, iterate)
        ended = (descent.left == 0) & ~shared.node.fractional.any()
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
        local_cost=shared.local_cost + (cost(ledger) - before),
        evidence=seen,
    )
    return ledger, shared, None
