"""What Auto, `Multistart` and `SQP` share: their steps are exchanges with a local solve."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jcde.ledger import Ledger
from jcde.local.optima import KKT, Optima
from jcde.local.options import Options
from jcde.model.model import Model
from jcde.points import Points


class WithLocalSolves(abc.ABC):
    """An `Algorithm` whose `step` is a few exchanges of points for their values.

    Attributes:
        is_local: Whether CONVERGED means only a local optimum.
        lasting: The parts of the state that a checkpoint keeps for any later version: for each
            name in the file, the paths in the state. It is saved from the first, and loaded to all.
    """

    needs_box: ClassVar[bool] = False
    is_local: ClassVar[bool] = False
    lasting: ClassVar[Mapping[str, str]]

    @abc.abstractmethod
    def default_budget(self, dim: int) -> int: ...

    @abc.abstractmethod
    def init(self, key: Array, ledger: Ledger, seeds: Points) -> tuple[Ledger, Any]: ...

    @abc.abstractmethod
    def options(self, model: Model) -> Options:
        """Those of its local solves."""

    @abc.abstractmethod
    def exchange(self, key: Array, ledger: Ledger, state: Any) -> tuple[Ledger, Any]:
        """Evaluate what the state waits for, take in the answer, and decide what comes next."""

    @abc.abstractmethod
    def is_mid_step(self, state: Any) -> Array:
        """Whether the next exchange belongs to the same generation as the last."""

    @abc.abstractmethod
    def findings(self, ledger: Ledger, state: Any) -> tuple[KKT, Optima]:
        """What the local solves know of the best point, and the optima that they ended at."""

    def step(self, key: Array, ledger: Ledger, state: Any) -> tuple[Ledger, Any]:
        def exchange(loop: tuple) -> tuple:
            ledger, state = self.exchange(key, *loop[1:])
            return self.is_mid_step(state) & ledger.running, ledger, state

        return lax.while_loop(lambda loop: loop[0], exchange, (jnp.bool(True), ledger, state))[1:]
