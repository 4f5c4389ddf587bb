"""The box and the constraints as the models see them: each variable that can move is in [0, 1]."""

from typing import NamedTuple

import numpy as np

from jcde.model.model import Model


class Space(NamedTuple):
    """Values come in rows of f, g and h.

    Attributes:
        lower: That of every variable; an integer one has its least value here.
        free: The places of the variables that are not fixed. A unit point has only these.
        steps: For each of them, the steps of 1 in its range, or 0 if it is continuous.
        unordered: Which of them are choices with no order.
    """

    lower: np.ndarray
    upper: np.ndarray
    free: np.ndarray
    steps: np.ndarray
    unordered: np.ndarray
    inequalities: int
    equality_tol: np.ndarray
    equality_band: np.ndarray
    dtype: np.dtype

    @classmethod
    def of(cls, model: Model, equality_tol: np.ndarray) -> "Space":
        half = model.integer / 2
        lower, upper = np.asarray(model.lower, float) + half, np.asarray(model.upper, float) - half
        free = np.flatnonzero(lower < upper)
        steps = np.where(model.integer, upper - lower, 0)[free]
        allowed, band = (np.asarray(own, float) for own in (equality_tol, model.equality_band))
        unordered = model.unordered[free]
        return cls(
            lower, upper, free, steps, unordered, model.n_inequalities, allowed, band, model.dtype
        )

    @property
    def dim(self) -> int:
        return len(self.free)

    @property
    def width(self) -> np.ndarray:
        return (self.upper - self.lower)[self.free]

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        return self.rounded((x - self.lower)[..., self.free] / self.width)

    def from_unit(self, units: np.ndarray) -> np.ndarray:
        x = np.tile(self.lower, (len(units), 1))
        offsets = units * self.width
        x[:, self.free] += np.where(self.steps > 0, offsets.round(), offsets)
        return np.clip(x, self.lower, self.upper).astype(self.dtype)

    def rounded(self, units: np.ndarray) -> np.ndarray:
        steps = np.maximum(self.steps, 1)
        return np.clip(np.where(self.steps > 0, np.round(units * steps) / steps, units), 0, 1)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """A Latin hypercube, in which every integer value has an equal share."""
        ranks = rng.permuted(np.tile(np.arange(count)[:, None], self.dim), axis=0)
        shares = (ranks + rng.random(ranks.shape)) / count
        whole = np.floor(shares * (self.steps + 1)) / np.maximum(self.steps, 1)
        return np.where(self.steps > 0, whole, shares)

    @property
    def indicators(self) -> int:
        return int((self.steps + 1)[self.unordered].sum())

    def features(self, units: np.ndarray) -> np.ndarray:
        """The ordered variables, and then an indicator for each option of the others."""
        if not self.unordered.any():
            return units
        columns = [units[..., ~self.unordered]]
        for i in np.flatnonzero(self.unordered):
            index = np.round(units[..., i, None] * self.steps[i])
            columns.append((index == np.arange(self.steps[i] + 1)) / 2)
        return np.concatenate(columns, axis=-1)

    def excess(self, values: np.ndarray) -> np.ndarray:
        """By how much each constraint is violated; NaN stays NaN."""
        g, h = np.split(values[..., 1:], [self.inequalities], axis=-1)
        return np.maximum(np.concatenate([g, np.abs(h) - self.equality_tol], axis=-1), 0)
