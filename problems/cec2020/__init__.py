"""The CEC2020 suite: 57 constrained problems from engineering practice.

A. Kumar, G. Wu, M. Z. Ali, R. Mallipeddi, P. N. Suganthan and S. Das, "A test-suite of non-convex
constrained optimization problems from the real-world and some baseline results", 2020. Where the
report and the organisers' MATLAB code disagree, these follow the code. The best-known values are
those of the organisers' guidelines of July 2020, for the equality tolerance 1e-4.

The organisers round some variables inside their functions, and give them bounds such as
[-0.51, 1.49]. Here those are whole variables with the same bounds.
"""

from jcde.problems.cec2020 import (
    chemical,
    feed,
    gears,
    grids,
    gripper,
    inverters,
    machines,
    structures,
    synthesis,
    wind_farm,
)

_GROUPS = (
    chemical,
    synthesis,
    machines,
    gears,
    gripper,
    structures,
    grids,
    wind_farm,
    inverters,
    feed,
)
PROBLEMS = dict(
    sorted((name.upper(), problem) for group in _GROUPS for name, problem in group.PROBLEMS.items())
)
