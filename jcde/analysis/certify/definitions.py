"""The constraints of a translation: the user's, and those that define auxiliary variables.

SCIP has expressions for sums, products, powers and five functions. Any other node becomes a
variable, which constraints tie to its arguments. They are closed, so at a jump either side's value
is allowed. That can only lower the bound. So can the allowance for the model's rounding.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from jcde.analysis.certify import graph, linear_systems
from jcde.analysis.certify.extended import Number, any_of
from jcde.analysis.certify.graph import FALSE, TRUE, Node
from jcde.analysis.certify.translation import Translation

_EXPRESSIONS = frozenset({"linear", "table", "product", "power", "exp", "log", "sin", "cos", "abs"})
_LARGEST_CLEARED = 1e3  # the size up to which a margin at a jump is relative
_NEGLIGIBLE = 1e-10  # a rounding error that SCIP's finest tolerance covers
_SMALL = 1e-6  # a rounding error that may as well be allowed in the whole box
_LARGEST_BIG_M = 1e5  # beyond it, SCIP's tolerance on a binary variable would switch a row off


class Row(NamedTuple):
    """lower <= node <= upper, wherever `condition` holds. Rounding may hide `slack` more."""

    node: Node
    lower: float = -math.inf
    upper: float = 0.0
    condition: Node = TRUE
    slack: float = 0.0


class Relaxation:
    """A problem that every feasible point of the translation solves, with the same objective.

    The points where `excluded` holds are left out, as if the model failed there. With a
    `margin` it is no relaxation: its points keep that far from jumps and inside the constraints.

    Attributes:
        constraints: The user's.
        definitions: Rows that hold at every point where the model does not fail.
        settled: The truth values that are the same at all those points.
        nodes: Those that the objective and the rows need, each after its arguments.
    """

    def __init__(
        self, translation: Translation, excluded: Node = FALSE, margin: float = 0.0
    ) -> None:
        self.translation, self.objective = translation, translation.f.value
        self.settled: dict[Node, Node] = {}
        self._margin = margin
        self.constraints = [
            _constraint(g, graph.select(g.minus, -TRUE, g.value), None, margin)
            for g in translation.g
        ]
        for h, tolerance in zip(translation.h, translation.equality_band.tolist(), strict=True):
            self.constraints.append(_constraint(h, h.value, tolerance, margin))
        self.definitions: dict[Row, None] = {}
        roots = [self.objective, *(row.node for row in self.constraints)]
        self.fails = translation.fails | excluded
        demands = self._settle(self.fails)
        self._propagate([*roots, self.fails])
        self.nodes = self._define(roots, [row for pair in demands for row in self._enforce(*pair)])

    def resolved(self, node: Node) -> Node:
        """What stands for a node, given the settled truth values."""
        while node.op == "select" and (condition := self.settled.get(node.args[0])):
            node = node.args[1 if condition is TRUE else 2]
        return self.settled.get(node, node)

    def at_a_pole(self) -> Node:
        """Whether a divisor or the argument of a logarithm is one of `extended`'s stand-ins."""
        singular = (n for n in self.nodes if n.op == "log" or (n.op == "power" and n.data < 0))
        arguments = (self.resolved(node.args[0]) for node in singular)
        return any_of(
            [
                guard.args[0] if guard.args[1].is_constant else ~guard.args[0]
                for guard in arguments
                if guard.op == "select"
            ]
        )

    def _settle(self, fails: Node) -> list[tuple[Node, Node]]:
        """Settle what follows from the model's not failing, and return what rows must enforce."""
        demands, waiting = [], [(fails, FALSE)]
        while waiting:
            node, truth = waiting.pop()
            if opposite := graph.negated(node):
                waiting.append((opposite, ~truth))
            elif (known := self.resolved(node)).is_constant:
                if known is not truth:
                    demands.append((known, truth))  # the model fails everywhere
            elif node.op == "or" and truth is FALSE:
                self.settled[node] = FALSE
                waiting += [(arg, FALSE) for arg in node.args]
            else:
                demands.append((node, truth))
                if node.op in ("nonnegative", "zero", "or", "singular"):
                    self.settled[node] = truth
        return demands

    def _enforce(self, node: Node, truth: Node) -> list[Row]:
        if node not in self.settled:
            return [Row(node, truth.lower, truth.lower)]
        if node.op == "or" and TRUE in map(self.resolved, node.args):
            return []
        return list(_definition(node, truth, self._margin))

    def _propagate(self, roots: list[Node]) -> None:
        for node in graph.ancestors(roots):
            if node.op == "or":
                first, second = (self.settled.get(arg) for arg in node.args)
                if TRUE in (first, second) or first is second is FALSE:
                    self.settled.setdefault(node, TRUE if TRUE in (first, second) else FALSE)
            elif (opposite := graph.negated(node)) in self.settled:
                self.settled[node] = ~self.settled[opposite]

    def _define(self, waiting: list[Node], rows: list[Row]) -> list[Node]:
        seen: set[Node] = set()
        while waiting or rows:
            if rows:
                row = rows.pop()
                if self.resolved(row.condition) is not FALSE and row not in self.definitions:
                    self.definitions[row] = None
                    waiting += [row.node, row.condition]
            elif not (node := self.resolved(waiting.pop())).is_constant and node not in seen:
                seen.add(node)
                if is_expression(node):
                    waiting += node.args
                else:
                    rows += _definition(node, node, self._margin)
        return sorted(seen, key=lambda node: node.number)


