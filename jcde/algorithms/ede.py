"""The plain ε constrained differential evolution, εDE.

The baseline in T. Takahama and S. Sakai, "Efficient Constrained Optimization by the ε Constrained
Differential Evolution with Rough Approximation Using Kernel Regression", 2013.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jcde.algorithms.protocol import check_common_settings
from jcde.ledger import Ledger
from jcde.model.model import Model
from jcde.modelling.checks import check_number
from jcde.operators.bounds import reflect
from jcde.operators.drivers import Updating, evolve
from jcde.operators.epsilon import epsilon_select, initial_level, shrinking
from jcde.operators.sampling import distinct_indices, initial_sample
from jcde.operators.variation import exponential_crossover, rand_1
from jcde.points import Points


class EDEState(NamedTuple):
    population: Points
    first_level: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class EDE:
    """DE/rand/1/exp with ε comparisons. Without equalities, ε is 0 throughout.

    Args:
        population_size: N.
        scale_factor: F.
        crossover_rate: CR.
        control_generations: T_c, after which ε is 0. A small budget shortens it.
        control_power: cp, in ε = ε₀ (1 − t/T_c)^cp.
        epsilon_share: The share of the initial points whose violation is below ε₀.
        epsilon_schedule: An Optax schedule from the generations done to ε / ε₀, for the paper's.
        updating: "sequential" replaces at once; "synchronous" builds a generation from the last.
    """

    population_size: int = 40
    scale_factor: float = 0.7
    crossover_rate: float = 0.9
    control_generations: int = 1000
    control_power: float = 5.0
    epsilon_share: float = 0.2
    epsilon_schedule: Callable[[Any], Any] | None = None
    updating: Updating = "sequential"

    def __post_init__(self) -> None:
        check_common_settings(self)
        check_number("control_power", self.control_power, 0.1)

    def default_budget(self, dim: int) -> int:
        return 200_000

    def init(self, key: Array, ledger: Ledger, seeds: Points) -> tuple[Ledger, EDEState]:
        ledger, population = initial_sample(key, ledger, seeds, self.population_size, lazy=True)
        if ledger.model.n_equalities:
            first_level = initial_level(population.violation, self.epsilon_share)
        else:
            first_level = jnp.zeros((), ledger.model.dtype)
        return ledger, EDEState(population, first_level)

    def step(self, key: Array, ledger: Ledger, state: EDEState) -> tuple[Ledger, EDEState]:
        model, level = ledger.model, self.level(ledger, state.first_level)
        ledger, population = evolve(
            self.updating,
            ledger,
            state.population,
            self.draw(key, model.dim),
            lambda *member: self.trial(model, *member),
            lambda ledger, children, parents: epsilon_select(ledger, children, parents, level)[:2],
            lazy=True,
        )
        return ledger, state._replace(population=population)

    def affordable_control(self, budget: Array) -> Array:
        """The longest T_c that leaves half of the budget to ε = 0."""
        return budget // (2 * self.population_size)

    def level(self, ledger: Ledger, first_level: Array) -> Array:
        """ε in the generation under way."""
        done = ledger.generation - 1
        if self.epsilon_schedule is not None:
            return first_level * jnp.asarray(self.epsilon_schedule(done), first_level.dtype)
        length = jnp.clip(self.affordable_control(ledger.budget), 1, self.control_generations)
        progress = done.astype(first_level.dtype) / length.astype(first_level.dtype)
        return first_level * shrinking(progress, self.control_power)

    def draw(self, key: Array, dim: int) -> Any:
        size = self.population_size
        donor_key, crossover_key = jax.random.split(key)
        return (
            distinct_indices(donor_key, jnp.arange(size), [size] * 3),
            exponential_crossover(crossover_key, (size, dim), self.crossover_rate),
        )

    def trial(self, model: Model, population: Points, parent: Points, draw: Any) -> Array:
        (a, b, c), crossed = draw
        mutant = rand_1(population.x[a], population.x[b], population.x[c], self.scale_factor)
        return reflect(jnp.where(crossed, mutant, parent.x), model.lower, model.upper)
