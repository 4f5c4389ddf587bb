"""The problem as an algorithm sees it: a flat box and flat values, with no name attached."""

import abc
import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.backend.fusion import row_sums
from jcde.backend.tracing import array_module, on_cpu, static_field
from jcde.model.requests import Hessian
from jcde.model.sparsity.structure import Sparsity
from jcde.model.tolerances import Tolerances
from jcde.modelling.bounds import is_unbounded
from jcde.modelling.coding import Coding
from jcde.modelling.layout import Layout
from jcde.modelling.outputs import Outputs, finite_slack, objective_names
from jcde.modelling.problem import Problem
from jcde.points import Points, for_each, row, with_row


@dataclasses.dataclass(frozen=True)
class Signature:
    """What the user's functions return. Objectives have names only if there are several."""

    objectives: int
    inequalities: tuple[str, ...]
    equalities: tuple[str, ...]
    objective_names: tuple[str, ...] = ()
    residuals: int = 0  # how many there are, in a fit

    @classmethod
    def of(cls, count: int, g: Outputs, h: Outputs, objective: Any, residuals: Any = None) -> Self:
        """From the objective's output as it was returned, and the rest made flat."""
        size = 0 if residuals is None else residuals.size
        return cls(count, g.names, h.names, objective_names(objective), size)

    @property
    def count(self) -> int:
        return self.objectives + len(self.inequalities) + len(self.equalities)


