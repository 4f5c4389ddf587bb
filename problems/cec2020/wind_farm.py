"""RC44: the layout of a wind farm, with Jensen's model of the wakes."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.problems.definition import Definitions, Values
from jcde.problems.terms import root

PROBLEMS = Definitions()

_TURBINES = 15
_ROTOR = 40  # its radius
_WAKE_GROWTH = 0.01
_INDUCTION = 1 - math.sqrt(1 - 0.8)  # from the thrust coefficient

# The wind rose has 24 sectors. In each the speed has a Weibull distribution of shape 2.
_DIRECTIONS = np.radians(np.arange(7.5, 360, 15))
_SCALES = (
    7,
    5,
    5,
    5,
    5,
    4,
    5,
    6,
    7,
    7,
    8,
    9.5,
    10,
    8.5,
    8.5,
    6.5,
    4.6,
    2.6,
    8,
    5,
    6.4,
    5.2,
    4.5,
    3.9,
)
_FREQUENCIES = (
    *(0.0003, 0.0072, 0.0237, 0.0242, 0.0222, 0.0301, 0.0397, 0.0268, 0.0626, 0.0801, 0.1025),
    *(0.1445, 0.1909, 0.1162, 0.0793, 0.0082, 0.0041, 0.0008, 0.001, 0.0005, 0.0013, 0.0031),
    *(0.0085, 0.0222),
)


def _power_curve() -> tuple[np.ndarray, np.ndarray]:
    """The wind speeds at which a turbine's power changes, and by how much."""
    cut_in, rated, cut_out, bins, rated_power = 3.5, 14, 25, 35, 1500
    edges = np.linspace(cut_in, rated, bins + 1)
    share = 1 / (1 + 5 * np.exp(7.5 - (edges[:-1] + edges[1:]) / 2))
    return np.append(edges, cut_out), rated_power * np.diff([0, *share, 1, 0])


@PROBLEMS.add([40] * 2 * _TURBINES, [1960] * 2 * _TURBINES, best_known=-6273.1715)
def rc44(x: Array) -> Values:
    """The expected power, negated, by the two coordinates of each turbine."""
    east, north = (axis[:, None] - axis for axis in x.reshape(-1, 2).T)
    cosine, sine = (jnp.asarray(f(_DIRECTIONS), x.dtype)[:, None, None] for f in (np.cos, np.sin))
    behind, aside = cosine * east + sine * north, jnp.abs(cosine * north - sine * east)
    wake_radius = _ROTOR + _WAKE_GROWTH * behind
    shaded = (behind > 0) & (aside < wake_radius + _ROTOR)
    deficit = jnp.where(shaded, _INDUCTION * (_ROTOR / wake_radius) ** 2, 0)
    scale = jnp.array(_SCALES, x.dtype)[:, None] * (1 - root(jnp.sum(deficit**2, axis=2)))

    speeds, gains = (jnp.asarray(array, x.dtype) for array in _power_curve())
    exceeded = jnp.exp(-(speeds**2) * (1 / scale**2)[..., None])
    power = jnp.array(_FREQUENCIES, x.dtype) @ jnp.sum(exceeded @ gains, axis=1)

    # The code leaves the last turbine out of the spacing.
    squared = east**2 + north**2
    pairs = jnp.concatenate([squared[i, i + 1 : -1] for i in range(_TURBINES - 2)])
    return -power, {"spacing": 5 * _ROTOR - root(pairs)}, None
