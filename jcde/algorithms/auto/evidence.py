"""What the finished local solves say: whether to stop, whether ε is safe, and the multipliers."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto.sample import Sample
from jcde.evaluation.model import Model
from jcde.ledger import Ledger
from jcde.local.scale import Gauge, length_of
from jcde.local.sqp import Descent, is_blind
from jcde.points import Points, choose

_PATIENCE = 4  # a round with no progress uses 1 of it, or 2 if it found the best f again
_WHOLE_PATIENCE = 6  # rounds agree by chance more often where whole variables make f a staircase
_BRANCHED_PATIENCE = 2  # the trees have been attempts too; after a firm verdict, 1 is enough
_SAME_PLACE = 1e-3  # as a share of the scale: more than a solve's error, and less than a basin
# So many solves must agree. Their work grows as the cube of the variables, so large problems get
# fewer: a thousand over the variables.
QUORUM, _LEAST_QUORUM, _QUORUM_VARIABLES = 16, 3, 1000
_MEASURED_MARGIN = 10  # two solves of one optimum end within so many measured noises of each other
_BUDGET_PARTS = 3  # at most one of them goes to being thorough about whole values

# Powers of the machine's epsilon, so that each suits both precisions.
_NOISE_MARGIN = -0.25  # two solves of one optimum end within so many roundings of each other
_FLOOR = 1.25  # of f's typical size: what counts as equal where the best f is 0
_SAME_VIOLATION = 0.25  # relative; a least violation is found less sharply than a least f
_TINY_GAIN = 0.5  # of f's typical size: what noise and kinks yield without end
_IGNORED = 0.25  # likewise: a variable that changes f by less may be overlooked by a solve
_NOTHING = 3  # likewise: where f tends to 0, its gains are never lost in its rounding


class Verdict(NamedTuple):
    """Branching has found no f below `floor`, which is infinite if that says nothing.

    It is `firm` if the problem looked convex.
    """

    floor: Array
    firm: Array


class Evidence(NamedTuple):
    """The record of a run's local solves.

    Attributes:
        fun: Of the best point when the last solve ended.
        violation: Likewise.
        noise: The rounding error of f there, with what the active constraints add to it.
        unanimous: Whether every solve so far has ended at the best f.
        doubt: How much of the patience is used up.
        relaxes: Whether rounds may use ε. It would strand them where a constraint has no slope.
        multipliers: Those of the last solve that ended at the best point, `anchor`.
        width: The length that each variable is measured by at the best point.
        loose: The variables in which solves have ended apart, at about the best f.
        verdict: That of branching, if there are whole variables.
        enough: Whether a run with no budget may stop, if the check agrees.
    """

    fun: Array
    violation: Array
    noise: Array
    unanimous: Array
    doubt: Array
    relaxes: Array
    multipliers: Array
    anchor: Array
    width: Array
    loose: Array
    verdict: Verdict | None
    enough: Array


def none_yet(model: Model, x: Array, width: Array) -> Evidence:
    worst = jnp.full((), np.inf, model.dtype)
    return Evidence(
        fun=worst,
        violation=worst,
        noise=jnp.zeros_like(worst),
        # Solves hold whole variables still, so their agreement would say nothing about those.
        unanimous=jnp.bool(not model.has_whole),
        doubt=jnp.int32(0),
        relaxes=jnp.bool(True),
        multipliers=jnp.full(model.n_inequalities + model.n_equalities, np.nan, model.dtype),
        anchor=x,
        width=width,
        loose=jnp.zeros(model.dim, bool),
        verdict=Verdict(worst, jnp.bool(False)) if model.has_whole else None,
        enough=jnp.bool(False),
    )


def reopened(seen: Evidence) -> Evidence:
    """The record, with the next solve as the one that the others must agree with."""
    return seen._replace(violation=jnp.full_like(seen.violation, np.inf), enough=jnp.bool(False))


def with_verdict(seen: Evidence, verdict: Verdict, when: Array) -> Evidence:
    return seen._replace(verdict=choose(when, verdict, seen.verdict))


def stands(seen: Evidence) -> Array:
    """Whether branching has a verdict, which no other strategy has refuted."""
    assert seen.verdict is not None
    return (seen.verdict.floor < np.inf) & (seen.fun >= seen.verdict.floor)


def _apart(ledger: Ledger, x: Array, width: Array) -> Array:
    """The variables in which x is not at the best point."""
    model = ledger.model
    return jnp.abs(model.rounded(x) - model.rounded(ledger.best.x)) > _SAME_PLACE * width


def _tolerance(fun: Array, noise: Array, sample: Sample) -> Array:
    """How near another f counts as equal: in roundings, so that f's shift and scale are moot."""
    eps = jnp.finfo(fun.dtype).eps
    return (
        eps**_NOISE_MARGIN * jnp.maximum(noise, eps * jnp.abs(fun)) + eps**_FLOOR * sample.units[0]
    )


