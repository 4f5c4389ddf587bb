"""Auto's settings, apart from its plan so that the strategies can read them."""

import dataclasses
from typing import Literal, get_args

from jcde.algorithms.protocol import check_common_settings
from jcde.modelling.checks import check_choice
from jcde.operators.drivers import Updating
from jcde.operators.jacobian import JacobianMode

Part = Literal[
    "local_solves", "opening", "hops", "evolution", "epsilon", "restarts", "branching", "neighbours"
]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    updating: Updating = "synchronous"
    jacobian: JacobianMode = "exact"
    without: Part | None = None

    def __post_init__(self) -> None:
        check_common_settings(self)
        if self.without is not None:
            check_choice("without", self.without, get_args(Part))

    def uses(self, *parts: Part) -> bool:
        return self.without not in parts
