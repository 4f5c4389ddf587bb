"""Which surrogate serves a search, and how it follows the table of calls.

It stores no state of its own: after a checkpoint it is fitted again, batch by batch.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jcde.algorithms.auto.settings import Settings
from jcde.algorithms.auto.surrogate.space import Space
from jcde.blackbox.table import Call, CallTable, columns
from jcde.ledger import Task
from jcde.modelling.bounds import is_unbounded
from jcde.operators.jacobian import is_exact

_SMALL_BUDGET = 100  # calls a variable; who allows more has calls that cost less than the models
_MOST_FEATURES = 32  # variables, with one for each option of a choice that has no order


def surrogate_for(
    settings: Settings, task: Task, equality_tol: np.ndarray, is_noisy: bool
) -> Callable | None:
    """What makes a run's surrogate from its random numbers, if this search has one."""
    model, budget = task.model, int(task.marks[-1])
    if not is_noisy and (task.open_ended or budget > _SMALL_BUDGET * model.dim):
        return None
    with np.errstate(all="ignore"):
        space = Space.of(model, equality_tol)
    # SciPy's optimisers take a while to import, which other searches need not wait for.
    if is_noisy:
        from jcde.algorithms.auto.surrogate.noisy import NoisySearch

        return functools.partial(NoisySearch, space, width=settings.width, budget=budget)
    features = int((~space.unordered).sum()) + space.indicators
    is_bounded = not is_unbounded(space.lower, space.upper).any()
    has_better_means = task.optima or is_exact(model, settings.jacobian)
    if has_better_means or not (0 < features <= _MOST_FEATURES and is_bounded):
        return None
    if not settings.uses("local_solves", "opening"):
        return None
    from jcde.algorithms.auto.surrogate.search import SurrogateSearch

    return functools.partial(SurrogateSearch, space, width=settings.width, budget=budget)


class Adviser:
    """One run's surrogate. A batch that it proposes may take several requests to evaluate."""

    def __init__(self, surrogate: Any, table: CallTable) -> None:
        self._surrogate, self._table = surrogate, table
        self._observed: list[Call] = []
        self._batch: list[np.ndarray] | None = None
        if table.known:
            surrogate.observe(*columns(table.known))

    def has_followed(self, calls: Sequence[Call]) -> bool:
        """Whether these are the calls that it knows, and later ones."""
        count = len(self._observed)
        return len(calls) >= count and (not count or calls[count - 1] is self._observed[-1])

    def next_points(self, calls: Sequence[Call]) -> tuple[int, list[np.ndarray]]:
        """The number of the batch under way and what is left of it, which is nothing at the end."""
        for number, group in itertools.groupby(calls[len(self._observed) :], lambda c: c.batch):
            made = list(group)
            if number and (rest := self._proposed()[len(made) :]) and made[-1] is calls[-1]:
                return number, rest
            self._surrogate.observe(*columns(made))
            self._observed, self._batch = self._observed + made, None
        return 1 + max((call.batch for call in calls), default=0), self._proposed()

    def _proposed(self) -> list[np.ndarray]:
        if self._batch is None:
            points = self._surrogate.propose(len(self._observed))
            self._batch = [] if points is None else list(points)
            if not self._table.is_noisy:  # a known point would add no call
                old = {call.key for call in (*self._table.known, *self._observed)}
                by_key = {self._table.key(x): x for x in self._batch}
                self._batch = [x for key, x in by_key.items() if key not in old]
        return self._batch
