"""What a phase of Auto is. It reads a `Context`, and changes only its own state."""

import enum
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jcde.algorithms.auto.evolution.rounds import Population
from jcde.algorithms.auto.findings import Findings, Purpose
from jcde.algorithms.auto.sample import Sample
from jcde.algorithms.auto.settings import Settings
from jcde.algorithms.auto.stopping import Verdict
from jcde.ledger import Ledger
from jcde.local.state import SQPState, Start
from jcde.model.model import Model
from jcde.points import Points
from jcde.status import Reason, Status


class Context(NamedTuple):
    """What every phase may read.

    The model may be padded with fixed variables and idle constraints: `model.size` counts the real
    variables. Whatever a state holds in a padded place must be replaceable by 0.

    Attributes:
        solve: The local solve under way, or the last one, and `purpose` why it was begun.
        findings: What the finished solves say.
        local_cost: What all local solves have cost; see `Ledger.cost`.
        solves_begun: Those that have ended, and those in a batch.
        verdict: That of branch and bound, if the problem has any.
        was_led: Whether a surrogate has searched, whose best point is then the first start.
    """

    settings: Settings
    ledger: Ledger
    sample: Sample
    solve: SQPState
    purpose: Array
    findings: Findings
    local_cost: Array
    solves_begun: Array
    population: Population
    verdict: Verdict | None
    was_led: ArrayLike

    @property
    def model(self) -> Model:
        return self.ledger.model

    @property
    def begins_at_x0(self) -> Array:
        """Whether the next solve is the first, and belongs to the user's start."""
        return (self.sample.salt != 0) & (self.solves_begun == 0) & jnp.logical_not(self.was_led)

    @property
    def rounds(self) -> Array:
        return self.ledger.record.stats["rounds"]


class Proposal(NamedTuple):
    """What a phase wants next: a local solve, or else the values at some points.

    Attributes:
        x: The points, one a row, of which the `wanted` ones count.
        fractional: The integer variables that are not rounded in them.
        start: That of a solve, which begins if `solves` holds.
        status: Why the run should end instead, if it should, and the `reason`.
    """

    x: Array | None = None
    wanted: Any = True
    fractional: Array | None = None
    start: Start | None = None
    solves: Any = True
    purpose: Any = Purpose.OTHER
    status: Any = Status.RUNNING
    reason: Any = Reason.NONE


class Phase(Protocol):
    """A module with these functions, and with `accept` if it needs the values that it asked for."""

    def init(self, settings: Settings, ledger: Ledger, sampled: Points) -> Any:
        """The phase's first state, from the points of the sample."""

    def is_due(self, context: Context, own: Any) -> ArrayLike:
        """Whether it wants the next turn."""

    def propose(self, key: Array, context: Context, own: Any) -> tuple[Any, Proposal]:
        """Its next state and request."""


class PhaseId(enum.IntEnum):
    """Checkpoints hold these numbers, so they never change, whatever the phases' order is."""

    NONE = 0
    SOLVE = 1
    BATCHED_SOLVES = 2
    UNBOUNDED = 3
    BRANCHING = 4
    NEIGHBOURS = 5
    NOISE = 6
    MULTISTART = 7
    CHECK = 8
    COORDINATE_SEARCH = 9
    BASIN_HOPPING = 10
    EVOLUTION = 11
    SURROGATE = 12
