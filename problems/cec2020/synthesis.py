"""RC08 to RC14: process synthesis, where whole variables choose and count the units."""

import jax.numpy as jnp
from jax import Array

from jcde.problems.definition import Definitions, Values
from jcde.problems.terms import squares

PROBLEMS = Definitions()

_OFF, _ON = -0.51, 1.49  # the organisers' bounds of a binary variable


@PROBLEMS.add([0, _OFF], [1.6, _ON], best_known=2.0, integer=[False, True])
def rc08(x: Array) -> Values:
    """The cost of a process with one optional unit."""
    flow, unit = x
    return 2 * flow + unit, [1.25 - flow**2 - unit, flow + unit - 1.6], None


@PROBLEMS.add(
    [0.5, 0.5, _OFF], [1.4, 1.4, _ON], best_known=2.557654574, integer=[False, False, True]
)
def rc09(x: Array) -> Values:
    """The cost of a process whose two flows are tied by an exponential law."""
    first, second, unit = x
    return 2 * first + second - unit, [second + unit - first], [first - 2 * jnp.exp(-second)]


@PROBLEMS.add(
    [0.2, -2.22554, _OFF], [1, -1, _ON], best_known=1.0765430833, integer=[False, False, True]
)
def rc10(x: Array) -> Values:
    """The cost of a flow sheet with one optional unit."""
    first, second, unit = x
    g = [-jnp.exp(first - 0.2) - second, second + 1.1 * unit + 1, first - unit - 0.2]
    return 5 * (first - 0.5) ** 2 - 0.7 * unit + 0.8, g, None


@PROBLEMS.add(
    [0, 0, 0, 0, _OFF, _OFF, 0],
    [20, 20, 10, 10, _ON, _ON, 40],
    best_known=99.238463653,
    integer=[False] * 4 + [True, True, False],
)
def rc11(x: Array) -> Values:
    """The cost of making 10 units of product in one of two reactors."""
    feed, volume, built, supply = x[:2], x[2:4], x[4:6], x[6]
    product = jnp.array([0.9, 0.8]) * (1 - jnp.exp(-jnp.array([0.5, 0.4]) * volume)) * feed
    cost = jnp.sum(jnp.array([7.5, 5.5]) * built + jnp.array([7.0, 6.0]) * volume) + 5 * supply
    g = {"volume": volume - 10 * built, "feed": feed - 20 * built}
    h = {
        "one_reactor": jnp.sum(built) - 1,
        "demand": jnp.sum(product) - 10,
        "supply": jnp.sum(feed) - supply,
        "demand_from_built": jnp.sum(product * built) - 10,
    }
    return cost, g, h


@PROBLEMS.add(
    [0] * 3 + [_OFF] * 4,
    [100] * 3 + [_ON] * 4,
    best_known=2.9248305537,
    integer=[False] * 3 + [True] * 4,
)
def rc12(x: Array) -> Values:
    """The cost of three flows and four optional units. The power 22 is the code's."""
    flow1, flow2, flow3, _, unit2, unit3, unit4 = x
    flows, units = x[:3], x[3:6]
    running = (flow1 - 1) ** 22 + (flow2 - 2) ** 2 + (flow3 - 3) ** 2
    g = [
        jnp.sum(x[:6]) - 5,
        unit3**2 + squares(flows) - 5.5,
        flows + units - jnp.array([1.2, 1.8, 2.5]),
        flow1 + unit4 - 1.2,
        unit2**2 + flow2**2 - 1.64,
        unit3**2 + flow3**2 - 4.25,
        unit2**2 + flow3**2 - 4.64,
    ]
    return squares(units - 1) - jnp.log(unit4 + 1) + running, g, None


@PROBLEMS.add(
    [27, 27, 27, 77.51, 32.51],
    [45, 45, 45, 102.49, 45.49],
    best_known=26887.0,
    integer=[False] * 3 + [True] * 2,
)
def rc13(x: Array) -> Values:
    """A process design fitted by regression: a relative of RC32 with two whole variables."""
    x1, x2, x3, y1, y2 = x
    f = 40792.141 - 5.357854 * x1**2 - 0.835689 * y1 * x3 - 37.29329 * y1
    u = 85.334407 + 0.0056858 * y2 * x3 + 0.0006262 * y1 * x2 - 0.0022053 * y1**2 * x3
    v = 80.51249 + 0.0071317 * y2 * x3 + 0.0029955 * y1 * x2 + 0.0021813 * x1**2
    w = 9.300961 + 0.0047026 * y1 * x2 + 0.0012547 * y1 * x1 + 0.0019085 * x1 * x2
    return f, [u - 92, v - 110, w - 25], None


@PROBLEMS.add(
    [0.51] * 3 + [250] * 3 + [6, 4, 40, 10],
    [3.49] * 3 + [2500] * 3 + [20, 16, 700, 450],
    best_known=53638.942722,
    integer=[True] * 3 + [False] * 7,
)
def rc14(x: Array) -> Values:
    """The cost of a batch plant that makes two products in three stages of parallel vessels."""
    vessels, volume, cycle, batch = x[:3], x[3:6], x[6:8], x[8:]
    demand, horizon = jnp.array([40000.0, 20000.0]), 6000
    # A row for each product, a column for each stage.
    size_factor = jnp.array([[2.0, 3.0, 4.0], [4.0, 6.0, 3.0]])
    duration = jnp.array([[8.0, 20.0, 8.0], [16.0, 4.0, 4.0]])
    g = {
        "horizon": jnp.sum(demand * cycle / batch) - horizon,
        "volume": jnp.sum(batch[:, None] * size_factor, axis=0) - volume,
        "cycle_time": duration - cycle[:, None] * vessels,
    }
    return 250 * jnp.sum(vessels * volume**0.6), g, None
