"""Generalized Differential Evolution.

S. Kukkonen and J. Lampinen, "Constrained Real-Parameter Optimization with Generalized Differential
Evolution", CEC 2006.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.protocol import check_common_settings
from jcde.backend.fusion import settle
from jcde.ledger import Ledger
from jcde.operators.drivers import Updating, sweep
from jcde.operators.sampling import initial_sample
from jcde.operators.variation import rand_1_bin_draws, rand_1_children
from jcde.points import Points, choose


@dataclasses.dataclass(frozen=True, kw_only=True)
class GDE:
    """DE/rand/1/bin, in which an infeasible child must be no worse in every single constraint.

    `stats["constraint_calls"]` counts single constraints as the paper calls them: in order, up to
    the first in which the child is worse than its parent.

    Args:
        population_size: N.
        scale_factor: F.
        crossover_rate: CR.
        updating: "synchronous" builds a generation from the last; "sequential" replaces at once.
    """

    population_size: int = 30
    scale_factor: float = 0.9
    crossover_rate: float = 0.9
    updating: Updating = "synchronous"

    def __post_init__(self) -> None:
        check_common_settings(self)

    def default_budget(self, dim: int) -> int:
        return 500_000

    def init(self, key: Array, ledger: Ledger, seeds: Points) -> tuple[Ledger, Points]:
        ledger, population = initial_sample(key, ledger, seeds, self.population_size, lazy=True)
        constraints = ledger.model.n_inequalities + ledger.model.n_equalities
        return ledger.count(constraint_calls=ledger.nfev * constraints), population

    def step(self, key: Array, ledger: Ledger, population: Points) -> tuple[Ledger, Points]:
        def update(ledger: Ledger, view: Points, parents: Points, draws: Any) -> Any:
            x = rand_1_children(ledger.model, view.x, parents.x, draws, self.scale_factor)
            return _select(*ledger.evaluate(x, lazy=True), parents)

        draws = rand_1_bin_draws(key, population.x.shape, self.crossover_rate)
        return sweep(self.updating, update, ledger, population, draws)


def _select(ledger: Ledger, children: Points, parents: Points) -> tuple[Ledger, Points]:
    """Weak dominance: in the violations if either point is infeasible, else in the objectives."""
    model = ledger.model
    count = model.n_inequalities + model.n_equalities
    worse = model.excess(children.g, children.h) > model.excess(parents.g, parents.h)
    first_worse = jnp.where(worse, jnp.arange(count, dtype=np.int32), count).min(-1, initial=count)
    others_no_worse = (children.other_funs <= parents.other_funs).all(-1)
    funs_no_worse = (children.fun <= parents.fun) & others_no_worse
    dominates = (first_worse == count) & ((parents.violation > 0) | funs_no_worse)
    finite = children.violation < np.inf
    wins = settle(finite & (dominates | (parents.violation == np.inf)))
    calls = jnp.where(finite, jnp.minimum(first_worse + 1, count), 0)
    return ledger.count(constraint_calls=calls), choose(wins, children, parents)
