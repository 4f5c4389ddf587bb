"""The third version of Generalized Differential Evolution, for several objectives.

S. Kukkonen and J. Lampinen, "GDE3: The third Evolution Step of Generalized Differential Evolution",
CEC 2005. The pruning is that of S. Kukkonen and K. Deb: for two objectives "Improved Pruning of
Non-Dominated Solutions Based on Crowding Distance for Bi-Objective Optimization Problems", CEC
2006, and for more "A Fast and Effective Method for Pruning of Non-dominated Solutions in
Many-Objective Problems", PPSN 2006.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.protocol import check_common_settings
from jcde.backend.fusion import fused, settle
from jcde.ledger import Ledger
from jcde.model.model import Model
from jcde.operators.dominance import dominators, levels, objectives
from jcde.operators.pruning import best_spread, crowding_distance, in_unit_box, vicinity
from jcde.operators.sampling import initial_sample
from jcde.operators.variation import rand_1_bin_draws, rand_1_children
from jcde.points import Points, choose, rows


@dataclasses.dataclass(frozen=True, kw_only=True)
class GDE3:
    """GDE that keeps both a parent and its child if neither dominates, and then prunes the crowd.

    With one objective it selects as `GDE` does.

    Args:
        population_size: N.
        scale_factor: F.
        crossover_rate: CR. A small one, such as 0.2, suits separable problems.
    """

    population_size: int = 100
    scale_factor: float = 0.5
    crossover_rate: float = 0.9

    def __post_init__(self) -> None:
        check_common_settings(self)

    def default_budget(self, dim: int) -> int:
        return 500 * self.population_size

    def init(self, key: Array, ledger: Ledger, seeds: Points) -> tuple[Ledger, Points]:
        return initial_sample(key, ledger, seeds, self.population_size)

    def step(self, key: Array, ledger: Ledger, population: Points) -> tuple[Ledger, Points]:
        members = population.x
        draws = settle(rand_1_bin_draws(key, members.shape, self.crossover_rate))
        x = rand_1_children(ledger.model, members, members, draws, self.scale_factor)
        return _select(*ledger.evaluate(x), population)


def _criteria(model: Model, points: Points) -> Array:
    """Dominance in these columns is the paper's constraint-domination."""
    violation = points.violation[:, None]
    excess = jnp.where(violation < np.inf, jax.vmap(model.excess)(points.g, points.h), np.inf)
    return jnp.concatenate([jnp.where(violation == 0, objectives(points), np.inf), excess], axis=1)


def _select(ledger: Ledger, children: Points, parents: Points) -> tuple[Ledger, Points]:
    new, old = _criteria(ledger.model, children), _criteria(ledger.model, parents)
    wins = (new <= old).all(1) & (children.violation < np.inf)
    survivors = choose(wins, children, parents)
    if ledger.model.signature.objectives == 1:
        return ledger, survivors
    both = ~wins & (children.violation == 0) & (new < old).any(1)
    grown = jax.tree.map(lambda *parts: jnp.concatenate(parts), survivors, children)
    present = jnp.concatenate([jnp.ones_like(both), both])
    criteria = jnp.concatenate([choose(wins, new, old), new])
    return ledger, rows(grown, fused(_reduce)(criteria, objectives(grown), present))


def _reduce(criteria: Array, funs: Array, present: Array) -> Array:
    """The places of the half that stays."""
    count = len(present) // 2
    level = levels(dominators(criteria), present, count)
    last = level == jnp.where(level < len(level), level, 0).max()
    room = crowding_distance if funs.shape[1] == 2 else vicinity
    return best_spread(room, in_unit_box(funs, last), level, count)
