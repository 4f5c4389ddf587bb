"""The model as one vector of rows with bounds: f, then g, then h, then x itself.

Moves are measured in a unit for each variable, so the gradients of the last rows are the identity.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.derivatives.modes import difference_steps, jacobian_at_zero
from jcde.model.traced import TracedModel
from jcde.modelling.outputs import finite_slack

_SIZES_IN_A_UNIT = 10  # where the range is too wide to be the unit, as if it were ±5 |x|


class Rows(NamedTuple):
    """`first` and `second` are the modes that may give such derivatives: see `jacobian_at_zero`.

    The variables that are `held` keep their distance from their nearer bound.
    """

    model: TracedModel
    unit: Array
    first: list[Callable]
    second: list[Callable]
    held: Array

    @classmethod
    def around(cls, model: TracedModel, answer: Array) -> "Rows":
        """The unit is a variable's range, unless that is so wide that it would blur the answer."""
        width, size = model.upper - model.lower, jnp.fmax(jnp.abs(answer), 1)
        too_wide = width / size > float(jnp.finfo(model.dtype).eps) ** (-1 / 3)
        unit = jnp.where(too_wide, _SIZES_IN_A_UNIT * size, width)
        unit = jax.lax.stop_gradient(jnp.where(model.continuous, unit, 1))
        return cls(model, unit, [jax.jacfwd, jax.jacrev], [jax.jacfwd, jax.jacrev], unit < 0)

    def holding_tiny(self, answer: Array, when: Array) -> tuple["Rows", Array]:
        """With the variables held that are all but on a bound, and the answer just off it."""
        model, eps = self.model, float(jnp.finfo(answer.dtype).eps)
        gap = jnp.minimum(answer - model.lower, model.upper - answer) / self.unit
        held = when & model.continuous & (gap < eps**0.5)
        inset = jnp.where(held, jnp.maximum(eps**2 * self.unit, eps * jnp.abs(answer)), 0)
        inside = jnp.clip(answer, model.lower + inset, model.upper - inset)
        return self._replace(held=held), jax.lax.stop_gradient(inside)

    @property
    def moves(self) -> Array:
        return self.model.continuous & ~self.held

    def values(self, x: Array, move: Array | None = None) -> Array:
        """The rows at x plus a move."""
        move = jnp.zeros_like(x) if move is None else move
        f, g, h = self.model.values(x + self.unit * move)
        return jnp.concatenate([f, finite_slack(g), h, move])

    def move_bounds(self, x: Array) -> tuple[Array, Array]:
        """The least and the most that x may move. Integer variables stay put."""
        model = self.model
        down, up = ((bound - x) / self.unit for bound in (model.lower, model.upper))
        nearer = jnp.where(-down <= up, down, up)
        drift = jnp.where(self.held, nearer, 0)
        drift, stays = drift - jax.lax.stop_gradient(drift), model.integer | self.held
        return jnp.where(stays, drift, down), jnp.where(stays, drift, up)

    def bounds(self, x: Array) -> tuple[Array, Array]:
        """The least and the most that each row may be, seen from x."""
        model, (down, up) = self.model, self.move_bounds(x)
        unbounded = jnp.full(1 + model.n_inequalities, np.inf, model.dtype)
        return (
            jnp.concatenate([-unbounded, -model.equality_band, down]),
            jnp.concatenate([unbounded.at[1:].set(0), model.equality_band, up]),
        )

    def _steps(self, x: Array) -> Array:
        least = float(jnp.finfo(x.dtype).eps) ** 0.25  # or at x = 0 rounding would be all there is
        return difference_steps(jnp.clip(jnp.abs(x) / self.unit, least, 1), *self.move_bounds(x))

    def gradients(self, x: Array) -> Array:
        """The gradient of each row."""
        return jacobian_at_zero(lambda move: self.values(x, move), self._steps(x), self.first)

    def weighted_gradients(self, x: Array, weights: Array, move: Array | None = None) -> Array:
        """The gradients, at x plus a move, of the sums of rows that `weights` lists."""
        start = jnp.zeros_like(x) if move is None else move
        return jacobian_at_zero(
            lambda more: weights @ self.values(x, start + more), self._steps(x), self.first
        )

    def hessians(self, x: Array, weights: Array) -> Array:
        """The Hessians of the sums of rows that `weights` lists."""
        return jacobian_at_zero(
            lambda move: self.weighted_gradients(x, weights, move), self._steps(x), self.second
        )


def generic(model: TracedModel, count: int) -> np.ndarray:
    """Numbers from 1 to 3 with no simple relation between them."""
    return (2 + np.sin(np.arange(count))).astype(model.dtype)


def bound_on(side: Array, lower: Array, upper: Array) -> Array:
    """The upper bound for a positive side, the lower for a negative one, else the middle."""
    return jnp.where(side > 0, upper, jnp.where(side < 0, lower, (lower + upper) / 2))
