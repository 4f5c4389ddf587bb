"""The stopping rule, and what else the finished local solves say.

After n solves from random starts have found w distinct optima, the basins that are still unseen
are expected to fill w(w + 1) / n(n − 1) of the box (Boender and Rinnooy Kan, 1987). A run stops
when that is small. If the optima are too many to count, it stops when rounds of evolution stall.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jcde.algorithms.auto import constants as const
from jcde.algorithms.auto.sample import Sample
from jcde.algorithms.auto.settings import Settings
from jcde.ledger import Ledger
from jcde.local import optima
from jcde.local.optima import KKT, Optima
from jcde.local.scaling import Scaling, length_of
from jcde.local.state import SQPState
from jcde.model.model import Model
from jcde.operators.jacobian import is_exact
from jcde.points import Points, choose


class Purpose(enum.IntEnum):
    """Why a local solve was begun, which decides what its end is evidence of."""

    OTHER = 0
    MULTISTART = 1
    ENDS_ROUND = 2
    CHECK = 3
    NEW_NOISE = 4  # the earlier solves took their differences with the wrong step


class Verdict(NamedTuple):
    """Branch and bound has found no f below `floor`, which is infinite if that says nothing.

    It `is_open` if the problem looked convex, and yet no tree could be closed.
    """

    floor: Array
    looks_convex: Array
    is_open: Array


class Findings(NamedTuple):
    """The record of a run's local solves.

    Attributes:
        fun: Of the best point when the last solve ended.
        violation: Likewise.
        noise: The rounding error of f there, with what the active constraints add to it.
        width: The length that each variable is measured by at the best point.
        starts: The solves of multistart that have ended.
        successes: Those of them that ended feasible.
        distinct: The optima that they ended at.
        is_rough: Whether a solve has ended at a jump or a kink.
        needs_evolution: Whether the problem has given cause not to trust multistart alone.
        stalls: The stall count of the rounds of evolution.
        uses_epsilon: False once a round has been stranded where a constraint has no gradient.
        loose: The variables in which solves have ended apart, at about the best f.
        enough: Whether a run with no budget may stop, if the check agrees.
    """

    fun: Array
    violation: Array
    noise: Array
    width: Array
    kkt: KKT
    optima: Optima
    starts: Array
    successes: Array
    distinct: Array
    is_rough: Array
    needs_evolution: Array
    stalls: Array
    uses_epsilon: Array
    loose: Array
    enough: Array


def _most_optima(ledger: Ledger) -> int:
    return const.MOST_OPTIMA + 2 * ledger.task.optima


def none_yet(ledger: Ledger, x: Array, width: Array) -> Findings:
    model, zero = ledger.model, jnp.int32(0)
    worst = jnp.full((), np.inf, model.dtype)
    return Findings(
        *(worst, worst, jnp.zeros_like(worst), width),
        *(optima.no_kkt(model, x), optima.no_optima(model, _most_optima(ledger))),
        *(zero, zero, zero),
        is_rough=jnp.bool(False),
        # Solves hold integer variables still, so their agreement would say nothing about those.
        needs_evolution=jnp.bool(model.has_integers),
        stalls=zero,
        uses_epsilon=jnp.bool(True),
        loose=jnp.zeros(model.dim, bool),
        enough=jnp.bool(False),
    )


def _tolerance(fun: Array, noise: Array, typical: Array) -> Array:
    """How near another f counts as equal: in roundings, so that f's shift and scale are moot."""
    eps = jnp.finfo(fun.dtype).eps
    rounding = jnp.maximum(noise, eps * jnp.abs(fun))
    return eps**const.SAME_FUN_EXPONENT * rounding + eps**const.ZERO_FUN_EXPONENT * typical


