"""Runs that also note where they stood when `nfev_fd`, and not `nfev`, reached the budget."""

from typing import Any

import jax
import numpy as np

from jcde.points import Points
from jcde.result import Result
from jcde.run.loop import Loop
from jcde.status import Status

# The runs are looked at about this often in a budget. What they gain after the last look is lost.
_LOOKS = 500


def run_with_both_counts(loop: Loop) -> tuple[Result, Points]:
    """What `solve` gives, and each run's best point when last seen with `nfev_fd` in the budget.

    The history cannot tell this: it is kept by `nfev`.
    """
    runs, finish = loop.runs, loop.runs.search.workers.finish
    budget, state = runs.search.max_evals, finish(loop.run(None, 0))
    nfev, nfev_fd, stride = np.zeros(1), np.zeros(1), 1.0
    kept = None
    while True:
        record: Any = runs.record(state)
        inside = record.nfev + record.waived <= budget
        if kept is None:
            kept = jax.tree.map(np.array, record.best)
            kept.fun[~inside] = np.nan
        for old, new in zip(jax.tree.leaves(kept), jax.tree.leaves(record.best), strict=True):
            old[inside] = new[inside]
        if not np.any(record.status == Status.RUNNING):
            return runs.search.present(runs.output(state)), kept

        pace = np.where(inside, record.nfev + record.waived - nfev_fd, record.nfev - nfev).max()
        stride = max(1, stride * min(2, budget / _LOOKS / max(pace, 1)))
        nfev, nfev_fd = record.nfev, record.nfev + record.waived
        state = finish(loop.run(state, int(stride)))
