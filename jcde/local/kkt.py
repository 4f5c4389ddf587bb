"""The sparse KKT system [[H, Jᵀ], [J, −C]], with a diagonal C that may be 0.

A factorisation that cannot pivot needs both blocks to be definite, so a regularised matrix is
factorised. Its solutions only precondition a Krylov method on the true one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.local import ldl
from jcde.local.ldl import Factors
from jcde.local.ldl.numbers import resolution
from jcde.model.sparsity.structure import Derivatives, Sparsity
from jcde.points import row, take, with_row

_KEPT = 1e-4  # of the regularisation stays in the true matrix, so dependent constraints do no harm
_MOST_DIRECTIONS = 12


def _added(array: Array, places: Array, amounts: Array) -> Array:
    return array.at[places].add(amounts, mode="promise_in_bounds")


def masked(sparsity: Sparsity, derivatives: Derivatives, moves: Array) -> Derivatives:
    """With 0 for the variables that do not move."""
    gradient, diagonal, jacobian, hessian = derivatives
    both = take(moves, sparsity.hessian.rows) & take(moves, sparsity.hessian.columns)
    return Derivatives(
        jnp.where(moves, gradient, 0),
        jnp.where(moves, diagonal, 0),
        jnp.where(take(moves, sparsity.jacobian.columns), jacobian, 0),
        jnp.where(both, hessian, 0),
    )


def _zeros(sparsity: Sparsity, like: Array) -> Array:
    """One for each constraint."""
    return jnp.zeros(len(sparsity.elimination.order) - len(sparsity.gradient), like.dtype)


def along(sparsity: Sparsity, jacobian: Array, move: Array) -> Array:
    """`J @ move`."""
    rows, columns, _ = sparsity.jacobian
    return _added(_zeros(sparsity, move), rows, jacobian * take(move, columns))


def weighted(sparsity: Sparsity, jacobian: Array, multipliers: Array) -> Array:
    """`multipliers @ J`."""
    (rows, columns, _), zeros = sparsity.jacobian, jnp.zeros(len(sparsity.gradient), jacobian.dtype)
    return _added(zeros, columns, jacobian * take(multipliers, rows))


def largest_in_rows(sparsity: Sparsity, jacobian: Array, scale: Array) -> Array:
    rows, columns, _ = sparsity.jacobian
    sizes = jnp.abs(jacobian) * take(scale, columns)
    return _zeros(sparsity, scale).at[rows].max(sizes, mode="promise_in_bounds")


def largest_of_objective(sparsity: Sparsity, derivatives: Derivatives, scale: Array) -> Array:
    """The most that f, or the curvature of the Lagrangian, changes over one variable's scale."""
    rows, columns, _ = sparsity.hessian
    mixed = jnp.abs(derivatives.hessian) * take(scale, rows) * take(scale, columns)
    curvature = jnp.maximum(
        (jnp.abs(derivatives.diagonal) * scale * scale).max(), mixed.max(initial=0)
    )
    return jnp.maximum((jnp.abs(derivatives.gradient) * scale).max(), curvature / 10)


class System(NamedTuple):
    """The matrix.

    Attributes:
        diagonal: That of H, and then that of −C.
        entries: Those of H below its diagonal, and then those of J.
        units: The natural size of each entry of the diagonal, with its sign.
    """

    diagonal: Array
    entries: Array
    units: Array

    @classmethod
    def of(cls, diagonal: Array, derivatives: Derivatives, scales: Array, size: Array) -> "System":
        """From the natural size of each variable and constraint, and that of the objective."""
        of_variables, of_rows = jnp.split(scales, [len(derivatives.gradient)])
        units = size / of_variables / of_variables, -of_rows / size * of_rows
        entries = jnp.concatenate([derivatives.hessian, derivatives.jacobian])
        return cls(diagonal, entries, jnp.concatenate(units))

    @property
    def _regularisation(self) -> Array:
        """Rounding perturbs each block by the resolution over the other's regularisation."""
        return resolution(self.units.dtype) ** 0.5 * self.units

    def times(self, sparsity: Sparsity, vector: Array) -> Array:
        hessian, jacobian, dim = sparsity.hessian, sparsity.jacobian, len(sparsity.gradient)
        rows = jnp.concatenate([hessian.rows, jacobian.rows + np.uint32(dim)])
        columns = jnp.concatenate([hessian.columns, jacobian.columns])
        product = _added(self.diagonal * vector, rows, self.entries * take(vector, columns))
        return _added(product, columns, self.entries * take(vector, rows))

    def factorised(self, sparsity: Sparsity) -> tuple[Factors, Array]:
        """Also whether H is positive definite along the constraints, by the pivots' signs."""
        diagonal = self.diagonal + self._regularisation
        factors = ldl.factorised(sparsity.elimination, diagonal, self.entries)
        sizes, positive = jnp.abs(factors.pivots), (factors.pivots > 0).sum(dtype=np.int32)
        return factors, (positive == len(sparsity.gradient)) & (
            (sizes > 0) & (sizes < np.inf)
        ).all()

    def solved(
        self, sparsity: Sparsity, factors: Factors, right: Array, tolerance: float
    ) -> tuple[Array, Array]:
        """By generalised conjugate residuals. Also the share of the right side that is left."""
        matrix = self._replace(diagonal=self.diagonal + _KEPT * self._regularisation)
        weights = 1 / jnp.sqrt(jnp.abs(self.units) + jnp.abs(self.diagonal))
        size = jnp.maximum(jnp.abs(weights * right).max(), np.finfo(right.dtype).tiny)
        first = weights * right / size
        whole = jnp.maximum(first @ first, 1)

        def goes_on(loop: tuple) -> Array:
            count, _, residual, *_ = loop
            return (count < _MOST_DIRECTIONS) & (residual @ residual > tolerance**2 * whole)

        def improve(loop: tuple) -> tuple:
            count, solution, residual, moves, images = loop

            def orthogonal(k: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
                share = pair[1] @ row(images, k)
                return pair[0] - share * row(moves, k), pair[1] - share * row(images, k)

            move = ldl.solved(sparsity.elimination, factors, residual / weights)
            pair = move, weights * matrix.times(sparsity, move)
            move, image = lax.fori_loop(np.int32(0), count, orthogonal, pair)
            length = jnp.sqrt(image @ image)
            is_usable = (length > 0) & (length < np.inf)
            move, image = (jnp.where(is_usable, part / length, 0) for part in (move, image))
            share = residual @ image
            kept = with_row((moves, images), count, (move, image))
            return count + 1, solution + share * move, residual - share * image, *kept

        blank = jnp.zeros((_MOST_DIRECTIONS, len(right)), right.dtype)
        start = np.int32(0), jnp.zeros_like(right), first, blank, blank
        _, solution, residual, *_ = lax.while_loop(goes_on, improve, start)
        return size * solution, jnp.sqrt(residual @ residual / whole)