def weigh(
    ledger: Ledger, old: Findings, solve: SQPState, purpose: Array, sample: Sample, scaling: Scaling
) -> Findings:
    """Take in a solve that has just ended."""
    model, end, best, typical = ledger.model, solve.point, ledger.best, sample.units[0]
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
    own_noise = jnp.where(scaling.relative_noise > 0, measured, 1) * solve.merit.noise
    noise = jnp.maximum(old.noise, jnp.where(here & feasible, own_noise, 0))
    tolerance = _tolerance(best.fun, noise, typical)

    def matches_best(point: Points | Findings, beyond: ArrayLike = 0) -> Array:
        return jnp.where(
            best.violation == 0,
            (point.violation == 0) & (point.fun <= best.fun + tolerance + beyond),
            point.violation <= best.violation * (1 + eps**const.SAME_VIOLATION_EXPONENT),
        )

    improved, agrees = ~matches_best(old), matches_best(end)
    solved, first = agrees & feasible, old.violation == np.inf
    advanced = ~matches_best(old, eps**const.STALL_EXPONENT * typical)
    stalls = old.stalls + jnp.where(ends_round, 1 + (agrees & ~improved).astype(np.int32), 0)
    ignored = matches_best(end, eps**const.IGNORED_EXPONENT * typical)

    reach = jnp.where(solve.converged, 0, const.UNFINISHED_REACH)
    known = optima.rows_near(model, old.optima, end.x, width, reach)
    if not ledger.task.optima:  # optima that are equally good need not be told apart
        known |= jnp.abs(old.optima.fun - end.fun) <= _tolerance(end.fun, own_noise, typical)
    is_optimum = feasible & (solve.converged | (not ledger.task.optima))
    starts, successes = old.starts + is_start, old.successes + (is_start & is_optimum)
    distinct = old.distinct + (is_optimum & ~known.any())
    # On a plateau, equal values at different places are no sign of an optimum.
    misled = (solved & ~here & sample.has_plateau) | (improved & ~first & ~is_start)
    # At a jump or a kink, a solve ends though its step promises more. Such basins can be narrow.
    promised = solve.merit.of(solve.values) - solve.merit.of(solve.values + solve.step.change)
    is_blocked = (
        is_optimum & (solve.search.length < 1) & (promised > eps**const.BLOCKED_EXPONENT * typical)
    )
    is_rough = old.is_rough | (is_blocked & (solve.step.multipliers[0] == 1))
    misled |= is_rough & (distinct > 1)
    # A solve that fails is no evidence of another basin, but many say that solves do not suit.
    mostly_fail = starts > const.SOLVES_PER_SUCCESS * (successes + 1)
    too_many = distinct > _most_optima(ledger)
    needs_evolution = old.needs_evolution | misled | mostly_fail | too_many
    if model.is_least_squares and not (model.has_integers or ledger.task.optima):
        # A fit has poor optima without number, wherever its model has saturated or lost a term.
        needs_evolution = starts >= const.MOST_FIT_STARTS
    return Findings(
        fun=best.fun,
        violation=best.violation,
        noise=jnp.where(solved, own_noise, old.noise),
        width=width,
        kkt=optima.with_solve(old.kkt, solve, solved & here),
        optima=optima.with_optimum(old.optima, end, known, is_optimum),
        starts=starts,
        successes=successes,
        distinct=distinct,
        is_rough=is_rough,
        needs_evolution=needs_evolution,
        stalls=jnp.where(advanced, 0, stalls),
        uses_epsilon=jnp.where(ends_round, ~solve.is_blind, old.uses_epsilon),
        loose=(old.loose | (ignored & apart & model.continuous)) & ~is_check,
        enough=old.enough,
    )


def successes_needed(settings: Settings, model: Model, found: Findings) -> Array:
    """The n at which the unseen share is as small as after the effort's solves of one optimum."""
    usual = const.EFFORTS[settings.effort][0]
    for_size = usual * const.LARGE_PROBLEM // jnp.maximum(model.size, const.LARGE_PROBLEM)
    agreeing = jnp.maximum(for_size, const.FEWEST_AGREEING).astype(np.float32)
    distinct = jnp.maximum(found.distinct, 1).astype(np.float32)
    product = agreeing * (agreeing - 1) * distinct * (distinct + 1) / 2
    return jnp.round(0.5 + jnp.sqrt(0.25 + product)).astype(np.int32)


