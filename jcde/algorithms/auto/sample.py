"""The first points of a run, which show the typical size of f and of each constraint."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.ledger import Ledger, tally
from jcde.local.slopes import stacked
from jcde.operators.sampling import initial_sample
from jcde.points import Points

SAMPLE_SIZE = 32  # enough for an order of magnitude, and for starts that are far apart
_BUDGET_PARTS = 8  # of a tiny budget the sample takes one, which leaves the rest to a solve


class Sample(NamedTuple):
    """What the first points showed.

    Attributes:
        units: The typical size of each constraint, after that of f's distance from its best.
        has_plateau: Whether another point has the very f of the best.
    """

    units: Array
    has_plateau: Array


def draw_sample(key: Array, ledger: Ledger, seeds: Points) -> tuple[Ledger, Points, Sample]:
    """The user's own points and uniform ones, and what they show."""
    affordable = np.arange(SAMPLE_SIZE, dtype=np.int32) <= ledger.budget // _BUDGET_PARTS
    ledger, points = initial_sample(key, ledger, seeds, SAMPLE_SIZE, affordable)
    sizes = jnp.abs(stacked(points._replace(fun=points.fun - ledger.best.fun)))
    usable = (sizes > 0) & (sizes < np.inf)
    logs = jnp.where(usable, jnp.log(sizes), 0).sum(0)
    units = jnp.exp(logs / jnp.maximum(usable.astype(logs.dtype).sum(0), 1))
    return ledger, points, Sample(units, tally(points.fun == ledger.best.fun) > 1)