@dataclasses.dataclass(frozen=True)
class Model(abc.ABC):
    """The box, the tolerances, and a way to evaluate. Algorithms evaluate through the Ledger.

    Attributes:
        lower: The flat box of the search. It is half a unit wider at an integer variable's ends,
            so that every integer value has an equal share. An end may be infinite, but only for an
            algorithm with `needs_box = False`.
        upper: Likewise.
        equality_tol: One tolerance for each equality, unless it `aims_at_zero`.
        aims_at_zero: Whether there are equalities whose tolerance the user has left out. In a
            problem's own model it is True or None.
        may_pair: Whether two inequalities that together state an equality get its tolerance.
        tolerances: Those of the run, if the ledger gave this model.
        coding: The way back to the user's terms, if they differ. An algorithm's model has none.
        fractional: Only in a relaxation: the integer variables that are not rounded.
        sparsity: The patterns of its derivatives, if the algorithm works with those.
    """

    lower: Array
    upper: Array
    equality_tol: Array
    layout: Layout = static_field()
    signature: Signature = static_field()
    aims_at_zero: Any = dataclasses.field(default=None, kw_only=True)
    may_pair: Any = dataclasses.field(default=np.True_, kw_only=True)
    tolerances: Tolerances | None = dataclasses.field(default=None, kw_only=True)
    coding: Coding | None = dataclasses.field(default=None, kw_only=True)
    fractional: Any = dataclasses.field(default=None, kw_only=True)
    sparsity: Sparsity | None = dataclasses.field(default=None, kw_only=True)

    black_box: ClassVar[bool]

    @classmethod
    def _of(cls, problem: Problem, signature: Signature, **fields: Any) -> Self:
        xp = array_module((problem.lower, problem.upper, problem.equality_tol))
        layout, count = problem.layout, len(signature.equalities)
        if np.shape(problem.equality_tol) not in ((), (count,)):
            raise ValueError(
                f"`equality_tol` must be a number or one for each of the {count} equalities, "
                f"got shape {np.shape(problem.equality_tol)}"
            )
        tolerance = xp.broadcast_to(xp.asarray(problem.equality_tol, problem.dtype), (count,))
        fields["aims_at_zero"] = np.True_ if count and not problem.states_tolerance else None
        fields["may_pair"] = np.bool(not problem.has_strict_inequalities)
        return cls(*search_box(problem), tolerance, layout, signature, **fields)

    @property
    def dim(self) -> int:
        return self.layout.dim

    @property
    def size(self) -> Any:
        """How many of the `dim` variables are the problem's own, and not padding."""
        return self.dim

    @property
    def has_integers(self) -> bool:
        return bool(self.layout.integer_places)

    @property
    def integer(self) -> Any:
        """The mask of the integer variables."""
        return self.layout.integer

    @property
    def unordered(self) -> Any:
        """The mask of the integer variables in which a step of 1 is no shorter than any other."""
        return self.layout.unordered

    @property
    def relaxable(self) -> Any:
        """The mask of the integer variables that may get fractions, as the model cannot tell."""
        return np.zeros(self.dim, bool)

    @property
    def may_jump(self) -> Any:
        """False if the values are known to be continuous in all variables."""
        return True

    @property
    def _rounds(self) -> Any:
        return self.integer if self.fractional is None else self.integer & ~self.fractional

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    @property
    def n_inequalities(self) -> int:
        return len(self.signature.inequalities)

    @property
    def n_equalities(self) -> int:
        return len(self.signature.equalities)

    @property
    def is_least_squares(self) -> bool:
        return self.signature.residuals > 0

    @property
    def continuous(self) -> Array:
        """The variables that have derivatives: neither integer nor fixed."""
        return (self.lower < self.upper) & ~self._rounds

    @property
    def valid(self) -> Array:
        """Whether every variable has somewhere to be. Its range may be infinite."""
        return jnp.all(self.upper - self.lower >= self.integer.astype(self.dtype))

    @property
    def runs_python(self) -> bool:
        """Whether evaluating calls the user's Python, which may not be safe on several threads."""
        return self.black_box

    @property
    def outline(self) -> str:
        """All of the model's static part that an algorithm may use."""
        layout, counts = (
            self.layout,
            (self.signature.objectives, self.n_inequalities, self.n_equalities),
        )
        return repr((self.dim, counts, layout.integer_places, layout.choices, layout.categories))

    @property
    def identity(self) -> Hashable:
        """What a program for this model depends on, besides the shapes of its arrays.

        It is text if that is the same in any process.
        """
        return jax.tree.structure(self)

    @property
    @abc.abstractmethod
    def differentiable(self) -> bool:
        """Whether JAX can give exact derivatives."""

    @property
    def is_smooth(self) -> bool:
        """Whether exact second derivatives are at hand, and show all of the curvature."""
        return False

    @property
    def operations(self) -> Any:
        """Roughly the arithmetic of one evaluation, if that is known."""
        return np.float32(np.inf)

    @property
    def equalities_dominate(self) -> bool:
        return 2 * self.n_equalities >= self.dim

    def derivative_rows(self, hessian: Hessian) -> int:
        return self.signature.count + self.dim * (hessian != "bfgs")

    def jacobian(self, x: Array, objective: bool) -> Array:
        """The exact rows of the objectives (if asked for), g and h at one point, uncharged."""
        raise NotImplementedError("only a model that is `differentiable` has exact derivatives")

    def derivatives_at(self, x: Array, weights: Array, hessian: Hessian) -> Array:
        """The rows of the `jacobian`, and below them those of the Hessian if there is one."""
        raise NotImplementedError("only a model that is `differentiable` has exact derivatives")

    def products_at(self, x: Array, weights: Array) -> Array:
        """The Jacobian and the Hessian as `sparsity` compresses them, uncharged."""
        raise NotImplementedError("only a model with a `sparsity` has sparse derivatives")

    def derivatives(self, x: Array, weights: Array, wanted: Array, hessian: Hessian) -> Array:
        """`derivatives_at` the wanted rows of x, uncharged."""
        one, points = functools.partial(self.derivatives_at, hessian=hessian), (x, weights)
        if not (on_cpu() or self.black_box):
            return jax.vmap(one)(*points)
        none = jnp.zeros((len(x), self.derivative_rows(hessian), self.dim), self.dtype)
        return for_each(wanted, lambda i, all: with_row(all, i, one(*row(points, i))), none)

    def rounded(self, x: Array) -> Array:
        """The point that the user's functions get for the search's x."""
        return round_integers(x, self.lower, self.upper, self._rounds) if self.has_integers else x

    @property
    def equality_band(self) -> Array:
        """How far from 0 a search may aim."""
        if self.aims_at_zero is None:
            return self.equality_tol
        return array_module((self.aims_at_zero, self.equality_tol)).where(
            self.aims_at_zero, 0, self.equality_tol
        )

    @property
    def allowed_miss(self) -> Array:
        """How far from 0 each equality of a feasible point may be."""
        if self.aims_at_zero is None or self.tolerances is None:
            return self.equality_tol
        return jnp.where(self.aims_at_zero, self.tolerances.equality_tol, self.equality_tol)

    def _beyond(self, g: Array, h: Array) -> tuple[Array, Array]:
        if self.tolerances is not None and self.tolerances.inequality_tol is not None:
            g = g - jnp.broadcast_to(self.tolerances.inequality_tol, g.shape)
        return jnp.maximum(g, 0), jnp.maximum(jnp.abs(h) - self.allowed_miss, 0)

    def excess(self, g: Array, h: Array) -> Array:
        """By how much each constraint is violated: the inequalities, then the equalities."""
        return jnp.concatenate(self._beyond(g, h), axis=-1)

    def points(self, x: Array, funs: Array, g: Array, h: Array, has_fun: Array) -> Points:
        """Points from raw values, with the objectives along the last axis of `funs`."""
        g = finite_slack(g)
        # A value that is not finite makes the sum NaN, which tells it from an overflow.
        terms = zip((funs, g, h), (jnp.zeros_like(funs), *self._beyond(g, h)), strict=True)
        total = sum(row_sums(jnp.where(jnp.isfinite(v), t, np.nan)) for v, t in terms if v.size)
        violation = jnp.where(
            jnp.isnan(total), np.inf, jnp.minimum(total, jnp.finfo(self.dtype).max)
        )
        return Points(x, funs[..., 0], funs[..., 1:], g, h, violation, has_fun)

    def judged(self, points: Points, tolerances: Tolerances) -> Points:
        """The same points, with the violation that they have under these tolerances."""
        excess = dataclasses.replace(self, tolerances=tolerances).excess(points.g, points.h)
        violation = jnp.minimum(excess.sum(-1), jnp.finfo(self.dtype).max)
        return points._replace(violation=jnp.where(points.violation < np.inf, violation, np.inf))

    def blank(self, count: int) -> Points:
        """Points that have not been evaluated."""

        def fill(*shape: int) -> Array:
            return jnp.full((count, *shape), np.inf, self.dtype)

        corner = jnp.where(self.lower > -np.inf, self.lower, jnp.minimum(self.upper, 0))
        return Points(
            x=jnp.broadcast_to(corner, (count, self.dim)),
            fun=fill(),
            other_funs=fill(self.signature.objectives - 1),
            g=fill(self.n_inequalities),
            h=fill(self.n_equalities),
            violation=fill(),
            has_fun=jnp.zeros(count, bool),
        )


