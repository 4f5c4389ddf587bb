"""Runs that also note where they stood when `nfev_fd`, and not `nfev`, reached the budget."""

import jax
import numpy as np

from jcde.engine.runs import Runs
from jcde.ledger import Status
from jcde.points import Points
from jcde.result import Result

# The runs are looked at about this often in a budget. What they gain after the last look is lost.
_LOOKS = 500


def run_with_both_counts(batch: Runs) -> tuple[Result, Points]:
    """What `solve` gives, and each run's best point when last seen with `nfev_fd` in the budget.

    The history cannot tell this: it is kept by `nfev`.
    """
    budget, state = batch.search.max_evals, batch.start()
    nfev, nfev_fd, stride = np.zeros(1), np.zeros(1), 1.0
    kept = None
    while True:
        batch.search.raise_if_interrupted()
        record = jax.device_get(batch.record(state))
        inside = record.nfev + record.waived <= budget
        if kept is None:
            kept = jax.tree.map(np.array, record.best)
            kept.fun[~inside] = np.nan
        for old, new in zip(jax.tree.leaves(kept), jax.tree.leaves(record.best), strict=True):
            old[inside] = new[inside]
        if not np.any(record.status == Status.RUNNING):
            return batch.result(state), kept

        pace = np.where(inside, record.nfev + record.waived - nfev_fd, record.nfev - nfev).max()
        stride = max(1, stride * min(2, budget / _LOOKS / max(pace, 1)))
        nfev, nfev_fd = record.nfev, record.nfev + record.waived
        state = batch.advance(state, int(stride))
