"""Comparing a translation with the user's functions, before any bound is believed."""

from collections.abc import Iterable

import numpy as np

from jcde.analysis.certify import graph
from jcde.analysis.certify.definitions import Relaxation, Row
from jcde.analysis.certify.graph import Node
from jcde.analysis.certify.translation import Translation

_NOISY_COPIES = 6
_NOISE = 16  # in units of the model's eps, at every node
_ROW_TOLERANCE = 1e-7  # of the size of a row's terms
_MODEST = 1e12


class Values(dict[Node, np.ndarray]):
    """The value of each node at some points. With `noise`, each result is off by about so much."""

    def __init__(self, roots: Iterable[Node], points: np.ndarray, noise: float = 0.0) -> None:
        self._count, random = len(points), np.random.default_rng(0)
        with np.errstate(all="ignore"):
            for node in graph.ancestors(roots):
                if node.op == "variable":
                    self[node] = points[:, node.data]
                    continue
                self[node] = graph.OPERATIONS[node.op](node.data, *(self[a] for a in node.args))
                if noise and node.op == "either":
                    self[node] = 1.0 * (np.arange(self._count) < self._count // 2)
                elif noise and not node.integer and node.op not in ("select", "max", "system"):
                    # The halves err in opposite directions, so each tie is broken both ways.
                    half = random.uniform(0.5, 1, self._count // 2) * random.choice(
                        [-1, 1], self._count // 2
                    )
                    error = noise * np.concatenate([half, -half]) * self.size(node)
                    if node.op == "rounded" and node.data[1] < np.inf:
                        error += np.sign(np.concatenate([half, -half])) * node.data[1]
                    self[node] = np.clip(self[node] + error, node.lower, node.upper)

    def __missing__(self, node: Node) -> np.ndarray:
        if not node.is_constant:
            raise KeyError(node.op)
        return np.full(self._count, node.lower)

    def size(self, node: Node) -> np.ndarray:
        """What the rounding error of a node is proportional to."""
        terms, offset = graph.terms_of(node)
        return sum((abs(weight * self[term]) for weight, term in terms), np.full(1, abs(offset)))


def translated_values(
    translation: Translation, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The outputs with a row for each point, and how far rounding may put the user's from them."""
    roots = [part for output in translation.outputs for part in output.parts]

    def outputs(values: Values) -> np.ndarray:
        columns = []
        for output in translation.outputs:
            value, nonfinite, plus, minus = (values[part] for part in output.parts)
            columns.append(
                np.select([plus > 0, minus > 0, nonfinite > 0], [np.inf, -np.inf, np.nan], value)
            )
        return np.stack(columns, axis=1)

    points = translation.flat.with_logs(points)
    values = Values(roots, points)
    copies = Values(roots, np.tile(points, (_NOISY_COPIES, 1)), _NOISE * translation.eps)
    exact = outputs(values)
    noisy = outputs(copies).reshape(_NOISY_COPIES, *exact.shape)
    with np.errstate(invalid="ignore"):
        same = (noisy == exact) | (np.isnan(noisy) & np.isnan(exact))
        spread = np.where(same, 0, np.nan_to_num(np.abs(noisy - exact), nan=np.inf)).max(axis=0)
    spread[_is_on_a_jump(values, copies, len(points))] = np.inf
    # Terms that cancel in the translation leave their rounding in the user's values.
    sizes = np.where(np.isfinite(exact), np.abs(exact), 0)
    typical = np.where(sizes.any(axis=0), np.median(sizes, axis=0), 1)
    return exact, 4 * np.minimum(spread, 1e300) + 1e3 * translation.eps * (sizes + typical)


def _is_on_a_jump(values: Values, copies: Values, count: int) -> np.ndarray:
    """Whether rounding decides a step. With several such, the copies miss some of the outcomes."""
    is_open = np.zeros(count, bool)
    for node in values:
        if node.op in ("floor", "nonnegative", "zero"):
            side, (argument,) = np.floor if node.op == "floor" else np.sign, node.args
            exact = values[argument]
            with np.errstate(invalid="ignore", over="ignore"):
                reach = np.abs(copies[argument].reshape(-1, count) - exact).max(axis=0)
                is_open |= side(exact - reach) != side(exact + reach)
    return is_open


def differ(values: np.ndarray, exact: np.ndarray, allowance: np.ndarray) -> np.ndarray:
    """Where finite values are not the translation's. A point that fails cannot refute a bound."""
    with np.errstate(invalid="ignore"):
        distance = np.minimum(np.nan_to_num(np.abs(values - exact), nan=np.inf), 1e300)
    return np.isfinite(values) & (distance > allowance)


def find_fault(
    translation: Translation, relaxation: Relaxation, points: np.ndarray, true: np.ndarray
) -> str | None:
    """Why no bound can be believed, if these points with their `true` outputs show a reason."""
    exact, allowance = translated_values(translation, points)
    for row, column in np.argwhere(differ(true, exact, allowance)):
        return (
            f"its translation gives {exact[row, column]:.10g} for {translation.names[column]}, "
            f"where the model gives {true[row, column]:.10g}, at x = {_text(points[row])}"
        )
    rows = list(relaxation.definitions)
    roots = [*relaxation.nodes, relaxation.fails, *(n for r in rows for n in (r.node, r.condition))]
    values = Values(roots, translation.flat.with_logs(points))
    usable = (values[relaxation.fails] == 0) & (np.abs(true) < _MODEST).all(axis=1)
    limits = [Row(node, node.lower, node.upper) for node in relaxation.nodes]
    for node, lower, upper, condition, _ in limits + rows:
        with np.errstate(invalid="ignore", over="ignore"):
            excess = np.maximum(lower - values[node], values[node] - upper)
            broken = excess > _ROW_TOLERANCE * (1 + values.size(node))
        for row in np.flatnonzero(usable & broken & (values[condition] > 0)):
            return f"its translation cuts off the point x = {_text(points[row])}"
    return None


def _text(point: np.ndarray) -> str:
    return np.array2string(point, threshold=12, separator=", ", max_line_width=1000)