def is_expression(node: Node) -> bool:
    """Whether SCIP gets the node as a formula in its arguments, and not as a variable."""
    if node.op == "rounded":
        (relative, absolute, *_), size = node.data, node.args[0].magnitude
        return (relative and relative * size) + absolute <= _NEGLIGIBLE * min(size, 1)
    return node.op in _EXPRESSIONS


def _constraint(output: Number, node: Node, tolerance: float | None, margin: float) -> Row:
    """The row of an equality with this tolerance, or of an inequality."""
    relative, absolute = output.rounding[1:3]
    slack = 0.0 if margin else (absolute + relative * (tolerance or 0)) / (1 - relative)
    if tolerance is None:
        return Row(node, upper=-margin * min(output.value.magnitude, 1), slack=slack)
    return Row(node, -max(tolerance - margin, 0), max(tolerance - margin, 0), slack=slack)


def _implies(condition: Node, excess: Node, otherwise: float | None = None) -> Iterator[Row]:
    """excess <= 0 where the condition holds. Elsewhere it is at most `otherwise`."""
    big_m = excess.upper if otherwise is None else min(otherwise, excess.upper)
    if condition is FALSE:
        return
    if condition is TRUE or big_m <= 0:
        yield Row(excess)
    elif big_m <= _LARGEST_BIG_M:
        yield Row(excess - ~condition * big_m)
    else:
        yield Row(excess, condition=condition)


def _equal_if(condition: Node, z: Node, taken: Node, other: Node) -> Iterator[Row]:
    yield from _implies(condition, z - taken, (other - taken).upper)
    yield from _implies(condition, taken - z, (taken - other).upper)


def _clearance(a: Node, margin: float) -> float:
    return 0.0 if graph.spacing(a) else margin * min(a.magnitude, _LARGEST_CLEARED)


def _definition(node: Node, z: Node, margin: float) -> Iterator[Row]:
    """The rows which say that z is the node's value."""
    parts: tuple[Any, ...] = node.op, *node.args
    match parts:
        case "nonnegative", a:
            yield from _implies(z, min(_clearance(a, margin), a.upper) - a)
            yield from _implies(~z, a + (graph.spacing(a) or _clearance(a, margin)))
            if not z.is_constant and (mirror := _mirror(node)):
                yield Row(1 - z - mirror)  # at a tie, a >= 0 and a <= 0 are not both false
        case "zero", a:
            yield from _implies(z, a)
            yield from _implies(z, -a)
        case "or", a, b:
            yield from (Row(a - z), Row(b - z), Row(z - a - b))
        case "select", condition, a, b:
            yield from _equal_if(condition, z, a, b)
            yield from _equal_if(~condition, z, b, a)
        case "max", a, b:
            first = graph.nonnegative(a - b)
            yield from (Row(a - z), Row(b - z))
            yield from _implies(first, z - a, (b - a).upper)
            yield from _implies(~first, z - b, (a - b).upper)
        case "floor", a:
            yield Row(a - z, _clearance(a, margin), 1 - (graph.spacing(a) or _clearance(a, margin)))
        case "rounded", a:
            yield from _within_rounding(z, a, *((0.0, 0.0) if margin else node.data[:2]))
        case "member", index if node.data == index.lower:  # the first one speaks for all
            offsets = graph.lookup(index, range(int(index.upper - index.lower) + 1))
            yield Row(graph.linear((1.0, member) for member in offsets.args), 1.0, 1.0)
            yield Row(index - offsets, index.lower, index.lower)
        case "phase", a:
            yield Row(z - a + graph.turns(a) * math.tau, 0.0)
        case "logistic", a:  # SCIP relaxes this more tightly than 1 / (1 + exp(-a))
            yield Row(graph.log(z) - graph.log(1 - z) - a, 0.0)
        case "asin", a:
            yield Row(graph.sin(z) - a, 0.0)
        case "atan2", y, x:
            yield Row(x * graph.sin(z) - y * graph.cos(z), 0.0)
            if node.upper - node.lower >= math.pi:  # the opposite direction is within reach
                yield Row(-(x * graph.cos(z) + y * graph.sin(z)))
        case "unknown", system:
            regular = ~linear_systems.singular(system)
            for residual in linear_systems.residuals(system):
                yield Row(residual, 0.0, 0.0, regular)


def _within_rounding(z: Node, a: Node, relative: float, absolute: float) -> Iterator[Row]:
    reach = relative and relative * a.magnitude
    if reach <= _SMALL or a.lower < 0 < a.upper:
        yield Row(z - a, -reach - absolute, reach + absolute)
    else:
        error = graph.absolute(a) * relative
        yield from (Row(z - a - error, upper=absolute), Row(a - z - error, upper=absolute))


def _mirror(comparison: Node) -> Node | None:
    """a <= 0, if the model has it as well as this a >= 0."""
    opposite = -comparison.args[0]
    return opposite.users.get(("nonnegative", (opposite,), None))
