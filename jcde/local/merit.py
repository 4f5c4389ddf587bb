"""What an SQP step must reduce."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.model.model import Model


class Merit(NamedTuple):
    """f, plus a weight times what each constraint is outside its limits. Entry 0 belongs to f.

    Attributes:
        lower: The limits, drawn in by a few roundings. An equality may be a band.
        upper: Likewise.
        margin: How far beyond them each constraint still holds.
        weights: The penalties.
        noise: The merit's own rounding error.
    """

    lower: Array
    upper: Array
    margin: Array
    weights: Array
    noise: Array

    def excess(self, values: Array) -> Array:
        return jnp.maximum(jnp.maximum(values - self.upper, self.lower - values), 0)

    def has_slack(self, values: Array) -> Array:
        """Whether the constraints hold with so much slack that other rounding would agree."""
        return jnp.all(self.excess(values) <= self.margin / 2)

    def penalty(self, values: Array) -> Array:
        return self.weights @ self.excess(values)

    def of(self, values: Array) -> Array:
        return values[0] + self.penalty(values)


def limits(model: Model, margin: Array) -> tuple[Array, Array]:
    """The range that each value must lie in, drawn in by the margin; the objectives are free."""
    first = model.signature.objectives
    count = first + model.n_inequalities
    band = jnp.maximum(model.equality_band - margin[count:], 0)
    upper = jnp.concatenate([jnp.full(first, np.inf, model.dtype), -margin[first:count], band])
    return jnp.concatenate([jnp.full(count, -np.inf, model.dtype), -band]), upper
