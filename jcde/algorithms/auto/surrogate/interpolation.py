"""Cubic radial basis functions through the calls, one for f and one for each constraint.

Each output gets the form that best predicts a call from the others (Rippa, 1999): in the variables
or in their logarithms, with more or less weight on a quadratic trend, and as it is or compressed
by a logarithm. So a response that spans decades is modelled as well as a tame one.
"""

from typing import NamedTuple

import numpy as np

# The weights of squares and of all products of two variables, beside the cubic kernel's 1.
_TRENDS = (0.0, 0.0), (1e3, 0.3), (0.0, 1e2)
# The distance from an output's extreme value to the pole of its logarithm, in typical deviations.
_POLES = 0.03, 0.3, 3.0
_NUGGET, _RIDGE = 1e-12, 1e-9  # keep the system regular with close points, and with too few
_PREFERENCE = 0.1  # a compression must lower the mean logarithm of the errors by so much


class Compression(NamedTuple):
    """`side * log(side * (y - pole))` for each output, or y itself where `side` is 0."""

    side: np.ndarray
    pole: np.ndarray

    def __call__(self, y: np.ndarray) -> np.ndarray:
        distance = np.maximum(self.side * (y - self.pole), np.finfo(float).tiny)
        return np.where(self.side == 0, y, self.side * np.log(distance))

    def inverse(self, t: np.ndarray) -> np.ndarray:
        return np.where(self.side == 0, t, self.pole + self.side * np.exp(self.side * t))


def _compressions(values: np.ndarray) -> Compression:
    """The candidates, along a new first axis. A constraint's threshold of 0 stays in the domain."""
    least, most = values.min(0), values.max(0)
    least[1:], most[1:] = np.minimum(least[1:], 0), np.maximum(most[1:], 0)
    middle, gaps = np.median(values, axis=0), np.array(_POLES)[:, None]
    floor = 1e-9 * (most - least) + 1e-100
    below = least - gaps * np.maximum(middle - least, floor)
    above = most + gaps * np.maximum(most - middle, floor)
    # Products and quotients of positive variables are often compared with 1, or minimised.
    natural = np.where(np.arange(len(least)) == 0, 0.0, -1.0)
    poles = [least, *below, np.where(natural < least, natural, below[0])]
    poles += [*above, np.where(most < 1, 1, above[0])]
    sides = np.repeat([0, 1, -1], [1, len(_POLES) + 1, len(_POLES) + 1])
    return Compression(np.broadcast_to(sides[:, None], np.shape(poles)), np.array(poles))


