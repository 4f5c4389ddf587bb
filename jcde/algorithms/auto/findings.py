"""What the finished local solves of a run say. `stopping` decides from it when the run may end."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jcde.algorithms.auto import constants as const
from jcde.algorithms.auto.sample import Sample
from jcde.ledger import Ledger
from jcde.local import optima
from jcde.local.optima import KKT, Optima
from jcde.local.scaling import Scaling, length_of
from jcde.local.state import SQPState
from jcde.points import Points, choose
from jcde.status import Reason


class Purpose(enum.IntEnum):
    """Why a local solve was begun, which decides what its end is evidence of."""

    OTHER = 0
    MULTISTART = 1
    ENDS_ROUND = 2
    CHECK = 3
    NEW_NOISE = 4  # the earlier solves took their differences with the wrong step


class Findings(NamedTuple):
    """The record of a run's local solves.

    Attributes:
        fun: Of the best point when the last solve ended.
        violation: Likewise.
        noise: The rounding error of f there, with what the active constraints add to it.
        typical: How much f varies around there, which in a loose box is far less than over the box.
        width: The length that each variable is measured by at the best point.
        starts: The solves of multistart that have ended.
        successes: Those of them that ended feasible.
        gained_at: The successes when the best point last got better.
        distinct: The optima that they ended at.
        is_nonconvex: Whether a solve has met negative curvature.
        is_rough: Whether a solve has ended at a jump or a kink.
        needs_evolution: Whether the problem has given cause not to trust multistart alone.
        stalls: The stall count of the rounds of evolution.
        uses_epsilon: False once a round has been stranded where a constraint has no gradient.
        loose: The variables in which solves have ended apart, at about the best f.
        rule: The `Reason` for which a run with no budget may stop, if the check agrees.
    """

    fun: Array
    violation: Array
    noise: Array
    typical: Array
    width: Array
    kkt: KKT
    optima: Optima
    starts: Array
    successes: Array
    gained_at: Array
    distinct: Array
    is_nonconvex: Array
    is_rough: Array
    needs_evolution: Array
    stalls: Array
    uses_epsilon: Array
    loose: Array
    rule: Array

    @property
    def enough(self) -> Array:
        return self.rule != np.int32(Reason.NONE)


def _most_optima(ledger: Ledger) -> int:
    return const.MOST_OPTIMA + 2 * ledger.task.optima


def none_yet(ledger: Ledger, sample: Sample) -> Findings:
    model, x, zero, no = ledger.model, ledger.best.x, jnp.int32(0), jnp.bool(False)
    worst = jnp.full((), np.inf, model.dtype)
    return Findings(
        fun=worst,
        violation=worst,
        noise=jnp.zeros_like(worst),
        typical=sample.units[0],
        width=length_of(model, sample.unit, jnp.abs(x)),
        kkt=optima.no_kkt(model, x),
        optima=optima.no_optima(model, _most_optima(ledger)),
        starts=zero,
        successes=zero,
        gained_at=zero,
        distinct=zero,
        is_nonconvex=no,
        is_rough=no,
        # Solves hold integer variables still, so their agreement would say nothing about those.
        needs_evolution=jnp.bool(model.has_integers),
        stalls=zero,
        uses_epsilon=~no,
        loose=jnp.zeros(model.dim, bool),
        rule=zero,
    )


def same_fun(fun: Array, noise: Array, typical: Array) -> Array:
    """How near another f counts as equal: in roundings, so that f's shift and scale are moot."""
    eps = jnp.finfo(fun.dtype).eps
    rounding = jnp.maximum(noise, eps * jnp.abs(fun))
    return eps**const.SAME_FUN_EXPONENT * rounding + eps**const.ZERO_FUN_EXPONENT * typical


def is_as_good(point: Points | Findings, best: Points, tolerance: ArrayLike) -> Array:
    least_violation = best.violation * (
        1 + np.finfo(best.fun.dtype).eps ** const.SAME_VIOLATION_EXPONENT
    )
    return jnp.where(
        best.violation == 0,
        (point.violation == 0) & (point.fun <= best.fun + tolerance),
        point.violation <= least_violation,
    )


def stall_count(stalls: Array, advanced: Array, ends_round: Array, repeats_best: Array) -> Array:
    """A round that gains nothing adds 1, or 2 if it has found the best point again."""
    added = jnp.where(ends_round, 1 + repeats_best.astype(np.int32), 0)
    return jnp.where(advanced, 0, stalls + added)


def solves_mostly_fail(starts: Array, successes: Array) -> Array:
    """A solve that fails is no evidence of another basin, but many say that solves do not suit."""
    return starts > const.SOLVES_PER_SUCCESS * (successes + 1)


def _typical_near(solve: SQPState, over_the_box: Array) -> Array:
    """How much f changes if the variables do by their own size."""
    share = optima.own_share(solve.point.x, solve.scale)
    near = share * (solve.gradient_norm + share * solve.curvature)
    return jnp.where(solve.curvature > 0, jnp.minimum(near, over_the_box), over_the_box)


def _is_blocked(solve: SQPState, typical: Array) -> Array:
    """At a jump or a kink, a solve ends though its step promises more. Such basins are narrow."""
    promised = solve.merit.of(solve.values) - solve.merit.of(solve.values + solve.step.change)
    is_much = promised > np.finfo(typical.dtype).eps ** const.BLOCKED_EXPONENT * typical
    return (solve.search.length < 1) & is_much & solve.has_multipliers & ~solve.search.is_strict


