"""What an algorithm must provide, and the checks of its settings."""

from typing import Any, Protocol, get_args, runtime_checkable

from jax import Array

from jcde.ledger import Ledger
from jcde.modelling.checks import check_choice, check_number
from jcde.operators.drivers import Updating
from jcde.operators.jacobian import JacobianMode
from jcde.points import Points


@runtime_checkable
class Algorithm(Protocol):
    """A frozen dataclass that describes one run. Its state is any pytree of arrays.

    The solver supplies the keys, the budget, the best point, many runs, and stopping. It refuses
    infinite bounds, unless the class has the attribute `needs_box = False`.
    """

    def default_budget(self, dim: int) -> int:
        """The most evaluations to spend if the user sets no `max_evals`."""

    def init(self, key: Array, ledger: Ledger, seeds: Points) -> tuple[Ledger, Any]:
        """The first state. `seeds` are the user's `x0`, evaluated, best first; maybe none."""

    def step(self, key: Array, ledger: Ledger, state: Any) -> tuple[Ledger, Any]:
        """One generation."""


def check_common_settings(algorithm: Any) -> None:
    """Check those of the settings shared by several algorithms that this one has."""
    settings = {name: value for name, value in vars(algorithm).items() if value is not None}
    if "updating" in settings:
        check_choice("updating", algorithm.updating, get_args(Updating))
    if "jacobian" in settings:
        check_choice("jacobian", algorithm.jacobian, get_args(JacobianMode))
    if "population_size" in settings:
        check_number("population_size", algorithm.population_size, 4, 10**7, whole=True)
    if "scale_factor" in settings:
        check_number("scale_factor", algorithm.scale_factor, 0, 2)
    if "crossover_rate" in settings:
        check_number("crossover_rate", algorithm.crossover_rate, 0, 1)
    if "control_generations" in settings:
        check_number("control_generations", algorithm.control_generations, 1, whole=True)
    if "epsilon_share" in settings:
        check_number("epsilon_share", algorithm.epsilon_share, 0)
    if "epsilon_schedule" in settings and not callable(algorithm.epsilon_schedule):
        raise TypeError(
            f"`epsilon_schedule` must be an Optax schedule, got {algorithm.epsilon_schedule!r}"
        )
