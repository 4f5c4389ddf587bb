"""RC01 to RC07: industrial chemical processes."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcde.problems.definition import Definitions, Values

PROBLEMS = Definitions()

_HEAT_RATE = 1e4  # heat capacity times flow, of every stream
_GUARD = 1e-8  # the organisers' own, against the logarithm of 0


def _log(difference: Array) -> Array:
    return jnp.log(jnp.abs(difference) + _GUARD)


@PROBLEMS.add(
    [0, 0, 0, 0, 1000, 0, 100, 100, 100],
    [10, 200, 100, 200, 2e6, 600, 600, 600, 900],
    best_known=189.31162966,
)
def rc01(x: Array) -> Values:
    """The cost of two heat exchangers that warm a stream from 100 to 300 degrees.

    `mean1` and `mean2` are their logarithmic mean temperature differences.
    """
    area1, area2, duty1, mean1, duty2, mean2, between, hot1, hot2 = x
    h = {
        "transfer1": 200 * area1 * mean1 - duty1,
        "transfer2": 200 * area2 * mean2 - duty2,
        "cold_side1": duty1 - _HEAT_RATE * (between - 100),
        "cold_side2": duty2 - _HEAT_RATE * (300 - between),
        "hot_side1": duty1 - _HEAT_RATE * (600 - hot1),
        "hot_side2": duty2 - _HEAT_RATE * (900 - hot2),
        "log_mean1": mean1 * (_log(hot1 - 100) - _log(600 - between)) - hot1 + between + 500,
        "log_mean2": mean2 * (_log(hot2 - between) - math.log(600)) - hot2 + between + 600,
    }
    return 35 * jnp.sum(x[:2] ** 0.6), None, h


@PROBLEMS.add(
    [1e4] * 3 + [0] * 3 + [100] * 5,
    [0.819 * 1e6, 1.131 * 1e6, 2.05 * 1e6] + [0.05074] * 3 + [200, 300, 300, 300, 400],
    best_known=7049.036954,
)
def rc02(x: Array) -> Values:
    """The cost of three heat exchangers that warm a stream from 100 to 500 degrees."""
    duty, mean, hot_out = x[:3], x[3:6], x[8:]
    cold = jnp.concatenate([jnp.array([100.0]), x[6:8], jnp.array([500.0])])
    hot_in = jnp.array([300.0, 400.0, 600.0])
    area = duty / (jnp.array([120.0, 80.0, 40.0]) * mean)
    cold_end, hot_end = hot_out - cold[:-1], hot_in - cold[1:]
    # The last hot end is a constant, which the organisers leave without the guard.
    log_ratio = _log(cold_end) - jnp.log(hot_end + jnp.array([_GUARD, _GUARD, 0]))
    h = {
        "cold_side": duty - _HEAT_RATE * jnp.diff(cold),
        "hot_side": duty - _HEAT_RATE * (hot_in - hot_out),
        "log_mean": mean * log_ratio - cold_end + hot_end,
    }
    return jnp.sum(area**0.6), None, h


@PROBLEMS.add(
    [1000, 0, 2000, 0, 0, 0, 0], [2000, 100, 4000, 100, 100, 20, 200], best_known=-4529.1197395
)
def rc03(x: Array) -> Values:
    """The profit of an alkylation unit, negated. The constraints bracket fitted relations."""
    olefin, acid, alkylate, strength, octane, ratio, performance = x
    costs = 1.715 * olefin + 0.035 * olefin * ratio + 4.0565 * alkylate + 10 * acid
    g = [
        olefin * (0.0059553571 * ratio**2 - 0.1175625 * ratio - 1) + 0.88392857 * alkylate,
        olefin * (1.1088 + 0.1303533 * ratio - 0.0066033 * ratio**2) - alkylate,
        ratio * (6.66173269 * ratio - 191.20592) + 172.39878 * octane - 56.596669 * strength - 1e4,
        ratio * (1.08702 - 0.03762 * ratio) + 0.32175 * strength - octane + 56.85075,
        alkylate * strength * (0.006198 * performance - 1)
        + acid * (2462.3121 - 25.125634 * strength),
        alkylate * strength * (161.18996 - performance) + acid * (5000 * strength - 489510),
        0.33 * performance - octane + 44.333333,
        0.022556 * octane - 0.007595 * performance - 1,
        0.00061 * alkylate - 0.0005 * olefin - 1,
        0.819672 * (olefin + 1) - alkylate,
        acid * (24500 - 250 * strength) - alkylate * strength,
        acid * (1020.4082 * strength - 1e5) + 1.2244898 * alkylate * strength,
        6.25 * olefin * (ratio + 1) - 7.625 * alkylate - 1e5,
        1.22 * alkylate - olefin * (ratio + 1) + 1,
    ]
    return 0.063 * alkylate * octane - costs, g, None


@PROBLEMS.add([0, 0, 0, 0, 1e-5, 1e-5], [1, 1, 1, 1, 16, 16], best_known=-0.38826043623)
def rc04(x: Array) -> Values:
    """The yield of B, negated, from the reaction A -> B -> C in two stirred tanks in series."""
    a1, a2, b1, b2, volume1, volume2 = x
    forming, decaying = 0.09755988, 0.0391908  # rate constants in the first tank
    h = {
        "a_in_tank1": a1 + forming * a2 * volume1 - 1,
        "a_in_tank2": a2 - a1 + 0.99 * forming * a2 * volume2,
        "b_in_tank1": b1 + a1 + decaying * b1 * volume1 - 1,
        "b_in_tank2": b2 - b1 + a2 - a1 + 0.9 * decaying * b2 * volume2,
    }
    return -b2, {"capital": jnp.sum(jnp.sqrt(x[4:])) - 4}, h


@PROBLEMS.add([0] * 9, [100, 200, 100, 100, 100, 100, 200, 100, 200], best_known=-400.0056)
def rc05(x: Array) -> Values:
    """Haverly's pooling problem: the profit, negated, from two blends of three crudes."""
    blend1, blend2, sour, sweet, direct1, direct2, pooled1, pooled2, sulphur = x
    profit = 9 * blend1 + 15 * blend2 - 6 * sour - 16 * sweet - 10 * (direct1 + direct2)
    g = {
        "sulphur1": sulphur * pooled1 + 2 * direct1 - 2.5 * blend1,
        "sulphur2": sulphur * pooled2 + 2 * direct2 - 1.5 * blend2,
    }
    h = {
        "pool": pooled1 + pooled2 - sour - sweet,
        "blend1": blend1 - pooled1 - direct1,
        "blend2": blend2 - pooled2 - direct2,
        "pool_sulphur": sulphur * (pooled1 + pooled2) - 3 * sour - sweet,
    }
    return -profit, g, h


