"""The filter line search, with its second-order corrections."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.ledger import Ledger
from jcde.local.interior_point import barrier
from jcde.local.interior_point import constants as const
from jcde.local.interior_point.measures import Measures
from jcde.local.interior_point.newton import Step
from jcde.local.interior_point.state import Filter, InteriorState, Iterate, inwards
from jcde.points import row, with_row


class Worth(NamedTuple):
    """The violation θ of an iterate, and its barrier objective φ."""

    violation: Array
    objective: Array

    @classmethod
    def of(cls, state: InteriorState, at: Measures, iterate: Iterate, restoring: Array) -> "Worth":
        scales = state.filter.scales
        squares = jnp.square(at.residuals(iterate) / scales).sum() / 2
        fun = jnp.where(restoring, squares, iterate.point.fun)
        parameter = jnp.where(restoring, state.restoring_barrier, state.barrier)
        violation = (at.excess(iterate) / scales).sum()
        return cls(violation, barrier.objective(state, iterate, fun, parameter))

    def passes(self, filter: Filter, noise: Array) -> Array:
        beats = (self.violation < filter.violations) | (self.objective <= filter.objectives + noise)
        is_empty = np.arange(const.FILTER_SIZE, dtype=np.int32) >= filter.pairs
        return (beats | is_empty).all() & (self.violation < const.HUGE_VIOLATION * filter.usual)

    def with_margins(self, at: Measures) -> "Worth":
        """What a trial must beat."""
        objective = self.objective - const.MARGIN_OF_OBJECTIVE * at.size * self.violation
        return Worth((1 - const.MARGIN_OF_VIOLATION) * self.violation, objective)


def emptied(state: InteriorState, at: Measures) -> Filter:
    """With the scales of this iterate."""
    excess = at.excess(state.iterate)
    scales = jnp.maximum(at.scales[at.dim :], excess)
    usual = jnp.maximum((excess / scales).sum(), 1)
    return state.filter._replace(pairs=jnp.int32(0), scales=scales, usual=usual)


def with_pair(filter: Filter, pair: Worth) -> Filter:
    place = lax.rem(filter.pairs, np.int32(const.FILTER_SIZE))
    violations, objectives = with_row((filter.violations, filter.objectives), place, tuple(pair))
    return filter._replace(violations=violations, objectives=objectives, pairs=filter.pairs + 1)


def longest(state: InteriorState, at: Measures, values: Array, changes: Array) -> Array:
    """The share of the changes that leaves the gaps, or their multipliers, clearly positive."""
    kept = jnp.clip(state.current_barrier / at.size, at.eps**0.6, 1 - const.TO_BOUNDARY)
    fall = jnp.where(at.bounds.exist & (changes < 0), -changes / values, 0).max()
    return jnp.minimum((1 - kept) / fall, 1)


def first_length(state: InteriorState, at: Measures, move: Array) -> Array:
    farthest = (jnp.abs(move) / at.scales)[: at.dim].max()
    inside = longest(state, at, state.iterate.gaps, inwards(move))
    return jnp.minimum(inside, const.LONGEST_MOVE / farthest)


def _moved(ledger: Ledger, at: Measures, old: Iterate, move: Array) -> tuple[Ledger, Iterate]:
    model, bounds = ledger.model, at.bounds
    x = jnp.clip(old.point.x + move[: at.dim], model.lower, model.upper)
    ledger, points = ledger.evaluate(x[None])
    new = old._replace(point=row(points, 0), slacks=old.slacks + move[at.dim :])
    # An inequality that has more room than its slack says needs no step to catch up.
    aimed = new.constraints + at.margin
    gains = at.is_inequality & (aimed < new.slacks - at.rounding)
    slacks = jnp.where(gains, aimed, new.slacks)
    shown = bounds.gaps(jnp.concatenate([x, slacks]))
    is_clear = shown > jnp.where(bounds.exist, at.eps**0.5 * jnp.abs(bounds.ends), 0)
    gaps = jnp.where(is_clear, shown, old.gaps + inwards(move))
    return ledger, new._replace(slacks=slacks, gaps=gaps)


class Search(NamedTuple):
    """A line search, at its latest trial.

    Attributes:
        step: The Newton step or a correction of it, of which the trial took this `length`.
        share: The length that the Newton step has been cut to.
        target: The residuals that the latest correction made up for.
        by_armijo: Whether the trial had to gain in the objective, and so stays out of the filter.
    """

    trial: Iterate
    worth: Worth
    step: Step
    length: Array
    share: Array
    target: Array
    corrections: Array
    trials: Array
    is_accepted: Array
    by_armijo: Array


def searched(
    ledger: Ledger,
    state: InteriorState,
    at: Measures,
    here: Worth,
    newton: Step,
    slope: Array,
    corrected: Callable[[Array], Step],
    is_forced: Array,
) -> tuple[Ledger, Search]:
    """Along a step on which the objective has this slope. One that `is_forced` need not gain."""
    restoring, old, theta = state.is_restoring, state.iterate, here.violation
    noise = at.noise + const.ROUNDINGS * at.eps * jnp.abs(here.objective)
    fall = jnp.maximum(-slope, 0) / at.size
    # From this length on, the step promises more for the objective than for the violation.
    switch = theta**const.VIOLATION_EXPONENT / jnp.maximum(fall**const.SLOPE_EXPONENT, at.eps**4)
    switch = jnp.where(
        (theta <= const.SMALL_VIOLATION * state.filter.usual) & (fall > 0), switch, np.inf
    )
    shortest = jnp.where(fall > 0, const.MARGIN_OF_OBJECTIVE * theta / fall, 1)
    shortest = jnp.minimum(jnp.minimum(shortest, const.MARGIN_OF_VIOLATION), switch) / 20
    shortest = jnp.where(restoring | is_forced, 0, shortest)
    to_beat = here.with_margins(at)

    def tried(loop: tuple[Ledger, Search]) -> tuple[Ledger, Search]:
        ledger, last = loop
        ledger, trial = _moved(ledger, at, old, last.length * last.step.move)
        worth = Worth.of(state, at, trial, restoring)
        by_armijo = restoring | (last.share > switch)
        falls = worth.objective <= here.objective + const.ARMIJO * last.share * slope + noise
        beats = (worth.violation < to_beat.violation) | (
            worth.objective <= to_beat.objective + noise
        )
        is_good = jnp.where(by_armijo, falls, beats) & (
            restoring | worth.passes(state.filter, noise)
        )
        is_finite = jnp.isfinite(worth.violation + worth.objective)
        is_accepted = is_finite & (is_good | is_forced)
        new = last._replace(trial=trial, worth=worth, trials=last.trials + 1)
        new = new._replace(is_accepted=is_accepted, by_armijo=by_armijo)

        helps = worth.violation <= const.CORRECTION_GAIN * last.worth.violation
        is_first = (last.trials == 0) & (worth.violation >= theta) & (worth.violation > 0)
        is_next = (last.corrections > 0) & (last.corrections < const.MOST_CORRECTIONS) & helps
        corrects = (is_first | is_next) & is_finite & ~restoring

        def correct() -> Search:
            target = last.length * last.target + at.residuals(trial)
            step = corrected(target)
            length = first_length(state, at, step.move)
            return new._replace(step=step, length=length, target=target, corrections=new.trials)

        def backtrack() -> Search:
            share = last.share / jnp.where(is_finite & (last.trials < 8), 2, 8).astype(theta.dtype)
            return new._replace(step=newton, length=share, share=share, corrections=jnp.int32(0))

        case = jnp.where(is_accepted, 0, jnp.where(corrects, 1, 2))
        return ledger, lax.switch(case, [lambda: new, correct, backtrack])

    def goes_on(loop: tuple[Ledger, Search]) -> Array:
        ledger, last = loop
        has_room = (last.trials == 0) | (last.share > shortest)
        return ledger.running & ~last.is_accepted & has_room & (last.trials < const.MOST_TRIALS)

    length, none, no = first_length(state, at, newton.move), jnp.int32(0), jnp.bool(False)
    first = Search(old, here, newton, length, length, at.residuals(old), none, none, no, no)
    return lax.while_loop(goes_on, tried, (ledger, first))
