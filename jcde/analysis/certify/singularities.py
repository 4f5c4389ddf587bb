"""The parts of the box in which SCIP cannot follow a function: near a pole, or near an overflow.

There SCIP cannot branch finely enough, or takes the value for infinite, and may discard points that
are feasible. So each part gets a run of its own, in which the function is replaced by a variable
that may take any value that the function has there.
"""

import collections
import math
from typing import NamedTuple

import numpy as np

from jcde.analysis.certify import graph
from jcde.analysis.certify.definitions import Relaxation, Row
from jcde.analysis.certify.graph import Node
from jcde.analysis.certify.scaling import Scaling

_NEAREST = 2.0**-20  # to a pole, in units of the argument's scale: about SCIP's tolerance
_LARGEST = 2.0**40  # of a power or an exponential, in units of its scale
_LEAST_LOGARITHM = math.log(np.finfo(float).smallest_subnormal)


class Singularity(NamedTuple):
    """Where the row `inside` holds, each function of its node is within its range.

    Attributes:
        outside: The row that excludes it, unless there are points on both of its sides.
    """

    inside: Row
    outside: Row | None
    ranges: dict[Node, tuple[float, float]]


def singularities(relaxation: Relaxation, scaling: Scaling) -> list[Singularity]:
    poles: dict[Node, list[Node]] = collections.defaultdict(list)
    found = []
    for node in relaxation.nodes:
        if node.op == "log" or (node.op == "power" and node.data < 0):
            poles[relaxation.resolved(node.args[0])].append(node)
        elif node.op == "exp" and node.upper > (edge := _LARGEST * max(node.lower, 1)):
            inside = Row(node.args[0], math.log(edge), math.inf)
            outside = Row(node.args[0], upper=inside.lower)
            found.append(Singularity(inside, outside, {node: (edge, node.upper)}))
    for argument, functions in poles.items():
        steepest = min(node.data or 0 for node in functions)
        share = max(_NEAREST, _LARGEST ** (1 / steepest) if steepest else 0)
        edge = share * scaling.divisor(argument)
        if argument.least < edge and graph.spacing(argument) < edge:
            found += _sides(argument, functions, edge)
    return found


def _sides(argument: Node, functions: list[Node], edge: float) -> list[Singularity]:
    reaches = {1.0: argument.upper, -1.0: -argument.lower}
    # A logarithm or a root never gets a negative number: that has a stand-in, or the model fails.
    is_positive = any(node.op == "log" or node.data % 1 for node in functions)
    signs = [sign for sign, reach in reaches.items() if reach > 0 and (sign > 0 or not is_positive)]
    sides = []
    for sign in signs:
        ends = sign * np.array([argument.least, min(edge, reaches[sign])])
        outside = Row(argument, edge, math.inf) if sign > 0 else Row(argument, upper=-edge)
        ranges = {node: _range(node, ends) for node in functions}
        inside = Row(argument, float(ends.min()), float(ends.max()))
        sides.append(Singularity(inside, outside if len(signs) == 1 else None, ranges))
    return sides


def _range(function: Node, ends: np.ndarray) -> tuple[float, float]:
    with np.errstate(all="ignore"):
        lower, upper = sorted(graph.OPERATIONS[function.op](function.data, ends).tolist())
    return max(lower, _LEAST_LOGARITHM) if function.op == "log" else lower, upper