class _Flows(NamedTuple):
    """The streams of a plant whose two columns split a feed of three components, in equal parts.

    The feed, and the top and the bottom of each column, go to a column or to one of two products.
    """

    feed_to_column1: Array
    feed_to_column2: Array
    feed_to_product1: Array
    feed_to_product2: Array
    column1: Array
    top1: Array
    top1_to_product1: Array
    top1_to_product2: Array
    bottom1: Array
    bottom1_to_column2: Array
    bottom1_to_product1: Array
    bottom1_to_product2: Array
    column2: Array
    top2: Array
    top2_to_column1: Array
    top2_to_product1: Array
    top2_to_product2: Array
    bottom2: Array
    bottom2_to_product1: Array
    bottom2_to_product2: Array

    def splitters(self) -> list[Array]:
        """What leaves each splitter must be what enters it."""
        return [
            self.feed_to_column1 + self.feed_to_column2
            + self.feed_to_product1 + self.feed_to_product2 - 300,
            self.top1 - self.top1_to_product1 - self.top1_to_product2,
            self.bottom1 - self.bottom1_to_column2
            - self.bottom1_to_product1 - self.bottom1_to_product2,
            self.top2 - self.top2_to_column1 - self.top2_to_product1 - self.top2_to_product2,
            self.bottom2 - self.bottom2_to_product1 - self.bottom2_to_product2,
        ]  # fmt: skip

    def off_specification(self, top1: Array, bottom1: Array, top2: Array, bottom2: Array) -> Array:
        """The first product's excess of each component, given the streams' compositions."""
        return (
            self.feed_to_product1 / 3
            + self.top1_to_product1 * top1
            + self.bottom1_to_product1 * bottom1
            + self.top2_to_product1 * top2
            + self.bottom2_to_product1 * bottom2
            - jnp.array([30.0, 50.0, 30.0])
        )


