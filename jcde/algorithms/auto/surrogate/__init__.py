"""The phases that model a black box from its calls. They run on the host, in NumPy and SciPy.

Each has `observe(x, values)` and `propose(spent)`, and comes before all the compiled phases.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jcde.algorithms.auto.phase import PhaseId
from jcde.algorithms.auto.settings import Settings
from jcde.algorithms.auto.surrogate.space import Space
from jcde.ledger import Task
from jcde.operators.jacobian import is_exact

_SMALL_BUDGET = 100  # calls a variable; who allows more has calls that cost less than the models
_MOST_FEATURES = 32  # variables, with one for each option of a choice that has no order
_WIDEST = 1e9  # a wider range stands for none, and says nothing of the problem's scale


def phase_for(settings: Settings, task: Task, is_noisy: bool) -> Callable | None:
    """What makes a run's phase from its random numbers, if this search has one."""
    model, budget = task.model, int(task.marks[-1])
    if not is_noisy and (task.open_ended or budget > _SMALL_BUDGET * model.dim):
        return None
    with np.errstate(all="ignore"):
        space = Space.of(model)
    # SciPy's optimisers take a while to import, which other searches need not wait for.
    if is_noisy:
        from jcde.algorithms.auto.surrogate.noisy import NoisySearch

        return functools.partial(NoisySearch, space, width=settings.width, budget=budget)
    features = int((~space.unordered).sum()) + space.indicators
    is_bounded = (space.width < _WIDEST * np.maximum(np.abs(space.lower[space.free]), 1)).all()
    is_bounded &= (space.width < _WIDEST * np.maximum(np.abs(space.upper[space.free]), 1)).all()
    has_better_means = task.optima or is_exact(model, settings.jacobian)
    if has_better_means or not (0 < features <= _MOST_FEATURES and is_bounded):
        return None
    if not settings.uses("local_solves", "opening"):
        return None
    from jcde.algorithms.auto.surrogate.search import SurrogateSearch

    return functools.partial(SurrogateSearch, space, width=settings.width, budget=budget)


def handed_over(state: Any) -> Any:
    """A run's state of NumPy arrays, in which the first local solve begins at the best point."""
    own = state.search.own
    starts = own[PhaseId.MULTISTART]
    x, rank, worst = starts.x.copy(), starts.rank.copy(), starts.rank.argmax()
    x[worst], rank[worst] = state.record.best.x, -1
    own = own | {PhaseId.MULTISTART.value: starts._replace(x=x, rank=rank)}
    return state._replace(search=state.search._replace(own=own))
