"""Auto's settings, apart from its scheduler so that the phases can read them."""

import dataclasses
from typing import Literal, get_args

from jcde.algorithms.protocol import check_common_settings
from jcde.modelling.checks import check_choice, check_number
from jcde.operators.drivers import Updating
from jcde.operators.jacobian import JacobianMode

Part = Literal[
    "local_solves",
    "opening",
    "hops",
    "evolution",
    "sweeps",
    "epsilon",
    "restarts",
    "branching",
    "neighbours",
]

EffortName = Literal["quick", "normal", "thorough"]

_LARGEST_BATCH = 4096  # ranking a generation takes the square of its size


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    effort: EffortName = "normal"
    updating: Updating = "synchronous"
    jacobian: JacobianMode = "exact"
    without: Part | None = None
    batch_size: int | None = None

    def __post_init__(self) -> None:
        check_common_settings(self)
        check_choice("effort", self.effort, get_args(EffortName))
        if self.without is not None:
            check_choice("without", self.without, get_args(Part))
        if self.batch_size is not None:
            check_number("batch_size", self.batch_size, 1, _LARGEST_BATCH, whole=True)
            object.__setattr__(self, "batch_size", int(self.batch_size))
        if self.width > 1 and self.updating == "sequential":
            raise ValueError(
                f"`batch_size={self.batch_size}` needs updating='synchronous', since sequential "
                "updating evaluates one point at a time"
            )

    @property
    def width(self) -> int:
        """The points that each batch should have a multiple of."""
        return self.batch_size or 1

    def uses(self, *parts: Part) -> bool:
        return self.without not in parts
