"""Quadratic least-squares models of noisy calls within a region."""

import numpy as np

_CALLS_PER_TERM = 3  # with fewer, the products of two variables are left out
_RIDGE = 1e-9
_MOST_MIXED = 12  # variables, for which the test of the fit also tries their mixed cubes
_SIGNIFICANT = 4.0  # standard deviations of the statistic that tests the fit
_NEGLIGIBLE = 0.02  # of an output's spread in the region


class Regression:
    """The outputs and their Jacobian, as a function of a point's features.

    Attributes:
        errors: The standard error of each output at the centre.
        deviations: The standard deviation of one call's output from the fit.
        misfit: For each feature and output, whether a higher degree would fit clearly better.
    """

    def __init__(
        self, points: np.ndarray, values: np.ndarray, centre: np.ndarray, radius: np.ndarray
    ) -> None:
        self._centre, self._radius, (count, dim) = centre, radius, points.shape
        pairs = np.triu_indices(dim)
        is_full = count >= _CALLS_PER_TERM * (1 + dim + len(pairs[0]))
        self._pairs = pairs if is_full else np.diag_indices(dim)
        z, is_known = (points - centre) / radius, np.isfinite(values)
        terms = np.column_stack([np.ones(count), z, z[:, self._pairs[0]] * z[:, self._pairs[1]]])
        self.coefficients = np.zeros((terms.shape[1], values.shape[1]))
        self.errors, self.deviations = np.zeros((2, values.shape[1]))
        self.misfit = np.zeros((dim, values.shape[1]), bool)
        for mask in dict.fromkeys(map(bytes, is_known.T)):
            rows = np.frombuffer(mask, bool)
            columns = np.flatnonzero((is_known == rows[:, None]).all(0))
            if rows.any():
                self._fit(z[rows], terms[rows], values[rows][:, columns], columns)

    def _fit(self, z: np.ndarray, terms: np.ndarray, y: np.ndarray, columns: np.ndarray) -> None:
        inverse = np.linalg.inv(terms.T @ terms + _RIDGE * np.eye(terms.shape[1]))
        coefficients = inverse @ (terms.T @ (y - y[0]))
        residuals, freedom = y - y[0] - terms @ coefficients, len(y) - terms.shape[1]
        coefficients[0] += y[0]
        squares = np.square(residuals).sum(0)
        self.coefficients[:, columns] = coefficients
        self.deviations[columns] = np.sqrt(squares / max(freedom, 1))
        self.errors[columns] = self.deviations[columns] * min(inverse[0, 0], 1) ** 0.5
        for i, own in enumerate(z.T[:, :, None]):
            higher = np.hstack([own**2 * (z if z.shape[1] <= _MOST_MIXED else own), own**4])
            higher -= terms @ (inverse @ (terms.T @ higher))
            count, projections = higher.shape[1], higher.T @ residuals
            if freedom > count + 2:
                gram = higher.T @ higher + 1e-6 * np.eye(count)
                explained = (projections * np.linalg.solve(gram, projections)).sum(0)
                chance = (squares - explained) / (freedom - count)
                is_real = explained > chance * (count + _SIGNIFICANT * np.sqrt(2 * count))
                self.misfit[i, columns] = is_real & (explained > _NEGLIGIBLE**2 * len(y) * y.var(0))

    def __call__(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z, (i, j) = (features - self._centre) / self._radius, self._pairs
        identity = np.eye(len(z))
        slopes = np.vstack([0 * z, identity, identity[i] * z[j, None] + identity[j] * z[i, None]])
        values = np.r_[1, z, z[i] * z[j]] @ self.coefficients
        return values, self.coefficients.T @ slopes / self._radius
