"""What a strategy of Auto is, and what the strategies share."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jcde.algorithms.auto import evidence, relaxation, rounds
from jcde.algorithms.auto.evidence import Evidence
from jcde.algorithms.auto.relaxation import Node
from jcde.algorithms.auto.rounds import Population
from jcde.algorithms.auto.sample import Sample, draw_sample
from jcde.algorithms.auto.settings import Settings
from jcde.evaluation.model import Model
from jcde.ledger import Ledger, tally
from jcde.local import abreast, sqp
from jcde.local.scale import Gauge, length_of, noiseless
from jcde.local.slopes import is_exact
from jcde.points import Points

# BFGS needs a few steps for each variable. This many only end a solve that is lost.
_ITERATIONS, _ITERATIONS_PER_VARIABLE = 100, 30
_ASKED_FOR = -1  # the iterations left of a solve that is not set up yet


class Shared(NamedTuple):
    """What one strategy leaves for the others.

    Attributes:
        sample: What the first points showed.
        gauge: The scales of the variables, and the noise of the values.
        population: The round of evolution under way.
        descent: The local solve under way, or the last one.
        node: What that solve relaxes, if the problem allows any relaxation.
        polishing: Whether that solve ends a round.
        local_cost: What all local solves have cost; see `cost`.
        evidence: What the finished solves say.
        lanes: The solves that run side by side, if there is a `batch_size`.
    """

    sample: Sample
    gauge: Gauge
    population: Population
    descent: sqp.Descent
    node: Node | None
    polishing: Array
    local_cost: Array
    evidence: Evidence
    lanes: abreast.Lane | None = None


class Strategy(Protocol):
    """A module with these three functions. `own` is its own state, which may be empty.

    The model may be padded with fixed variables and idle constraints: `model.size` counts the real
    variables. Whatever the state holds in a padded place must be replaceable by 0.
    """

    def init(self, ledger: Ledger, sampled: Points) -> Any:
        """The first `own`, from the points of the sample."""

    def is_due(self, settings: Settings, ledger: Ledger, shared: Shared, own: Any) -> ArrayLike:
        """Whether it wants the next turn."""

    def step(
        self, settings: Settings, key: Array, ledger: Ledger, shared: Shared, own: Any
    ) -> tuple[Ledger, Shared, Any]:
        """One turn."""


def first_shared(
    settings: Settings, key: Array, ledger: Ledger, seeds: Points
) -> tuple[Ledger, Shared, Points]:
    """The state once the sample is drawn, and the sample's points."""
    model = ledger.model
    ledger, sampled, sample, unit = draw_sample(key, ledger, seeds)
    gauge, x = noiseless(model, unit), ledger.best.x
    width = length_of(model, unit, jnp.abs(x))
    shared = Shared(
        sample=sample,
        gauge=gauge,
        population=rounds.undrawn(model, settings.width),
        descent=sqp.begin(model, gauge, sqp.Start(x, 0, False, False, width), np.inf, 0),
        node=relaxation.unrelaxed(model),
        polishing=jnp.bool(False),
        local_cost=jnp.int32(0),
        evidence=evidence.none_yet(model, x, width),
    )
    if settings.width > 1:
        lane = abreast.lane_for(model, settings.jacobian, shared.descent)
        shared = shared._replace(lanes=abreast.repeated(lane, settings.width))
    return ledger.count(local_solves=0, rounds=0), shared, sampled


def cost(ledger: Ledger) -> Array:
    """The evaluations so far, with every derivative counted as finite differences."""
    return ledger.tried + ledger.record.waived


def solves_begun(ledger: Ledger, shared: Shared) -> Array:
    """Those that have ended, and those in lanes."""
    ended = ledger.record.stats["local_solves"]
    return ended if shared.lanes is None else ended + tally(shared.lanes.is_busy)


def most_iterations(model: Model) -> Any:
    return _ITERATIONS + _ITERATIONS_PER_VARIABLE * model.size


def with_solve(
    settings: Settings, ledger: Ledger, shared: Shared, start: sqp.Start, *, polishing: Any = False
) -> Shared:
    """The state with a new local solve, which `launched` sets up and `descent` carries out."""
    model, descent = ledger.model, shared.descent
    scale = start.scale
    if scale is None:
        scale = length_of(model, shared.gauge.unit, jnp.abs(start.x))
    descent = descent._replace(
        point=descent.point._replace(x=start.x),
        radius=jnp.asarray(start.radius, model.dtype),
        relaxed=jnp.asarray(start.relaxed, bool),
        held=jnp.broadcast_to(start.held, (model.dim,)),
        scale=scale,
        left=jnp.int32(_ASKED_FOR),
    )
    node = relaxation.unrelaxed(model)
    return shared._replace(descent=descent, node=node, polishing=jnp.bool(polishing))


def launched(settings: Settings, ledger: Ledger, shared: Shared) -> Shared:
    """The state with the solve that a turn has asked for, if any. So it is compiled only once."""
    best, asked = ledger.best, shared.descent
    model = ledger.model if shared.node is None else relaxation.view(ledger.model, shared.node)

    def begin() -> sqp.Descent:
        start = sqp.Start(asked.point.x, asked.radius, asked.relaxed, asked.held, asked.scale)
        descends = model.continuous.any() & settings.uses("local_solves")
        iterations = jnp.where(descends, most_iterations(model), 1)
        rival = jnp.where(best.violation == 0, best.fun, np.inf)
        return sqp.begin(model, shared.gauge, start, rival, iterations)

    return shared._replace(descent=lax.cond(asked.left == _ASKED_FOR, begin, lambda: asked))


def to_beat(settings: Settings, ledger: Ledger, shared: Shared) -> ArrayLike:
    """See `evidence.real_gain`. Finite differences are too coarse to leave such room."""
    if is_exact(ledger.model, settings.jacobian):
        return evidence.real_gain(ledger, shared.evidence, shared.sample)
    return np.inf