@PROBLEMS.add(
    [0] * 38,
    [
        *(90, 150, 90, 150, 90, 90, 150, 90, 90, 90, 150, 150, 90, 90, 150, 90, 150, 90, 150, 90),
        *(1, 1.2, 1, 1, 1, 0.5, 1, 1, 0.5, 0.5, 0.5, 1.2, 0.5, 1.2, 1.2, 0.5, 1.2, 1.2),
    ],
    best_known=1.8638304088,
)
def rc06(x: Array) -> Values:
    """The cost of blending, pooling and separating with two sharp columns."""
    flow = _Flows(*x[:20])
    first, second = x[20:].reshape(2, 3, 3)  # a row for each component, a column for each stream
    (inlet1, top1, bottom1), (inlet2, top2, bottom2) = first.T, second.T
    h = {
        "splitter": flow.splitters(),
        "column1": flow.column1 * inlet1 - flow.top1 * top1 - flow.bottom1 * bottom1,
        "column2": flow.column2 * inlet2 - flow.top2 * top2 - flow.bottom2 * bottom2,
        "mixer1": flow.feed_to_column1 / 3 + flow.top2_to_column1 * top2 - flow.column1 * inlet1,
        "mixer2": (
            flow.feed_to_column2 / 3 + flow.bottom1_to_column2 * bottom1 - flow.column2 * inlet2
        ),
        "product": flow.off_specification(top1, bottom1, top2, bottom2),
        "fractions1": jnp.sum(first, axis=0) - 1,
        "fractions2": jnp.sum(second, axis=0) - 1,
        "sharp_split": [top1[1:], bottom1[0], top2[2], bottom2[:2]],
    }
    return 0.9979 + 0.00432 * flow.column1 + 0.01517 * flow.column2, None, h


_RECOVERY = 0.849999  # the least share of a key component that leaves a column at its own end


@PROBLEMS.add(
    [0] * 23 + [_RECOVERY, 0, _RECOVERY, 0, _RECOVERY, 0, 0, _RECOVERY] + [0] * 17,
    [
        *(35, 90, 90, 140, 90, *[35] * 7, 90, 90, 90, *[35] * 5),
        *(1, 1, 1, 1, 30, 1, 30, 1, 30, 1, 1, 30, 1, 1, 30, 1, 30, *[1] * 11),
    ],
    best_known=1.5670451,
)
def rc07(x: Array) -> Values:
    """The cost of separating propane, isobutane and n-butane in two non-sharp columns."""

    def numbered(*numbers: int) -> Array:
        return jnp.stack([x[number - 1] for number in numbers])

    flow = _Flows(*x[:20])
    # The suite's numbering scatters each stream's three components over x.
    load1, load2 = numbered(25, 29, 35), numbered(37, 27, 32)
    inlet1, top1, bottom1 = numbered(33, 34, 36), numbered(21, 42, 43), numbered(41, 23, 44)
    inlet2, top2, bottom2 = numbered(38, 39, 40), numbered(45, 22, 48), numbered(46, 47, 30)
    light1, light2, heavy1, heavy2 = x[23], x[25], x[27], x[30]  # the keys' recoveries
    price1 = 0.0093514 * light1 + 0.0077308 * heavy1 - 0.0005719 * inlet1[0] + 0.0042656 * inlet1[1]
    price2 = 0.0338147 * light2 + 0.0373349 * heavy2 + 0.0016371 * inlet2[0] + 0.0288996 * inlet2[1]
    cost1 = 0.23947 + (price1 - 0.0139904) * flow.column1
    cost2 = 0.75835 + (price2 - 0.0661588) * flow.column2
    h = {
        "splitter": flow.splitters(),
        "recovery": [
            flow.top1 * top1[0] - light1 * load1[0],
            flow.top2 * top2[1] - light2 * load2[1],
            flow.bottom1 * bottom1[1] - heavy1 * load1[1],
            flow.bottom2 * bottom2[2] - heavy2 * load2[2],
        ],
        "load1": load1 - flow.column1 * inlet1,
        "load2": load2 - flow.column2 * inlet2,
        "column1": load1 - flow.top1 * top1 - flow.bottom1 * bottom1,
        "column2": load2 - flow.top2 * top2 - flow.bottom2 * bottom2,
        "mixer1": flow.feed_to_column1 / 3 + flow.top2_to_column1 * top2 - load1,
        "mixer2": flow.feed_to_column2 / 3 + flow.bottom1_to_column2 * bottom1 - load2,
        "fractions": jnp.sum(jnp.stack([inlet1, top1, bottom1, inlet2, top2, bottom2]), axis=1) - 1,
        "absent": [top1[2], bottom2[0]],
        "product": flow.off_specification(top1, bottom1, top2, bottom2),
    }
    return cost1 + cost2, None, h
