"""Large sparse models. Each is written once, for JAX's arrays and for CasADi's symbols."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jcde

_GRAVITY = 9.81
Values = tuple[Any, list[Any], list[Any]]


class SparseModel(NamedTuple):
    """`values(x, goal, math)` gives f, g and h, with the `sin`, `cos` and `sum` of that module."""

    name: str
    values: Callable[[Any, Any, Any], Values]
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray
    goal: float

    @property
    def title(self) -> str:
        return f"{self.name}, {len(self.x0):,} variables"

    def problem(self, goal: Any) -> jcde.Problem:
        def model(x: Any, goal: Any) -> tuple:
            f, g, h = self.values(x, goal, jnp)
            return f, g or None, h

        return jcde.Problem.from_model(model, self.lower, self.upper, args=goal)


def _series(x: Any, length: int) -> list[Any]:
    return [x[first : first + length] for first in range(0, x.shape[0], length)]


def _along_a_line(knots: int, *series: tuple[float, float, float, float]) -> list[np.ndarray]:
    """The bounds and the start, from each series' bounds and its first and last value."""
    lower, upper, first, last = np.array(series, float).T
    return [
        lower.repeat(knots),
        upper.repeat(knots),
        np.linspace(first, last, knots, axis=1).ravel(),
    ]


def _from_rest(states: Sequence[Any], ends: Sequence[Any]) -> list[Any]:
    return [s[0] for s in states] + [s[-1] - end for s, end in zip(states, ends, strict=True)]


def cart_pole(knots: int) -> SparseModel:
    """A cart moves to the goal in 2 s and swings its pole up, by trapezoidal collocation."""
    cart, bob, length, dt = 1.0, 0.3, 0.5, 2 / (knots - 1)

    def integrals(rate: Any) -> Any:
        return dt / 2 * (rate[:-1] + rate[1:])

    def values(x: Any, goal: Any, math: Any) -> Values:
        place, angle, speed, spin, force = _series(x, knots)
        sine, cosine = math.sin(angle), math.cos(angle)
        drive = force + bob * sine * (length * spin**2 + _GRAVITY * cosine)
        push = drive / (cart + bob * sine**2)
        turn = -(push * cosine + _GRAVITY * sine) / length
        states, rates = (place, angle, speed, spin), (speed, spin, push, turn)
        defects = [s[1:] - s[:-1] - integrals(r) for s, r in zip(states, rates, strict=True)]
        return math.sum(integrals(force**2)), [], defects + _from_rest(states, [goal, np.pi, 0, 0])

    free = -np.inf, np.inf
    series = (-2, 2, 0, 1), (*free, 0, np.pi), (*free, 0, 0), (*free, 0, 0), (-20, 20, 0, 0)
    lower, upper, x0 = _along_a_line(knots, *series)
    return SparseModel("the cart-pole", values, lower, upper, x0, 1.0)


def quadrotor(knots: int) -> SparseModel:
    """A planar flight of 4 s past three discs, by multiple shooting with Runge–Kutta steps."""
    dt, hover, radius = 4 / (knots - 1), _GRAVITY / 2, 0.7

    def values(x: Any, goal: Any, math: Any) -> Values:
        *states, left, right = _series(x, knots)
        lift, roll = left[:-1] + right[:-1], 4 * (right[:-1] - left[:-1])
        starts, rates = [s[:-1] for s in states], [0] * 6
        defects = [s[1:] - s[:-1] for s in states]
        for lead, weight in (0, 1 / 6), (1 / 2, 1 / 3), (1 / 2, 1 / 3), (1, 1 / 6):
            _, _, tilt, *speeds = (s + lead * dt * r for s, r in zip(starts, rates, strict=True))
            rates = [*speeds, -lift * math.sin(tilt), lift * math.cos(tilt) - _GRAVITY, roll]
            defects = [d - weight * dt * r for d, r in zip(defects, rates, strict=True)]
        discs = (2, 0.2), (4, -0.4), (6, 0.3)
        overlaps = [radius**2 - (states[0] - a) ** 2 - (states[1] - b) ** 2 for a, b in discs]
        effort = dt * math.sum((left - hover) ** 2 + (right - hover) ** 2)
        return effort, overlaps, defects + _from_rest(states, [goal, 0, 0, 0, 0, 0])

    pose, motion = [(-1, 9, 0, 8), (-3, 3, 0, 0), (-1.2, 1.2, 0, 0)], [(-10, 10, 0, 0)] * 3
    lower, upper, x0 = _along_a_line(knots, *pose, *motion, *[(0, 10, hover, hover)] * 2)
    return SparseModel("the quadrotor", values, lower, upper, x0, 8.0)


def plate(side: int) -> SparseModel:
    """A radiating plate with a cold rim is heated towards a hump, whose height is the goal."""
    row, column = np.divmod(np.arange(side**2), side)
    is_rim = (row % (side - 1) == 0) | (column % (side - 1) == 0)
    rim, inside = np.flatnonzero(is_rim), np.flatnonzero(~is_rim)
    hump = np.sin(np.pi * row / (side - 1)) * np.sin(np.pi * column / (side - 1)) ** 2

    def values(x: Any, goal: Any, math: Any) -> Values:
        temperature, heating = _series(x, side**2)
        own = temperature[inside]
        around = sum(temperature[inside + step] for step in (-side, -1, 1, side))
        balance = (around - 4 * own) * (side - 1) ** 2 + heating[inside] - own**4
        costs = (temperature - goal * hump) ** 2 + 1e-4 * heating**2
        return math.sum(costs) / side**2, [], [balance, temperature[rim]]

    lower, upper, x0 = _along_a_line(side**2, (-np.inf, 1.5, 0, 0), (0, 50, 1, 1))
    return SparseModel("the plate", values, lower, upper, x0, 2.0)
