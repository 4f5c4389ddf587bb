"""A relaxation in the plain data that `worker` reads, scaled to suit SCIP's absolute tolerances."""

import collections
import math
from typing import Any, NamedTuple

import numpy as np

from jcde.analysis.certify.check import Values
from jcde.analysis.certify.definitions import Relaxation, Row, is_expression
from jcde.analysis.certify.graph import EPS, TRUE, Node, ancestors
from jcde.analysis.certify.scaling import LARGEST_UNSCALED, Scaling, power_of_two
from jcde.analysis.certify.singularities import Singularity, singularities

_LARGEST_REPEATED = 8  # operations; a larger expression that is used twice gets a variable
_DEEPEST = 24
_EPSILON = 1e-9  # SCIP drops a smaller coefficient of a linear constraint
_LARGEST_NUMBER = 1e9  # beside 1, that SCIP's tolerances can carry
_INFINITY = 1e20
_PADDING = 1e-6  # of an auxiliary variable's bounds, or SCIP may exclude a point that lies on them


class TooManyDecades(Exception):
    """Even after scaling, SCIP would get a number that is too large. The text says which."""


def _check_size(what: str, size: float) -> None:
    if not abs(size) <= _LARGEST_NUMBER:
        raise TooManyDecades(f"{what} {abs(size):.1e}")


class Sum(NamedTuple):
    """A constant, plus a weight for each of some entries of `Formulation.expressions`."""

    weights: dict[int, float]
    offset: float = 0.0

    def over(self, divisor: float) -> "Sum":
        return Sum({k: w / divisor for k, w in self.weights.items()}, self.offset / divisor)


