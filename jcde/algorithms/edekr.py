"""εDE that screens its children by kernel regression.

T. Takahama and S. Sakai, "Efficient Constrained Optimization by the ε Constrained Differential
Evolution with Rough Approximation Using Kernel Regression", CEC 2013.

    In each generation of εDE, set the bandwidths and the error σ of the estimate f̂. For each child:
        If its parent has φ ≤ ε and f̂(child) ≥ f̂(parent) + δσ, drop it, at no charge.
        Otherwise evaluate it, and compare by <ε.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.ede import EDE, EDEState
from jcde.backend.fusion import each, settle
from jcde.ledger import Ledger
from jcde.modelling.checks import check_number
from jcde.operators.drivers import sweep
from jcde.operators.epsilon import epsilon_select
from jcde.operators.kernel_regression import bandwidths, estimate, estimation_error
from jcde.operators.sparse import update_some
from jcde.points import Points
from jcde.status import Status

# A converged population drops every child, so a run ends after so many children per evaluation.
CHILDREN_PER_EVALUATION = 5


@dataclasses.dataclass(frozen=True, kw_only=True)
class EDEkr(EDE):
    """εDE for costly functions: a child that is estimated to be worse is not even evaluated.

    `stats["screened"]` counts those children.

    Args:
        margin: δ. A child is dropped if its estimate exceeds its parent's by δ times the error.
        bandwidth_factor: α.

    The other settings are those of `EDE`.
    """

    control_generations: int = 1500
    margin: float = 0.001
    bandwidth_factor: float = 1.8

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("margin", self.margin, 0)
        check_number("bandwidth_factor", self.bandwidth_factor, 1e-6)

    def default_budget(self, dim: int) -> int:
        return 50_000

    def affordable_control(self, budget: Array) -> Array:
        """The paper's proportion, 1500 generations to 1250 × N evaluations: drops are free."""
        paid = budget // self.population_size
        return paid + paid // 5

    def init(self, key: Array, ledger: Ledger, seeds: Points) -> tuple[Ledger, EDEState]:
        ledger, state = super().init(key, ledger, seeds)
        ledger, population = ledger.with_objective(state.population)
        return ledger.count(screened=0), state._replace(population=population)

    def step(self, key: Array, ledger: Ledger, state: EDEState) -> tuple[Ledger, EDEState]:
        model, level = ledger.model, settle(self.level(ledger, state.first_level))
        widths = settle(bandwidths(state.population.x, self.bandwidth_factor))
        error = settle(estimation_error(state.population.x, _known(state.population), widths))

        def compare(ledger: Ledger, parents: Points, x: Array, due: Any) -> tuple[Ledger, Points]:
            ledger, children = ledger.evaluate(x, due, lazy=True)
            # The regression needs the objective of those that win by their violation too.
            closer = children.violation < parents.violation
            ledger, children = ledger.with_objective(children, closer)
            return epsilon_select(ledger, children, parents, level)[:2]

        def update(ledger: Ledger, population: Points, parents: Points, draws: Any) -> Any:
            def breed(parent: Points, i: Array, draw: Any) -> tuple[Array, Array]:
                child = settle(self.trial(model, population, parent, draw))
                of_child, of_parent = (
                    estimate(point, population.x, _known(population), widths, i)
                    for point in (child, parent.x)
                )
                looks_worse = of_child >= of_parent + self.margin * error
                return child, looks_worse & (parent.violation <= level)

            x, dropped = settle(each(breed)(parents, *draws))
            ledger = ledger.count(screened=dropped & ledger.running)
            return update_some(compare, ledger, parents, x, ~dropped)

        draws = lax.iota(np.int32, self.population_size), self.draw(key, model.dim)
        ledger, population = sweep(self.updating, update, ledger, state.population, draws)
        paid = ledger.budget // self.population_size
        ledger = ledger.stop(Status.CONVERGED, ledger.generation // CHILDREN_PER_EVALUATION >= paid)
        return ledger, state._replace(population=population)


def _known(population: Points) -> Array:
    """The objectives, without those of points at which a constraint is not finite."""
    return jnp.where(population.violation < np.inf, population.fun, np.nan)
