"""Going on with a stored search under a larger budget."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jcde.ledger import history_marks
from jcde.run.programs import State
from jcde.status import Status


def with_budget(state: State, old: int, new: int) -> State:
    """The state, of NumPy arrays and for any number of runs, with its history on the new marks."""
    record, old_marks, new_marks = state.record, history_marks(old), history_marks(new)
    history = jax.tree.map(np.array, record.history)
    history.has_fun[...] = False
    for *run, row in np.argwhere(record.history.has_fun):
        # A row's point was known at its mark, and the last one's when the best was found.
        known_by = min(old_marks[row], record.stats["nfev_at_best"][*run])
        for moved, past in zip(history, record.history, strict=True):
            moved[*run, np.searchsorted(new_marks, known_by)] = past[*run, row]
    # Marks before the first that is known repeat row 0, which must not claim a point.
    for values in (history.fun, history.violation):
        values[..., 0] = np.where(history.has_fun[..., 0], values[..., 0], np.inf)
    ended = Status.RUNNING, Status.BUDGET_SPENT, Status.CONVERGED, Status.STALLED
    ran_out = np.isin(record.status, ended)
    status: Any = np.where(record.nfev < new, Status.RUNNING, Status.BUDGET_SPENT)
    status = np.where(ran_out, status, record.status).astype(np.int32)
    return state._replace(record=dataclasses.replace(record, history=history, status=status))