class Formulation:
    """Minimise `objective` subject to `rows`, in the whole box or `within` one singularity.

    Attributes:
        expressions: ("variable", lower, upper, is_integer), or an operation, its parameter, and
            its arguments, which are sums of earlier expressions.
        rows: A sum, its lower and upper limit, and None or the binary variable that enforces it.
        start: Each variable's value at the best point known, which SCIP takes if it is feasible.
        has_endless_range: Whether a function in the singularity has no limit that SCIP can carry.
        hides_huge_values: Whether a logarithm or a root then makes a modest number of one that
            SCIP takes for infinite.
    """

    def __init__(
        self,
        relaxation: Relaxation,
        start: np.ndarray,
        unit: float,
        within: Singularity | None = None,
    ) -> None:
        self.expressions: list[tuple] = []
        self.rows: list[tuple] = []
        self.start: dict[int, float] = {}
        self.has_endless_range = False
        self._resolved = relaxation.resolved
        self._sums: dict[Node, Sum] = {}
        self._inputs: dict[int, tuple[int, float, float]] = {}
        self._largest_slack = math.sqrt(relaxation.translation.eps)
        self._ranges = within.ranges if within else {}
        rows = [*relaxation.constraints, *relaxation.definitions]
        roots = [relaxation.objective, *(n for row in rows for n in (row.node, row.condition))]
        self._values = Values([*roots, *relaxation.nodes], start[None])
        self._scaling = Scaling(relaxation.nodes, self._resolved, self._at_start)
        self.singularities = singularities(relaxation, self._scaling)
        rows += [within.inside] if within else []
        self._check_sizes(relaxation.nodes)
        self._write_nodes(relaxation.nodes, roots)
        for row in rows:
            self._write_row(row)
        self.objective = self._write_objective(relaxation.objective, unit)
        self.hides_huge_values = self.has_endless_range and any(
            node.args[0].upper >= _INFINITY and self._ranges.keys() & ancestors(node.args)
            for node in relaxation.nodes
            if node.op == "log" or (node.op == "power" and 0 < node.data < 1)
        )

    def task(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("expressions", "rows", "objective", "start")}

    def singularity_at_start(self) -> Singularity | None:
        for singularity in self.singularities:
            node, lower, upper = singularity.inside[:3]
            if lower <= self._at_start(self._resolved(node)) <= upper:
                return singularity
        return None

    def avoid_singularities(self) -> None:
        for singularity in self.singularities:
            if singularity.outside is not None:
                self._write_row(singularity.outside)

    def cut_off(self, ceiling: float) -> None:
        """Exclude the points whose objective is above this."""
        weights, offset = self.objective
        self._add(Sum(weights, offset), -math.inf, ceiling)

    def confine(self, lower: np.ndarray, upper: np.ndarray) -> None:
        """Narrow the bounds of the model's variables."""
        for place, (variable, scale, origin) in self._inputs.items():
            is_integer = self.expressions[variable][-1]
            ends = (float((end[place] - origin) / scale) for end in (lower, upper))
            self.expressions[variable] = "variable", *ends, is_integer

    def point(self, solution: dict[int, float], default: np.ndarray) -> np.ndarray:
        """The model's variables in a solution. Those that nothing depends on keep the default."""
        point = default.copy()
        for place, (variable, scale, origin) in self._inputs.items():
            point[place] = origin + scale * solution[variable]
        return point

    def _at_start(self, node: Node) -> float:
        value = float(self._values[node][0])
        return value if math.isfinite(value) else 0.0

    def _check_sizes(self, nodes: list[Node]) -> None:
        """A wide range does no harm to a variable of the model that enters it only linearly."""
        scaling = self._scaling
        curved = set(ancestors(arg for node in nodes if node.op != "linear" for arg in node.args))
        for node in nodes:
            origin = scaling.origin(node)
            _check_size(
                "a value at the answer is", (self._at_start(node) - origin) / scaling.divisor(node)
            )
            if not is_expression(node) and (node.op != "variable" or node in curved):
                for end in (node.lower, node.upper):
                    if abs(end) < _INFINITY or (node.op != "variable" and math.isfinite(end)):
                        _check_size(
                            "a value within the bounds is",
                            (end - origin) / scaling.variable_divisor(node),
                        )

    def _sum(self, node: Node) -> Sum:
        node = self._resolved(node)
        return Sum({}, node.lower) if node.is_constant else self._sums[node]

    def _write_nodes(self, nodes: list[Node], roots: list[Node]) -> None:
        """SCIP expands an expression into a tree, which multiplies out whatever is shared."""
        arguments = {n: [*map(self._resolved, n.args)] for n in nodes if is_expression(n)}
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
        origin = self._scaling.origin(node)
        scale = 1.0 if is_integer else self._scaling.variable_divisor(node)
        padding = 0.0 if node.integer or node.op == "variable" else _PADDING
        lower, upper = (
            (end - origin + side * (padding and padding * abs(end - origin) + EPS * abs(origin)))
            / scale
            for end, side in ((node.lower, -1), (node.upper, 1))
        )
        variable = self._new("variable", lower, upper, is_integer)
        self.start[variable] = (self._at_start(node) - origin) / scale
        if node.op == "variable":
            self._inputs[node.data] = variable, scale, origin
        return Sum({variable: scale}, origin)

    def _named(self, node: Node) -> Sum:
        """A new variable that equals the node."""
        variable = self._variable(node, is_defined_as_sum=True)
        scale = self._scaling.row_divisor(node)
        self._add(_combined([(1.0, self._sum(node)), (-1.0, variable)]).over(scale), 0.0, 0.0)
        return variable

    def _expression(self, node: Node) -> Sum:
        """Constant factors are moved out of each operation, so that its own value is near 1."""
        args = [*map(self._sum, node.args)]
        if node.op == "rounded":
            return args[0]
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
        if node in self._ranges:
            lower, upper = ((end - offset) / factor for end in self._ranges[node])
            lower = -math.inf if lower < -_LARGEST_NUMBER else min(lower, _LARGEST_NUMBER)
            upper = math.inf if upper > _LARGEST_NUMBER else max(upper, -_LARGEST_NUMBER)
            self.has_endless_range |= math.isinf(upper - lower)
            return Sum({self._new("variable", lower, upper, False): factor}, offset)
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
        _check_size("a coefficient is", max(map(abs, weights.values()), default=0))
        if abs(total.offset) > _LARGEST_NUMBER**2:  # a smaller one only makes a row inactive
            _check_size("a constant is", total.offset)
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
        # A bound on rounding in the whole box is useless if some term has no bound there.
        slack = min(row.slack, self._largest_slack * self._scaling.size(node))
        self._add(
            total.over(scale), (row.lower - slack) / scale, (row.upper + slack) / scale, switch
        )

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