class _Basis:
    """The outputs that are modelled in one system of coordinates, which is 0 at the centre."""

    def __init__(
        self, points: np.ndarray, centre: np.ndarray, ratio: np.ndarray, outputs: int
    ) -> None:
        self._ratio, self._is_log = np.where(ratio > 0, ratio, 1), ratio > 0
        self._origin, self._scale = self._warped(centre), 1.0
        offsets = self.coordinates(points)
        self._scale = float(np.sqrt(np.square(offsets).sum(1).mean())) or 1.0
        self.nodes, (count, dim) = offsets / self._scale, points.shape
        self.weights, self.linear = np.zeros((outputs, count)), np.zeros((outputs, 1 + dim))
        self.quadratic = np.zeros((outputs, dim, dim))

    def _warped(self, u: np.ndarray) -> np.ndarray:
        return np.where(self._is_log, np.log1p(self._ratio * u) / np.log1p(self._ratio), u)

    def coordinates(self, u: np.ndarray) -> np.ndarray:
        return (self._warped(u) - self._origin) / self._scale

    def inverses(self, rows: np.ndarray) -> list[np.ndarray]:
        """Of the system for these nodes, with each trend."""
        z = self.nodes[rows]
        cubic = np.square(z[:, None] - z).sum(-1) ** 1.5 + _NUGGET * np.eye(len(z))
        tail = np.column_stack([np.ones(len(z)), z])
        system = np.block([[cubic, tail], [tail.T, -_RIDGE * np.eye(tail.shape[1])]])
        squares, products, inverses = z**2 @ (z**2).T, (z @ z.T) ** 2, []
        for of_squares, of_products in _TRENDS:
            system[: len(z), : len(z)] = cubic + of_squares * squares + of_products * products
            inverses.append(np.linalg.inv(system)[:, : len(z)])
        return inverses

    def keep(self, output: int, rows: np.ndarray, trend: int, solution: np.ndarray) -> None:
        z, (of_squares, of_products) = self.nodes[rows], _TRENDS[trend]
        self.weights[output, rows], self.linear[output] = np.split(solution, [len(z)])
        moments = (z.T * solution[: len(z)]) @ z
        self.quadratic[output] = of_products * moments + of_squares * np.diag(np.diag(moments))

    def __call__(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = self.coordinates(u)
        offsets, bent = z - self.nodes, self.quadratic @ z
        distances = np.sqrt(np.square(offsets).sum(1))
        values = self.weights @ distances**3 + self.linear[:, 0] + (self.linear[:, 1:] + bent) @ z
        jacobian = 3 * (self.weights * distances) @ offsets + self.linear[:, 1:] + 2 * bent
        slope = self._ratio / (1 + self._ratio * u) / np.log1p(self._ratio)
        return values, jacobian * (np.where(self._is_log, slope, 1) / self._scale)


class Interpolant:
    """The compressed outputs and their Jacobian, as a function of a point's features.

    Args:
        points: The features of the calls, the nearest to `centre` first.
        values: Their outputs, f first. Those that are not finite are left out.
        ratio: Each feature's range over its lower bound, or 0 if it has no logarithm.
    """

    def __init__(
        self, points: np.ndarray, values: np.ndarray, centre: np.ndarray, ratio: np.ndarray
    ) -> None:
        outputs, is_known = values.shape[1], np.isfinite(values)
        ratios = [0 * ratio, ratio] if ratio.any() else [ratio]
        self._bases = [_Basis(points, centre, each, outputs) for each in ratios]
        self.compression = Compression(np.zeros(outputs), np.zeros(outputs))
        typical = [
            np.median(v[k]) if k.any() else 0 for v, k in zip(values.T, is_known.T, strict=True)
        ]
        candidates = _compressions(np.where(is_known, values, typical))
        for mask in dict.fromkeys(map(bytes, is_known.T)):
            rows = np.frombuffer(mask, bool)
            columns = np.flatnonzero((is_known == rows[:, None]).all(0))
            if rows.any():
                own = Compression(*(part[:, None, columns] for part in candidates))
                self._fit(np.flatnonzero(rows), columns, values[rows][:, columns], own)
        self._bases = [basis for basis in self._bases if basis.linear.any()] or self._bases

    def _fit(
        self, rows: np.ndarray, columns: np.ndarray, y: np.ndarray, candidates: Compression
    ) -> None:
        compressed, count, forms, scores = candidates(y), len(rows), [], []
        first = compressed[:, :1]  # taken off, so that an output's offset costs no digits
        floor = 1e-10 * np.abs(y - y[0]).mean(0) + 1e-300
        nearness = 1 / (3 + np.arange(count))
        for basis in self._bases:
            for trend, inverse in enumerate(basis.inverses(rows)):
                solution = inverse @ (compressed - first)
                left_out = compressed - solution[:, :count] / np.diag(inverse)[:, None]
                errors = np.nan_to_num(abs(candidates.inverse(left_out) - y), nan=np.inf)
                score = nearness @ np.log(np.minimum(errors, 1e300) + floor) / nearness.sum()
                scores.append(score + _PREFERENCE * np.abs(candidates.side[:, 0]))
                solution[:, count] += first[:, 0]
                forms.append((basis, trend, solution))
        choices = np.concatenate(scores).argmin(0)
        for place, (output, choice) in enumerate(zip(columns, choices, strict=True)):
            form, which = divmod(int(choice), len(compressed))
            basis, trend, solution = forms[form]
            basis.keep(output, rows, trend, solution[which, :, place])
            for chosen, part in zip(self.compression, candidates, strict=True):
                chosen[output] = part[which, 0, place]

    def __call__(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, jacobian = self._bases[0](features)
        for basis in self._bases[1:]:
            more = basis(features)
            values, jacobian = values + more[0], jacobian + more[1]
        return values, jacobian
