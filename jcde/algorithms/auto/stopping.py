"""The rules by which a run with no budget stops. All go by counts, and none by the clock.

After n solves from random starts have found w distinct optima, the basins that are still unseen
are expected to fill w(w + 1) / n(n − 1) of the box (Boender and Rinnooy Kan, 1987). A run stops
when that is small, or for a cheap model that is not convex, very small. If the optima are too many
to count, it stops when rounds of evolution stall.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto import constants as const
from jcde.algorithms.auto.findings import Findings
from jcde.algorithms.auto.sample import Sample
from jcde.algorithms.auto.settings import Settings
from jcde.ledger import Ledger
from jcde.model.model import Model
from jcde.operators.jacobian import is_exact
from jcde.status import Reason, first_that_holds


class Verdict(NamedTuple):
    """Branch and bound has found no f below `floor`, which is infinite if that says nothing.

    It `is_open` if the problem looked convex, and yet no tree could be closed.
    """

    floor: Array
    looks_convex: Array
    is_open: Array


def solves_for_basins(agreeing: Any, distinct: Array) -> Array:
    """The n at which the unseen share is as small as after so many solves of one optimum."""
    agreeing, distinct = jnp.float32(agreeing), jnp.maximum(distinct, 1).astype(np.float32)
    product = agreeing * (agreeing - 1) * distinct * (distinct + 1) / 2
    return jnp.round(0.5 + jnp.sqrt(0.25 + product)).astype(np.int32)


def solves_for_small_basins(agreeing: Any, variables: Any, hits: Array, needed: Array) -> Array:
    """Basins shrink as variables are added, and one that was hit once suggests more like it.

    Every other one of these solves is a hop, which the `needed` ones are not.
    """
    wanted = jnp.maximum(agreeing * jnp.minimum(variables, const.MOST_BASIN_VARIABLES), 2 * needed)
    return jnp.where((hits == 1).any(), const.SINGLETON_PATIENCE * wanted, wanted)


def best_fit_repeats(agreeing: Any, starts: Array, funs: Array, hits: Array) -> Array:
    at_best = jnp.where(funs == funs.min(), hits, 0).max()
    return (starts >= agreeing) & (at_best >= const.FIT_HITS * agreeing)


def _agreeing(settings: Settings, model: Model) -> Any:
    usual = const.EFFORTS[settings.effort].agreeing
    for_size = usual * const.LARGE_PROBLEM // jnp.maximum(model.size, const.LARGE_PROBLEM)
    return jnp.maximum(for_size, const.FEWEST_AGREEING)


def _can_afford_more(settings: Settings, ledger: Ledger, parts: int = 1) -> Array:
    """Whether the arithmetic of all its SQP iterations so far is less than the effort allows."""
    model = ledger.model
    size, values = jnp.float32(model.size), np.float32(model.signature.count)
    work = const.WORK_OF_A_STEP + size**2 * (size + values) * const.WORK_OF_A_SUBPROBLEM
    work += model.operations * (1 + jnp.minimum(size, values))
    spent = ledger.record.njev.astype(np.float32) * work * parts
    return (spent < const.EFFORTS[settings.effort].work) & is_exact(model, settings.jacobian)


def _may_put_off_evolution(settings: Settings, ledger: Ledger, found: Findings) -> Array:
    """Evolution too prefers a large basin, so a share of the solves comes before it."""
    model = ledger.model
    most = _agreeing(settings, model) * jnp.minimum(model.size, const.MOST_BASIN_VARIABLES)
    is_cheap = _can_afford_more(settings, ledger, const.RUGGED_WORK_PARTS)
    return (found.starts < most) & is_cheap & (not model.has_integers)


def seeks_small_basins(settings: Settings, ledger: Ledger, found: Findings) -> Array:
    is_doubtful = found.is_nonconvex | (found.distinct > 1)
    is_late = found.successes >= _agreeing(settings, ledger.model) // 2
    is_due = jnp.where(
        found.needs_evolution,
        _may_put_off_evolution(settings, ledger, found),
        is_late & _can_afford_more(settings, ledger),
    )
    return is_doubtful & is_due & ledger.task.open_ended


def successes_needed(settings: Settings, ledger: Ledger, found: Findings) -> Array:
    agreeing = _agreeing(settings, ledger.model)
    needed = solves_for_basins(agreeing, found.distinct)
    more = solves_for_small_basins(agreeing, ledger.model.size, found.optima.hits, needed)
    return jnp.where(seeks_small_basins(settings, ledger, found), found.gained_at + more, needed)


def _is_a_fit(ledger: Ledger) -> bool:
    return ledger.model.is_least_squares and not ledger.task.optima


def has_counted_all(settings: Settings, ledger: Ledger, found: Findings) -> Array:
    """Whether multistart has no more to do in a run that must stop by itself."""
    if not _is_a_fit(ledger):
        gives_way = found.needs_evolution & ~seeks_small_basins(settings, ledger, found)
        return gives_way | (found.successes >= successes_needed(settings, ledger, found))
    may_go_on = (found.distinct > 1) & _can_afford_more(settings, ledger)
    patience = jnp.where(may_go_on, const.CHEAP_FIT_PATIENCE, 1)
    agreeing = patience * const.EFFORTS[settings.effort].agreeing
    return found.needs_evolution | best_fit_repeats(agreeing, found.starts, *found.optima[1:])


def _trusted_stalls(model: Model, found: Findings, sample: Sample) -> Array:
    """Where f has shown one value only, rounds agree without having seen anything.

    With constraints to meet that may be all that is asked. Without, it is no evidence at all.
    """
    flat = ~sample.varies[0] & (found.fun == sample.fun) & (found.violation == 0)
    flat &= jnp.any(found.width > (model.integer.astype(model.dtype) if model.has_integers else 0))
    return jnp.where(flat, jnp.where(sample.varies.any(), found.stalls >> 1, 0), found.stalls)


def _covers_combinations(settings: Settings, ledger: Ledger, found: Findings) -> Array:
    """No gradient leads to the best integer values, so the effort must grow with their number."""
    combinations = jnp.where(ledger.model.integer, found.width, 1).prod()
    is_long = ledger.nfev >= ledger.budget // const.COMBINATIONS_PARTS
    return (
        (ledger.nfev.astype(found.fun.dtype) >= combinations)
        | is_long
        | (settings.effort == "quick")
    )


def rule_met(
    settings: Settings, ledger: Ledger, found: Findings, sample: Sample, verdict: Verdict | None
) -> Array:
    """The `Reason` for which more search is unlikely to find a better point, if there is one."""
    model, patience = ledger.model, const.EFFORTS[settings.effort].stalls
    stalls = _trusted_stalls(model, found, sample)
    if not model.has_integers:
        counted = has_counted_all(settings, ledger, found) & ~found.needs_evolution
        counted &= (ledger.record.stats["rounds"] > 0) | (settings.effort != "thorough")
        by_solves = Reason.BEST_FIT_REPEATS if _is_a_fit(ledger) else Reason.SOLVES_AGREE
        return first_that_holds({by_solves: counted, Reason.ROUNDS_STALL: stalls >= patience})
    rules = {}
    if verdict is not None:
        share = const.BRANCHED_PATIENCE * jnp.where(
            verdict.looks_convex, const.BRANCHED_PATIENCE, 1
        )
        rules[Reason.TREES_AGREE] = stands(verdict, found) & (stalls >= share * patience)
    has_stalled = stalls >= const.INTEGER_PATIENCE * patience
    rules[Reason.ROUNDS_STALL] = has_stalled & _covers_combinations(settings, ledger, found)
    return first_that_holds(rules)


def stands(verdict: Verdict, found: Findings) -> Array:
    """Whether branch and bound has a verdict, which no other phase has refuted."""
    return (verdict.floor < np.inf) & (found.fun >= verdict.floor)
