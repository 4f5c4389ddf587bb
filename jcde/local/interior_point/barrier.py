"""The barrier problem: its parameter, its objective, and the error in its optimality conditions."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.local.interior_point import constants as const
from jcde.local.interior_point.measures import Measures
from jcde.local.interior_point.state import InteriorState, Iterate, inwards


def objective(state: InteriorState, iterate: Iterate, fun: Array, barrier: Array) -> Array:
    gaps, dim = iterate.gaps, len(state.pull)
    pulled = jnp.abs(state.pull) @ jnp.where(state.pull > 0, gaps[0, :dim], gaps[1, :dim])
    return fun + barrier * (pulled - jnp.log(gaps[0] * gaps[1]).sum())


def gradient(state: InteriorState, at: Measures) -> Array:
    """That of the barrier terms alone."""
    inverse = jnp.where(at.bounds.exist, 1 / state.iterate.gaps, 0)
    pull = jnp.pad(state.pull, (0, len(state.multipliers)))
    return state.current_barrier * (pull - inwards(inverse).sum(0))


def central_duals(state: InteriorState, at: Measures) -> Array:
    return jnp.where(at.bounds.exist, state.current_barrier / state.iterate.gaps, 0)


def started(state: InteriorState, at: Measures) -> InteriorState:
    """With the slacks just inside their bounds, now that the scales are known."""
    iterate, (lower, upper) = state.iterate, at.bounds.ends[:, at.dim :]
    share = jnp.where(state.is_warm, state.barrier, const.SLACK_PUSH)
    push = jnp.minimum(share * at.scales[at.dim :], (upper - lower) / 2)
    slacks = jnp.clip(iterate.constraints, lower + push, upper - push)
    gaps = at.bounds.gaps(jnp.concatenate([iterate.point.x, slacks]))
    gaps = jnp.concatenate([iterate.gaps[:, : at.dim], gaps[:, at.dim :]], 1)
    iterate = iterate._replace(slacks=slacks, gaps=gaps)
    return state._replace(iterate=iterate, barrier=state.barrier * at.size)


class Errors(NamedTuple):
    """Those of the optimality conditions, each as a share of its natural size.

    Attributes:
        least: The least product of a gap with its multiplier, and `most` the greatest.
        size: What those products are measured by.
    """

    dual: Array
    primal: Array
    least: Array
    most: Array
    size: Array

    @classmethod
    def of(cls, state: InteriorState, at: Measures, pressure: Array) -> "Errors":
        of_rows, products = at.scales[at.dim :], state.duals * state.iterate.gaps
        mean = jnp.abs(state.multipliers) @ of_rows / max(len(of_rows), 1)
        size = jnp.clip(mean / const.LARGE_MULTIPLIER, at.size, at.ceiling)
        dual = (jnp.abs(pressure - inwards(state.duals).sum(0)) * at.scales).max() / size
        primal = (at.excess(state.iterate) / of_rows).max(initial=0)
        least = jnp.where(at.bounds.exist, products, np.inf).min()
        return cls(dual, primal, least, products.max(), size)

    def at(self, barrier: Array | float) -> Array:
        spread = jnp.maximum(self.most - barrier, barrier - self.least) / self.size
        return jnp.maximum(jnp.maximum(self.dual, self.primal), spread)


def _least_parameter(at: Measures) -> Array:
    """All the barrier terms together then cost a tenth of the accuracy."""
    return at.accuracy() / (10 * at.bounds.barriers)


def can_fall(barrier: Array, at: Measures) -> Array:
    return barrier > 2 * _least_parameter(at)


def lowered(state: InteriorState, at: Measures, errors: Errors) -> Array:
    """The parameter falls for as long as the iterate solves its problem."""

    def lower(barrier: Array) -> Array:
        factor = jnp.minimum(const.BARRIER_FALL, jnp.sqrt(barrier / at.size))
        return jnp.maximum(factor * barrier, _least_parameter(at))

    def is_solved(barrier: Array) -> Array:
        allowed = jnp.minimum(const.BARRIER_ERROR * barrier / at.size, const.MOST_ERROR)
        return (errors.at(barrier) <= allowed) & can_fall(barrier, at)

    is_due = state.is_centred & can_fall(state.barrier, at)
    return lax.while_loop(is_solved, lower, jnp.where(is_due, lower(state.barrier), state.barrier))


def raised(state: InteriorState, at: Measures) -> Array:
    """Far from feasible, a small parameter lets the slacks block every step but a short one."""
    is_blocked = (state.step_length > 0) & (state.step_length < const.BLOCKED) & ~state.is_centred
    owed = jnp.where(at.is_inequality, state.multipliers, 0) @ at.excess(state.iterate)
    most = const.BARRIER_FOR_VIOLATION * owed / at.bounds.barriers
    higher = jnp.minimum(const.BARRIER_RISE * state.barrier, most)
    return jnp.where(is_blocked & (higher > 3 * state.barrier), higher, state.barrier)