def has_counted_all(settings: Settings, ledger: Ledger, found: Findings) -> Array:
    """Whether multistart has no more to do in a run that must stop by itself."""
    has_enough = found.successes >= successes_needed(settings, ledger.model, found)
    if ledger.model.is_least_squares and not ledger.task.optima:
        table, usual = found.optima, const.EFFORTS[settings.effort][0]
        at_best = jnp.where(table.fun == table.fun.min(), table.hits, 0).max()
        has_enough = (found.starts >= usual) & (at_best >= const.FIT_HITS * usual)
    return found.needs_evolution | has_enough


def suffices(
    settings: Settings, ledger: Ledger, found: Findings, sample: Sample, verdict: Verdict | None
) -> Array:
    """Whether more search is unlikely to find a better point."""
    model, patience = ledger.model, const.EFFORTS[settings.effort][1]
    counted = has_counted_all(settings, ledger, found) & ~found.needs_evolution
    counted &= (ledger.record.stats["rounds"] > 0) | (settings.effort != "thorough")
    # Where f has shown one value only, rounds agree without having seen anything. With constraints
    # to meet that may be all that is asked; without, a flat stretch is no evidence at all.
    flat = ~sample.varies[0] & (found.fun == sample.fun) & (found.violation == 0)
    flat &= jnp.any(found.width > (model.integer.astype(model.dtype) if model.has_integers else 0))
    stalls = jnp.where(flat, jnp.where(sample.varies.any(), found.stalls >> 1, 0), found.stalls)
    if not model.has_integers:
        return counted | (stalls >= patience)
    # No gradient leads to the best integer values, so the effort must grow with their combinations.
    combinations = jnp.where(model.integer, found.width, 1).prod()
    thorough = ledger.nfev.astype(model.dtype) >= combinations
    thorough |= (ledger.nfev >= ledger.budget // const.COMBINATIONS_PARTS) | (
        settings.effort == "quick"
    )
    enough = thorough & (stalls >= const.INTEGER_PATIENCE * patience)
    if verdict is None:
        return enough
    share = const.BRANCHED_PATIENCE * jnp.where(verdict.looks_convex, const.BRANCHED_PATIENCE, 1)
    return enough | (stands(verdict, found) & (stalls >= share * patience))


def stands(verdict: Verdict, found: Findings) -> Array:
    """Whether branch and bound has a verdict, which no other phase has refuted."""
    return (verdict.floor < np.inf) & (found.fun >= verdict.floor)


def is_gain(before: Array, ledger: Ledger, found: Findings, sample: Sample) -> Array:
    """Whether the best f is below `before` by more than its noise, however large f is elsewhere."""
    best, eps = ledger.best, jnp.finfo(before.dtype).eps
    finest = eps ** (const.MIN_GAIN_EXPONENT - const.ZERO_FUN_EXPONENT) * sample.units[0]
    return (best.violation == 0) & (best.fun < before - _tolerance(best.fun, found.noise, finest))


def rests_on_a_constraint(ledger: Ledger, found: Findings) -> Array:
    kkt = optima.at_best(ledger.model, found.kkt, ledger.best, found.width)
    return jnp.any(jnp.abs(kkt.multipliers) > 0)


def to_beat(settings: Settings, ledger: Ledger, found: Findings, sample: Sample) -> ArrayLike:
    """The f that a feasible point must reach to become the best, unless it has slack to spare.

    A local solve ends a few roundings inside its constraints. Left alone, evolution would use up
    that slack for a gain in the last digits, and give an answer that the user's own check rejects.
    Finite differences are too coarse to leave such slack.
    """
    if not is_exact(ledger.model, settings.jacobian):
        return np.inf
    threshold = found.fun - _tolerance(found.fun, found.noise, sample.units[0])
    return jnp.where(rests_on_a_constraint(ledger, found), threshold, np.inf)