def weigh(
    ledger: Ledger, old: Evidence, descent: Descent, sample: Sample, gauge: Gauge, ends_round: Array
) -> Evidence:
    """Take in a solve that has just ended, and that the ledger has counted."""
    end, best, eps = descent.point, ledger.best, jnp.finfo(ledger.model.dtype).eps
    width = length_of(ledger.model, gauge.unit, jnp.abs(best.x))
    apart = _apart(ledger, end.x, width)
    here = ~apart.any()
    # Noise that was measured needs less margin than rounding that was guessed.
    margin = jnp.where(gauge.grain > 0, _MEASURED_MARGIN / eps**_NOISE_MARGIN, 1)
    own_noise = margin * descent.merit.noise
    noise = jnp.maximum(old.noise, jnp.where(here & (end.violation == 0), own_noise, 0))
    tolerance = _tolerance(best.fun, noise, sample)

    def matches_best(point: Points | Evidence, tolerance: Array = tolerance) -> Array:
        return jnp.where(
            best.violation == 0,
            (point.violation == 0) & (point.fun <= best.fun + tolerance),
            point.violation <= best.violation * (1 + eps**_SAME_VIOLATION),
        )

    improved, agrees = ~matches_best(old), matches_best(end)
    advanced = ~matches_best(old, tolerance + eps**_TINY_GAIN * sample.units[0])
    solved, first = agrees & (end.violation == 0), old.violation == np.inf
    # On a plateau, equal values at different places are no sign of an optimum.
    confirms = solved & (first | ~improved) & (here | ~sample.has_plateau)
    priced = solved & here & (descent.step.multipliers[0] == 1) & ~descent.held.any()
    doubt = old.doubt + jnp.where(ends_round, 1 + (agrees & ~improved).astype(np.int32), 0)
    ignored = matches_best(end, tolerance + eps**_IGNORED * sample.units[0])
    seen = Evidence(
        fun=best.fun,
        violation=best.violation,
        noise=jnp.where(solved, own_noise, old.noise),
        unanimous=old.unanimous & confirms,
        doubt=jnp.where(advanced, 0, doubt),
        relaxes=jnp.where(ends_round, ~is_blind(descent), old.relaxes),
        multipliers=jnp.where(priced, descent.step.multipliers[1:], old.multipliers),
        anchor=jnp.where(priced, end.x, old.anchor),
        width=width,
        loose=old.loose | (ignored & apart & ledger.model.continuous),
        verdict=old.verdict,
        enough=old.enough,
    )
    return seen._replace(enough=ledger.task.open_ended & _suffices(ledger, seen, sample))


def _suffices(ledger: Ledger, seen: Evidence, sample: Sample) -> Array:
    """Whether more search is unlikely to find a better point."""
    model = ledger.model
    quorum = jnp.clip(_QUORUM_VARIABLES // model.size, _LEAST_QUORUM, QUORUM)
    agreed = seen.unanimous & (ledger.record.stats["local_solves"] >= quorum)
    # Where f has shown one value only, rounds agree without having seen anything. With constraints
    # to meet that may be all that is asked; without, a flat stretch is no evidence at all.
    flat = ~sample.varies[0] & (seen.fun == sample.fun) & (seen.violation == 0)
    flat &= jnp.any(seen.width > (model.integer.astype(model.dtype) if model.has_whole else 0))
    doubt = jnp.where(flat, jnp.where(sample.varies.any(), seen.doubt >> 1, 0), seen.doubt)
    if seen.verdict is None:
        return agreed | (doubt >= _PATIENCE)
    # No slope leads to the best whole values, so the effort must grow with their combinations.
    combinations = jnp.where(model.integer, seen.width, 1).prod()
    thorough = (ledger.nfev.astype(model.dtype) >= combinations) | (
        ledger.nfev >= ledger.budget // _BUDGET_PARTS
    )
    confirmed = stands(seen) & (doubt >= jnp.where(seen.verdict.firm, 1, _BRANCHED_PATIENCE))
    return confirmed | (thorough & (doubt >= _WHOLE_PATIENCE))


def is_gain(before: Array, ledger: Ledger, seen: Evidence, sample: Sample) -> Array:
    """Whether the best f is below `before` by more than its noise, however large f is elsewhere."""
    best, eps = ledger.best, jnp.finfo(before.dtype).eps
    finest = sample._replace(units=eps ** (_NOTHING - _FLOOR) * sample.units)
    return (best.violation == 0) & (best.fun < before - _tolerance(best.fun, seen.noise, finest))


def multipliers_at_best(ledger: Ledger, seen: Evidence) -> Array:
    return jnp.where(_apart(ledger, seen.anchor, seen.width).any(), np.nan, seen.multipliers)


def real_gain(ledger: Ledger, seen: Evidence, sample: Sample) -> Array:
    """The f that a feasible point must reach to become the best, unless it has room to spare.

    A local solve ends a few roundings inside its limits. Left alone, evolution would use up that
    room for a gain in the last digits, and give an answer that the user's own check rejects.
    """
    on_a_limit = jnp.any(jnp.abs(multipliers_at_best(ledger, seen)) > 0)
    return jnp.where(on_a_limit, seen.fun - _tolerance(seen.fun, seen.noise, sample), np.inf)
