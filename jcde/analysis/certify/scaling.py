"""How large each node usually is, so that SCIP's absolute tolerances suit a model in any units."""

import math
from collections.abc import Callable

import numpy as np

from jcde.analysis.certify.definitions import is_expression
from jcde.analysis.certify.graph import Node

LARGEST_UNSCALED = 2.0**10
_SMALLEST_UNSCALED = 2.0**-4
# A size is guessed at the start, which may be far from the optimum, so it is trusted only so far.
_TRUST = 1e6
_SMALLEST_SHARE = 0.01  # of min(1, its bound), for a variable that cannot be 0


class Scaling:
    """`nodes` come after their arguments, and `value` gives a node's value at the start."""

    def __init__(
        self, nodes: list[Node], resolved: Callable[[Node], Node], value: Callable[[Node], float]
    ) -> None:
        self._resolved, self._sizes = resolved, dict[Node, float]()
        with np.errstate(all="ignore"):
            for node in nodes:
                guess = float(self._guess(node, abs(value(node))))
                self._sizes[node] = min(max(guess, node.least), node.magnitude)

    def divisor(self, node: Node) -> float:
        """For the argument of a function."""
        node = self._resolved(node)
        size = self.size(node)
        if math.isfinite(node.magnitude):
            size = max(size, min(node.magnitude / _TRUST, 1))
        return power_of_two(size)

    def origin(self, node: Node) -> float:
        """What a variable is measured from. Far from 0, SCIP could not tell its values apart."""
        return node.lower if node.least > LARGEST_UNSCALED * (node.upper - node.lower) else 0.0

    def variable_divisor(self, node: Node) -> float:
        return power_of_two(node.upper - node.lower) if self.origin(node) else self.divisor(node)

    def size(self, node: Node) -> float:
        node = self._resolved(node)
        return node.magnitude if node.is_constant else self._sizes[node]

    def row_divisor(self, node: Node) -> float:
        """A large row is kept fairly large, as dividing it widens SCIP's tolerance."""
        divisor = self.divisor(node)
        return divisor if divisor <= 1 else divisor / LARGEST_UNSCALED

    def _guess(self, node: Node, value: float) -> float:
        match node.op:
            case "linear":
                terms = zip(node.data[0], node.args, strict=True)
                return max(abs(node.data[1]), *(abs(w) * self.size(term) for w, term in terms))
            case "rounded" if is_expression(node):
                return self.size(node.args[0])
            case "product" | "abs":
                return math.prod(map(self.size, node.args))
            case "power":
                return np.float64(self.size(node.args[0])) ** node.data
            case "log" | "sin" | "cos":
                return 1.0
        # What can be 0 may be small by chance. Anything else is small in its units.
        floor = min(node.magnitude, 1) * (_SMALLEST_SHARE if node.least else 1)
        return min(max(value, floor), _TRUST)


def power_of_two(size: float) -> float:
    """The nearest, as dividing by it rounds nothing; but 1 for a size that needs no scaling."""
    if _SMALLEST_UNSCALED <= size <= LARGEST_UNSCALED or not 0 < size < math.inf:
        return 1.0
    return 2.0 ** min(round(math.log2(size)), 1023)
