"""RC24: a robot's gripper, whose objective takes two searches along the actuator's stroke."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jcde.problems.definition import Definitions, Values

PROBLEMS = Definitions()

_STROKE = 99.9999
_OPEN = 1e4  # the organisers' value for f and g where the links cannot meet
_GOLDEN = (3 - math.sqrt(5)) / 2
# The defaults of MATLAB's fminbnd, which the organisers call.
_TOLERANCE = 1e-4
_MAX_STEPS = 500


@PROBLEMS.add(
    [10, 10, 100, 0, 10, 100, 1], [150, 150, 200, 50, 150, 300, 3.14], best_known=2.5287918415
)
def rc24(x: Array) -> Values:
    """The range of the gripping force over the stroke, as two local searches find it."""
    crank, link, finger, offset, jaw, length, bend = x
    ends = jnp.array([_STROKE, 0])
    _, link_angle, closes = _linkage(x, ends)
    narrowest, widest = 2 * (offset + jaw + finger * jnp.sin(link_angle + bend))

    def extreme(sign: Array) -> Array:
        # At an extreme the force is level, or the stroke at its end: the place needs no slope.
        fixed = jax.lax.stop_gradient(x)
        return _force(x, _brent(lambda travel: sign * _force(fixed, travel), x.dtype))

    least, greatest = jax.vmap(extreme)(jnp.array([1, -1], x.dtype))
    g = {
        "grips_smallest": jnp.where(closes[0], narrowest - 50, _OPEN),
        "jaws_do_not_cross": jnp.where(closes[0], -narrowest, _OPEN),
        "grips_largest": jnp.where(closes[1], 100 - widest, _OPEN),
        "opening": jnp.where(closes[1], widest - 150, _OPEN),
        "reach": length**2 + offset**2 - (crank + link) ** 2,
        "fold": link**2 - (crank - offset) ** 2 - (length - _STROKE) ** 2,
        "stroke": _STROKE - length,
    }
    return jnp.where(jnp.all(closes), greatest - least, _OPEN), g, None


def _linkage(x: Array, travel: Array) -> tuple[Array, Array, Array]:
    """The angles of the crank and of the link, and whether the two can meet."""
    crank, link, _, offset, _, length, _ = x
    run = length - travel
    squared = run**2 + offset**2
    at_crank = (crank**2 + squared - link**2) / (2 * crank * jnp.sqrt(squared))
    at_link = (link**2 + squared - crank**2) / (2 * link * jnp.sqrt(squared))
    closes = jnp.maximum(jnp.abs(at_crank), jnp.abs(at_link)) <= 1
    at_crank, at_link = (jnp.arccos(jnp.where(closes, c, 0)) for c in (at_crank, at_link))
    tilt = jnp.arctan(offset / run)
    return at_crank + tilt, at_link - tilt, closes


def _force(x: Array, travel: Array) -> Array:
    actuator, link, finger = 100, x[1], x[2]
    crank_angle, link_angle, _ = _linkage(x, travel)
    return actuator * link * jnp.sin(crank_angle + link_angle) / (2 * finger * jnp.cos(crank_angle))


class _Bracket(NamedTuple):
    low: Array
    high: Array
    places: Array  # the best, the second best and the one before that
    values: Array
    step: Array
    earlier_step: Array
    calls: Array


def _brent(function: Callable[[Array], Array], dtype: jnp.dtype) -> Array:
    """A local minimum along the stroke, by Brent's method of parabolas and golden sections.

    The suite's optimum exists only because this very search misses the true minimum there.
    """

    def resolution(place: Array) -> Array:
        return math.sqrt(jnp.finfo(dtype).eps) * jnp.abs(place) + _TOLERANCE / 3

    def is_wide(state: _Bracket) -> Array:
        best = state.places[0]
        wide = jnp.maximum(best - state.low, state.high - best) > 2 * resolution(best)
        return wide & (state.calls < _MAX_STEPS)

    def narrow(state: _Bracket) -> _Bracket:
        low, high = state.low, state.high
        (best, second, third), (f_best, f_second, f_third) = state.places, state.values
        least, middle = resolution(best), (low + high) / 2

        r, q = (best - second) * (f_best - f_third), (best - third) * (f_best - f_second)
        to_vertex = ((best - second) * r - (best - third) * q) / (2 * (q - r))
        vertex, before = best + to_vertex, jnp.abs(state.earlier_step)
        trusted = (before > least) & (2 * jnp.abs(to_vertex) < before)
        trusted &= (low < vertex) & (vertex < high)
        at_an_end = jnp.minimum(vertex - low, high - vertex) < 2 * least
        to_vertex = jnp.where(at_an_end, jnp.where(middle >= best, least, -least), to_vertex)
        larger_part = jnp.where(best >= middle, low, high) - best
        step = jnp.where(trusted, to_vertex, _GOLDEN * larger_part)

        new = best + jnp.where(step >= 0, 1, -1) * jnp.maximum(jnp.abs(step), least)
        f_new = function(new)
        gains = f_new <= f_best
        is_second = (f_new <= f_second) | (second == best)
        is_third = (f_new <= f_third) | (third == best) | (third == second)
        rank = jnp.where(gains, 0, jnp.where(is_second, 1, jnp.where(is_third, 2, 3)))

        def insert(item: Array, ranked: Array) -> Array:
            place = jnp.arange(3)
            return jnp.where(
                place < rank, ranked, jnp.where(place == rank, item, jnp.roll(ranked, 1))
            )

        end, raises_low = jnp.where(gains, best, new), gains == (new >= best)
        return _Bracket(
            low=jnp.where(raises_low, end, low),
            high=jnp.where(raises_low, high, end),
            places=insert(new, state.places),
            values=insert(f_new, state.values),
            step=step,
            earlier_step=jnp.where(trusted, state.step, larger_part),
            calls=state.calls + 1,
        )

    zero, start = jnp.zeros((), dtype), jnp.asarray(_GOLDEN * _STROKE, dtype)
    places, values = jnp.full(3, start), jnp.full(3, function(start))
    first = _Bracket(zero, zero + _STROKE, places, values, zero, zero, jnp.int32(1))
    return jax.lax.while_loop(is_wide, narrow, first).places[0]
