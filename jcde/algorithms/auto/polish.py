"""The polish: a round of evolution ends with a local solve from its best member."""

from jax import Array

from jcde.algorithms.auto import rounds
from jcde.algorithms.auto.settings import Settings
from jcde.algorithms.auto.strategy import Shared, with_solve
from jcde.ledger import Ledger
from jcde.local.sqp import Start
from jcde.points import Points

_RADIUS = 1e-4  # a short first step, to stay in the basin that evolution found


def init(ledger: Ledger, sampled: Points) -> None:
    """It has no state."""


def is_due(settings: Settings, ledger: Ledger, shared: Shared, own: None) -> Array:
    return rounds.is_over(ledger, shared.population, shared.evidence.width)


def step(
    settings: Settings, key: Array, ledger: Ledger, shared: Shared, own: None
) -> tuple[Ledger, Shared, None]:
    population = shared.population
    start = Start(population.members.x[0], _RADIUS, False, False)
    # A sweep misses too much for its agreement to be evidence, so it ends without being counted.
    counts = ~population.round.sweeps
    shared = shared._replace(population=population._replace(drawn=counts))
    return ledger, with_solve(settings, ledger, shared, start, polishing=counts), None