def weigh(
    ledger: Ledger, old: Findings, solve: SQPState, purpose: Array, sample: Sample, scaling: Scaling
) -> Findings:
    """Take in a solve that has just ended."""
    model, end, best = ledger.model, solve.point, ledger.best
    eps, width = jnp.finfo(model.dtype).eps, length_of(model, sample.unit, jnp.abs(best.x))
    is_start, ends_round, is_check, has_new_noise = (
        purpose == np.int32(kind)
        for kind in (Purpose.MULTISTART, Purpose.ENDS_ROUND, Purpose.CHECK, Purpose.NEW_NOISE)
    )
    none = jnp.zeros_like(old.starts)
    forgotten = old._replace(
        violation=np.inf + old.violation,
        optima=optima.no_optima(model, len(old.optima.fun)),
        successes=none,
        distinct=none,
    )
    old = choose(has_new_noise, forgotten, old)
    apart = optima.apart(model, end.x, best.x, width)
    here, feasible = ~apart.any(), end.violation == 0
    # Noise that was measured needs less margin than rounding that was guessed.
    measured = const.MEASURED_MARGIN / eps**const.SAME_FUN_EXPONENT
    is_measured = (scaling.relative_noise > 0) | solve.is_single.any()
    own_noise = jnp.where(is_measured, measured, 1) * solve.merit.noise
    noise = jnp.maximum(old.noise, jnp.where(here & feasible, own_noise, 0))
    own_typical = _typical_near(solve, sample.units[0])
    typical = jnp.where(here & feasible & solve.has_multipliers, own_typical, old.typical)
    tolerance = same_fun(best.fun, noise, typical)

    improved, agrees = ~is_as_good(old, best, tolerance), is_as_good(end, best, tolerance)
    advanced = ~is_as_good(old, best, tolerance + eps**const.STALL_EXPONENT * typical)
    ignored = is_as_good(end, best, tolerance + eps**const.IGNORED_EXPONENT * sample.units[0])
    solved, first = agrees & feasible, old.violation == np.inf

    is_equal = jnp.abs(old.optima.fun - end.fun) <= same_fun(end.fun, own_noise, own_typical)
    known = optima.rows_like(model, old.optima, solve, width, is_equal)
    if not ledger.task.optima:  # optima that are equally good need not be told apart
        known |= is_equal
    is_optimum = feasible & (solve.has_rested | (not ledger.task.optima))
    starts, successes = old.starts + is_start, old.successes + (is_start & is_optimum)
    distinct = old.distinct + (is_optimum & ~known.any())
    is_rough = old.is_rough | (is_optimum & _is_blocked(solve, sample.units[0]))
    causes = (
        solved & ~here & sample.has_plateau,  # where equal values are no sign of an optimum
        improved & ~first & ~is_start,  # multistart has missed something
        is_rough & (distinct > 1),
        solves_mostly_fail(starts, successes),
        distinct > _most_optima(ledger),
    )
    needs_evolution = old.needs_evolution | jnp.stack(causes).any()
    if model.is_least_squares and not (model.has_integers or ledger.task.optima):
        # A fit has poor optima without number, wherever its model has saturated or lost a term.
        needs_evolution = starts >= const.MOST_FIT_STARTS
    # Among so many optima, the first and shortest round often ends at a good one that is not best.
    is_hasty = (distinct > _most_optima(ledger)) & (ledger.record.stats["rounds"] <= 1)
    repeats_best = agrees & ~improved & ~(is_hasty & (not model.has_integers))
    return Findings(
        fun=best.fun,
        violation=best.violation,
        noise=jnp.where(solved, own_noise, old.noise),
        typical=typical,
        width=width,
        kkt=optima.with_solve(old.kkt, solve, solved & here),
        optima=optima.with_optimum(old.optima, end, known, is_optimum),
        starts=starts,
        successes=successes,
        gained_at=jnp.where(advanced & ~first, successes, old.gained_at),
        distinct=distinct,
        is_nonconvex=old.is_nonconvex | solve.met_concavity,
        is_rough=is_rough,
        needs_evolution=needs_evolution,
        stalls=stall_count(old.stalls, advanced, ends_round, repeats_best),
        uses_epsilon=jnp.where(ends_round, ~solve.is_blind, old.uses_epsilon),
        loose=(old.loose | (ignored & apart & model.continuous)) & ~is_check,
        rule=old.rule,
    )


def is_gain(before: Array, ledger: Ledger, found: Findings) -> Array:
    """Whether the best f is below `before` by more than its noise, however large f is elsewhere."""
    best, eps = ledger.best, jnp.finfo(before.dtype).eps
    finest = eps ** (const.MIN_GAIN_EXPONENT - const.ZERO_FUN_EXPONENT) * found.typical
    return (best.violation == 0) & (best.fun < before - same_fun(best.fun, found.noise, finest))


def rests_on_a_constraint(ledger: Ledger, found: Findings) -> Array:
    kkt = optima.at_best(ledger.model, found.kkt, ledger.best, found.width)
    return jnp.any(jnp.abs(kkt.multipliers) > 0)


def to_beat(ledger: Ledger, found: Findings, is_exact: bool) -> ArrayLike:
    """The f that a feasible point must reach to become the best, unless it has slack to spare.

    A local solve ends a few roundings inside its constraints. Left alone, evolution would use up
    that slack for a gain in the last digits, and give an answer that the user's own check rejects.
    Finite differences are too coarse to leave such slack.
    """
    if not is_exact:
        return np.inf
    threshold = found.fun - same_fun(found.fun, found.noise, found.typical)
    return jnp.where(rests_on_a_constraint(ledger, found), threshold, np.inf)