def search_box(problem: Problem) -> tuple[Array, Array]:
    """The problem's bounds as `Model.lower` and `Model.upper`."""
    layout, xp = problem.layout, array_module((problem.lower, problem.upper))
    lower, upper = (layout.flatten(b).astype(problem.dtype) for b in (problem.lower, problem.upper))
    if lower.shape != (layout.dim,) or upper.shape != (layout.dim,):
        raise ValueError("the bounds of this problem have a batch axis: solve it under jax.vmap")
    if layout.integer_places:
        # Floats beyond this hold no halves, and rounding one could step outside the bounds.
        halves = 2.0 ** np.finfo(problem.dtype).nmant
        lower = xp.where(layout.integer & (abs(lower) < halves), xp.ceil(lower) - 0.5, lower)
        upper = xp.where(layout.integer & (abs(upper) < halves), xp.floor(upper) + 0.5, upper)
    return lower, upper


def round_integers(x: Array, lower: Array, upper: Array, integer: Any) -> Array:
    lower, upper, integer = (jnp.broadcast_to(part, x.shape) for part in (lower, upper, integer))
    rounded = jnp.clip(jnp.round(x), lower + 0.5, upper - 0.5)
    return jnp.where(integer, jax.lax.stop_gradient(rounded), x)


def generic_points(lower: Any, upper: Any, layout: Layout, count: int) -> np.ndarray:
    """Fixed flat points of a known box, away from its centre, faces and diagonals.

    Of a huge or infinite range, only the part nearest to zero is used.
    """
    lower, upper = np.asarray(lower), np.asarray(upper)
    nearest, largest = np.clip(0, lower, upper), np.finfo(lower.dtype).max
    scale = np.maximum(np.abs(nearest), 1)
    with np.errstate(over="ignore"):
        huge = is_unbounded(lower, upper)
        down, up = (nearest - scale).clip(-largest), (nearest + scale).clip(None, largest)
        low, high = (
            np.where(huge, down.clip(lower), lower),
            np.where(huge, up.clip(None, upper), upper),
        )
    steps = np.arange(1, count * layout.dim + 1).reshape(count, -1)
    points = np.clip(low + (steps * (5**0.5 - 1) / 2 % 1) * (high - low), low, high)
    rounded = np.clip(np.round(points), lower + 0.5, upper - 0.5)
    return np.where(layout.integer, rounded, points).astype(lower.dtype)
