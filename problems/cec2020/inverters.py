"""RC45 to RC50: the switching angles, in degrees, of inverters with 3 to 13 levels."""

from math import pi

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.problems.definition import Definition, Definitions, Values
from jcde.problems.terms import root, squares
from jcde.problems.trig import cos

# Even harmonics and multiples of 3 cancel between the phases. The code skips the 89th too.
_HARMONICS = np.array([k for k in range(5, 98, 2) if k % 3 and k != 89], float)
_LEAST_GAP = 1e-6


def _inverter(levels: int, modulation: float, pattern: str, best_known: float) -> Definition:
    """`pattern` says whether each switching in a quarter of a period steps up or down."""
    steps = [1 if step == "+" else -1 for step in pattern]
    peak = (levels - 1) // 2

    def distortion(x: Array) -> Values:
        """The harmonic distortion of the current, as a share of that of a square wave."""
        orders = jnp.asarray(np.append(1, _HARMONICS), x.dtype)
        amplitudes = cos(orders[:, None] * x * (pi / 180)) @ jnp.array(steps, x.dtype)
        square_wave = peak * float(np.linalg.norm(_HARMONICS**-2))
        f = root(squares(amplitudes[1:] / orders[1:] ** 2)) / square_wave
        g = {"order": x[:-1] - x[1:] + _LEAST_GAP}
        return f, g, {"fundamental": amplitudes[0] - peak * modulation}

    return Definition(distortion, [0] * len(steps), [90] * len(steps), best_known)


PROBLEMS = Definitions(
    rc45=_inverter(3, 0.32, "+-+-+-+-+-+-+-+-+-+-+-+-+", 0.03073936),
    rc46=_inverter(5, 0.32, "+-++-+-+--+-++-+-+--+-++-", 0.020240335),
    rc47=_inverter(7, 0.36, "+-+++---++--+++---++--+++", 0.012783068),
    rc48=_inverter(9, 0.32, "++++-+---+--++++-+---+--++++-+", 0.016787535766),
    rc49=_inverter(11, 0.3333, "+-+++---++++--+---++++-++--+--", 0.00931187418),
    rc50=_inverter(13, 0.32, "+++-+-+-++++----+-+-++++---+-+", 0.01505147),
)
