"""A relaxation in the plain data that `worker` reads, scaled to suit SCIP's absolute tolerances."""

import collections
import math
from typing import Any, NamedTuple

import numpy as np

from jcde.analysis.certify.check import Values
from jcde.analysis.certify.definitions import EXPRESSIONS, Relaxation, Row
from jcde.analysis.certify.graph import TRUE, Node
from jcde.analysis.certify.scaling import LARGEST_UNSCALED, Scaling, power_of_two

_LARGEST_REPEATED = 8  # operations; a larger expression that is used twice gets a variable
_DEEPEST = 24
_EPSILON = 1e-9  # SCIP drops a smaller coefficient of a linear constraint
_LARGEST_NUMBER = 1e18
_PADDING = 1e-9  # of an auxiliary variable's bounds, for the rounding in its interval


class Sum(NamedTuple):
    """A constant, plus a weight for each of some entries of `Formulation.expressions`."""

    weights: dict[int, float]
    offset: float = 0.0

    def over(self, divisor: float) -> "Sum":
        return Sum({k: w / divisor for k, w in self.weights.items()}, self.offset / divisor)


class Formulation:
    """Minimise `objective` subject to `rows`.

    Attributes:
        expressions: ("variable", lower, upper, is_integer), or an operation, its parameter, and
            its arguments, which are sums of earlier expressions.
        rows: A sum, its lower and upper limit, and None or the binary variable that enforces it.
        start: Each variable's value at the best point known, which SCIP takes if it is feasible.
    """

    def __init__(self, relaxation: Relaxation, start: np.ndarray, unit: float) -> None:
        self.expressions: list[tuple] = []
        self.rows: list[tuple] = []
        self.start: dict[int, float] = {}
        self._resolved = relaxation.resolved
        self._sums: dict[Node, Sum] = {}
        self._inputs: dict[int, tuple[int, float]] = {}
        rows = [*relaxation.constraints, *relaxation.definitions]
        roots = [relaxation.objective, *(n for row in rows for n in (row.node, row.condition))]
        self._values = Values([*roots, *relaxation.nodes], start[None])
        self._scaling = Scaling(relaxation.nodes, self._resolved, self._at_start)
        self._write_nodes(relaxation.nodes, roots)
        for row in rows:
            self._write_row(row)
        self.objective = self._write_objective(relaxation.objective, unit)

    def task(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("expressions", "rows", "objective", "start")}

    def confine(self, lower: np.ndarray, upper: np.ndarray) -> None:
        """Narrow the bounds of the model's variables."""
        for place, (variable, scale) in self._inputs.items():
            is_integer = self.expressions[variable][-1]
            ends = float(lower[place] / scale), float(upper[place] / scale)
            self.expressions[variable] = "variable", *ends, is_integer

    def point(self, solution: dict[int, float], default: np.ndarray) -> np.ndarray:
        """The model's variables in a solution. Those that nothing depends on keep the default."""
        point = default.copy()
        for place, (variable, scale) in self._inputs.items():
            point[place] = scale * solution[variable]
        return point

    def _at_start(self, node: Node) -> float:
        value = float(self._values[node][0])
        return value if abs(value) < _LARGEST_NUMBER else 0.0

    def _sum(self, node: Node) -> Sum:
        node = self._resolved(node)
        return Sum({}, node.lower) if node.is_constant else self._sums[node]

    def _write_nodes(self, nodes: list[Node], roots: list[Node]) -> None:
        """SCIP expands an expression into a tree, which multiplies out whatever is shared."""
        arguments = {n: [*map(self._resolved, n.args)] for n in nodes if n.op in EXPRESSIONS}
        uses = collections.Counter(map(self._resolved, roots))
        uses.update(arg for args in arguments.values() for arg in args)
        sizes: dict[Node, int] = collections.defaultdict(int)
        depths: dict[Node, int] = collections.defaultdict(int)
        for node in nodes:
            if node not in arguments:
                self._sums[node] = self._variable(node)
                continue
            self._sums[node] = self._expression(node)
            size = len(node.args) + sum(sizes[arg] for arg in arguments[node])
            depth = (node.op != "linear") + max(depths[arg] for arg in arguments[node])
            if (uses[node] > 1 and size > _LARGEST_REPEATED) or depth > _DEEPEST:
                self._sums[node] = self._named(node)
            else:
                sizes[node], depths[node] = size, depth

    def _new(self, *expression: Any) -> int:
        self.expressions.append(expression)
        return len(self.expressions) - 1

    def _variable(self, node: Node, is_defined_as_sum: bool = False) -> Sum:
        is_integer = node.integer and not is_defined_as_sum
        scale = 1.0 if is_integer else self._scaling.divisor(node)
        lower, upper = node.lower / scale, node.upper / scale
        if not (node.integer or node.op == "variable"):
            lower, upper = lower - _PADDING * abs(lower), upper + _PADDING * abs(upper)
        variable = self._new("variable", lower, upper, is_integer)
        self.start[variable] = self._at_start(node) / scale
        if node.op == "variable":
            self._inputs[node.data] = variable, scale
        return Sum({variable: scale})

    def _named(self, node: Node) -> Sum:
        """A new variable that equals the node."""
        variable = self._variable(node, is_defined_as_sum=True)
        scale = self._scaling.row_divisor(node)
        self._add(_combined([(1.0, self._sum(node)), (-1.0, variable)]).over(scale), 0.0, 0.0)
        return variable

    def _expression(self, node: Node) -> Sum:
        """Constant factors are moved out of each operation, so that its own value is near 1."""
        args = [*map(self._sum, node.args)]
        if node.op in ("linear", "table"):
            return _combined(list(zip(node.data[0], args, strict=True)), node.data[1])
        factor, offset, (first, *_) = 1.0, 0.0, args
        scales = [*map(self._scaling.divisor, node.args)]
        if node.op in ("product", "abs", "power", "log"):
            args = [arg.over(scale) for arg, scale in zip(args, scales, strict=True)]
            if node.op == "log":
                offset = math.log(scales[0])
            else:
                with np.errstate(over="ignore"):
                    factor = float(np.prod(scales) ** (node.data or 1))
        elif node.op == "exp":
            factor = power_of_two(min(max(1, node.lower), node.upper))
            args = [Sum(first.weights, first.offset - math.log(factor))]
        return Sum({self._new(node.op, node.data, *map(self._plain, args)): factor}, offset)

    def _plain(self, total: Sum) -> tuple[dict[int, float], float]:
        """A large weight of an exponential moves into it, or SCIP would take its value for 0."""
        weights: dict[int, float] = collections.defaultdict(float)
        for k, weight in total.weights.items():
            if self.expressions[k][0] == "exp" and abs(weight) > LARGEST_UNSCALED:
                inner, offset = self.expressions[k][2]
                k = self._new("exp", None, (inner, offset + math.log(abs(weight))))
                weight = math.copysign(1, weight)
            weights[k] += weight
        for number in (*weights.values(), total.offset):
            if not abs(number) < _LARGEST_NUMBER:
                raise ValueError(
                    f"certify cannot translate a coefficient of {number:.3g}, which SCIP cannot "
                    "tell from infinity. Mark a point that fails by NaN, not by a huge penalty"
                )
        return dict(weights), total.offset

    def _write_row(self, row: Row) -> None:
        node, condition = self._resolved(row.node), self._resolved(row.condition)
        if row.lower <= node.lower and node.upper <= row.upper:
            return
        total, switch = self._sum(node), None
        if condition is not TRUE:
            total = total if self._is_linear(total) else self._named(node)
            switch = self._new("variable", 0.0, 1.0, True)
            self._add(
                _combined([(1.0, self._sum(condition)), (-1.0, Sum({switch: 1.0}))]), 0.0, 0.0
            )
            self.start[switch] = self._at_start(condition)
        scale = self._scaling.row_divisor(node)
        self._add(total.over(scale), row.lower / scale, row.upper / scale, switch)

    def _add(self, total: Sum, lower: float, upper: float, switch: int | None = None) -> None:
        weights, offset = self._plain(total)
        for k, weight in list(weights.items()):
            if abs(weight) <= _EPSILON and self.expressions[k][0] == "variable":
                # SCIP would drop the term however large the variable is, so make room for it.
                ends = [weight * end for end in self.expressions[k][1:3]]
                lower, upper = lower - max(ends), upper - min(ends)
                del weights[k]
        self.rows.append((weights, lower - offset, upper - offset, switch))

    def _is_linear(self, total: Sum) -> bool:
        return all(self.expressions[k][0] == "variable" for k in total.weights)

    def _write_objective(self, node: Node, unit: float) -> tuple[dict[int, float], float]:
        """SCIP takes only a linear objective, so a variable lies above any other."""
        node = self._resolved(node)
        total = self._sum(node).over(unit)
        if self._is_linear(total) and all(abs(w) > 1e3 * _EPSILON for w in total.weights.values()):
            return self._plain(total)
        lower = node.lower / unit
        ceiling = self._new("variable", lower - _PADDING * abs(lower), math.inf, False)
        self.start[ceiling] = self._at_start(node) / unit
        self._add(_combined([(1.0, total), (-1.0, Sum({ceiling: 1.0}))]), -math.inf, 0.0)
        return {ceiling: 1.0}, 0.0


def _combined(parts: list[tuple[float, Sum]], offset: float = 0.0) -> Sum:
    weights: dict[int, float] = collections.defaultdict(float)
    for factor, part in parts:
        offset += factor * part.offset
        for k, weight in part.weights.items():
            weights[k] += factor * weight
    return Sum({k: weight for k, weight in weights.items() if weight}, offset)
