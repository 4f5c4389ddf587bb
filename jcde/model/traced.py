"""Models that JAX can trace. The user's Python runs once a solve; the search works on the trace."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal, jaxprs_in_params

from jcde.backend.executables import settings
from jcde.backend.fusion import each, settle
from jcde.backend.jaxprs import without_constants
from jcde.backend.precision import model_precision
from jcde.backend.tracing import (
    Static,
    in_transformation,
    is_array,
    is_traced,
    on_cpu,
    static_field,
    without_tangents,
    x64_enabled,
)
from jcde.model import requests
from jcde.model.least_squares import hessian_root
from jcde.model.model import Model, Signature, round_integers
from jcde.model.program import Program
from jcde.model.requests import Hessian
from jcde.model.sparsity import products
from jcde.modelling.bounds import is_unbounded
from jcde.modelling.coding import split_args
from jcde.modelling.functions import Joint, Separate
from jcde.modelling.layout import Layout
from jcde.modelling.outputs import flat_outputs, flat_residuals
from jcde.modelling.problem import Problem
from jcde.modelling.resolution import check_data
from jcde.points import Points

_KINKS = frozenset({"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sort"})
_LEAST_RESIDUAL = 1e-12  # float32 can still square what is left of that after a good fit
_MOST_EQUATIONS_TWICE_DERIVED = 3000  # the Hessian of a long unrolled loop takes minutes to compile
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


@dataclasses.dataclass(frozen=True)
class Unchanging:
    """A model that reads nothing that can change, so that its trace may be kept between solves."""

    __wrapped__: Callable

    def __call__(self, *arguments: Any) -> Any:
        return self.__wrapped__(*arguments)


def _check_indices(jaxpr: Any) -> None:
    """JAX clamps an index that is out of range, so counting from 1 would solve the wrong model."""
    # The indices that the user wrote as numbers, once negative ones are wrapped.
    written: dict[Any, Any] = {}
    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, equation.invars
        if name == "select_n" and len(inputs) == 3 and isinstance(inputs[1], Literal):
            origin = written.get(inputs[0]) if not isinstance(inputs[0], Literal) else None
            written[equation.outvars[0]] = origin
        elif name == "lt" and all(isinstance(value, Literal) for value in inputs):
            written[equation.outvars[0]] = inputs[0].val
        elif name == "dynamic_slice":
            for size, start in zip(inputs[0].aval.shape, inputs[1:], strict=True):
                index = None if isinstance(start, Literal) else written.get(start)
                if index is not None and not -size <= index < size:
                    raise ValueError(
                        f"a function reads index {int(index)} of an axis of length {size}. Indices "
                        "start at 0, and the bounds must have one entry for each variable"
                    )
        for inner in jaxprs_in_params(equation.params):
            _check_indices(inner)


def _trace(
    functions: Separate | Joint,
    layout: Layout,
    dtype: np.dtype,
    structure: Any,
    leaves: tuple,
    transformed: bool,
) -> tuple[Program, Signature, list[Array]]:
    signature = None

    def flat(arrays: list[Array], x: Array) -> tuple[Array, ...]:
        nonlocal signature
        supply = iter(arrays)
        args = [leaf.value if isinstance(leaf, Static) else next(supply) for leaf in leaves]
        outputs = functions(layout.unflatten(x), *structure.unflatten(args))
        f, g, h = flat_outputs(outputs, dtype, jnp)
        residuals = flat_residuals(outputs[0], dtype, jnp)
        signature = Signature.of(f.size, g, h, outputs[0], residuals)
        return jnp.atleast_1d(f), g.values, h.values, *[residuals] * (residuals is not None)

    shapes = [leaf for leaf in leaves if not isinstance(leaf, Static)]
    with model_precision():
        closed = jax.make_jaxpr(flat)(shapes, jax.ShapeDtypeStruct((layout.dim,), dtype))
    assert signature is not None
    _check_indices(closed.jaxpr)
    transformed = transformed or is_traced(closed.consts)
    program = Program.of(without_constants(closed), transformed=transformed)
    return program, signature, list(map(_detached, closed.consts))


def _detached(constant: Any) -> Any:
    """While its cast of a NumPy array lives, JAX uses that again, even in the other precision."""
    is_cast = isinstance(constant, np.ndarray) and not jax.typeof(constant).weak_type
    return np.array(constant) if is_cast else constant


@functools.lru_cache(maxsize=64)
def _kept_trace(context: Hashable, *arguments: Any) -> tuple[Program, Signature, list[Array]]:
    return _trace(*arguments)


def _describe(leaf: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _read(problem: Problem) -> tuple[Program, Signature, list[Array]]:
    """The problem's program and operands; traced anew, as what it reads may have changed."""
    leaves, structure = jax.tree.flatten(problem.args)
    transformed = in_transformation(problem)
    trace: Callable = _trace
    if isinstance(problem.functions.function.value, Unchanging) and not transformed:
        trace = functools.partial(_kept_trace, (settings(), on_cpu()))
    statement = problem.functions, problem.layout, problem.dtype, structure

    def attempt(is_operand: Callable[[Any], bool]) -> tuple[Program, Signature, list[Array]]:
        described = tuple(_describe(leaf) if is_operand(leaf) else Static(leaf) for leaf in leaves)
        program, signature, constants = trace(*statement, described, transformed)
        return program, signature, constants + list(filter(is_operand, leaves))

    # A Python int or bool may be a size or a switch, which has to be known while tracing.
    if any(isinstance(leaf, int) for leaf in leaves):
        with contextlib.suppress(TypeError, IndexError, ValueError):
            return attempt(is_array)
        return attempt(lambda leaf: is_array(leaf) and not isinstance(leaf, int))
    return attempt(is_array)


def _is_untraceable(error: BaseException | None) -> bool:
    return error is not None and (
        isinstance(error, _UNTRACEABLE)
        or (isinstance(error, TypeError) and "immutable" in str(error))
        or _is_untraceable(error.__cause__)  # NumPy wraps what it meets in an assignment
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class TracedModel(Model):
    """`operands` holds all that the functions read but x: closed-over arrays, then `args`.

    Attributes:
        magnification: The factor of a fit's residuals, if their squares might leave float32.
    """

    operands: list[Array]
    magnification: Array | None = None
    program: Program = static_field()

    black_box: ClassVar[bool] = False

    @classmethod
    def of(cls, problem: Problem) -> "TracedModel":
        try:
            program, signature, operands = _read(problem)
        except Exception as error:
            advice = ""
            if tables := [a for a in jax.tree.leaves(problem.args) if hasattr(a, "to_numpy")]:
                advice = (
                    f"`args` holds a {type(tables[0]).__name__}, which JAX cannot compute with: "
                    "pass its .to_numpy(). "
                )
            if not _is_untraceable(error):
                error.add_note(advice + problem.calling_convention())
                raise
            raise TypeError(
                f"{advice}JAX cannot trace this problem's functions. Use jax.numpy in place of "
                "NumPy or math, jnp.where in place of a Python `if` on x or `args`, and "
                "x.at[i].set(...) in place of assignment; or pass black_box=True to Problem, which "
                f"runs any Python. JAX says: {str(error).splitlines()[0]}"
            ) from error
        if not x64_enabled():
            given = list(filter(is_array, jax.tree.leaves(split_args(problem.args)[1])))
            check_data(given, "an array in `args`", signature.residuals)
            passed = set(map(id, jax.tree.leaves(problem.args)))
            closed_over = [array for array in operands if id(array) not in passed]
            check_data(closed_over, "an array that the model reads", signature.residuals)
        return cls._of(problem, signature, operands=operands, program=program)

    def values(self, x: Array) -> tuple[Array, Array, Array]:
        """The objectives, g and h at one flat point, uncharged."""
        if self.magnification is None:
            return self.program.call(self.rounded(x), self.operands)
        residuals, g, h = self.fit_values(x)
        return jnp.square(residuals).sum(keepdims=True), g, h

    def fit_values(self, x: Array) -> tuple[Array, Array, Array]:
        """The flat residuals of a fit, g and h at one flat point, from one uncharged call."""
        residuals, g, h = self.program.fit(self.rounded(x), self.operands)
        return residuals if self.magnification is None else residuals * self.magnification, g, h

    def magnified(self, x0: Array) -> "TracedModel":
        """A fit whose residuals are of a size that can be squared, where they are least."""
        if not self.is_least_squares or self.dtype != np.float32:
            return self
        factor = _magnification(without_tangents(self.general), x0[:1])
        is_needless = not is_traced(factor) and factor == 1
        return self if is_needless else dataclasses.replace(self, magnification=factor)

    def residuals(self, x: Array) -> Array:
        return self.fit_values(x)[0]

    @property
    def runs_python(self) -> bool:
        return any("callback" in name for name in self.program.primitives)

    @property
    def identity(self) -> Hashable:
        program = self.program.identity
        return f"{self.outline} {program}" if isinstance(program, str) else (self.outline, program)

    @property
    def operations(self) -> np.float32:
        return np.float32(self.program.arithmetic)

    @property
    def relaxable(self) -> np.ndarray:
        return self.layout.integer & ~self.layout.choice & self.program.is_formula

    @property
    def may_jump(self) -> bool:
        return self.program.may_jump

    @property
    def differentiable(self) -> bool:
        return self.program.forward or self.program.reverse

    def jacobian(self, x: Array, objective: bool) -> Array:
        def values(x: Array) -> Array:
            return jnp.concatenate(self.values(x)[not objective :])

        count = objective * self.signature.objectives + self.n_inequalities + self.n_equalities
        if not count:
            return jnp.zeros((0, self.dim), self.dtype)
        with model_precision():
            # A reverse pass costs about two forward ones, and lets one row's NaN into the others.
            if (2 * count < self.dim and self.program.reverse) or not self.program.forward:
                _, pull_back = jax.vjp(values, x)
                return each(lambda row: pull_back(row)[0])(jnp.eye(count, dtype=self.dtype))
            push_forward = each(lambda column: jax.jvp(values, (x,), (column,))[1])
            return push_forward(jnp.eye(self.dim, dtype=self.dtype)).T

    @property
    def is_smooth(self) -> bool:
        program = self.program
        has_kinks = program.may_jump or not _KINKS.isdisjoint(program.primitives)
        is_short = program.primitives.total() <= _MOST_EQUATIONS_TWICE_DERIVED
        return (
            program.is_formula
            and is_short
            and not has_kinks
            and program.forward
            and program.reverse
        )

    def derivatives_at(self, x: Array, weights: Array, hessian: Hessian) -> Array:
        if hessian == "bfgs":
            return self.jacobian(x, objective=True)
        identity = jnp.eye(self.dim, dtype=self.dtype)
        with model_precision():
            if hessian == "exact":
                gradient = jax.grad(lambda x: weights @ jnp.concatenate(self.values(x)))
                matrix = each(jax.linearize(gradient, x)[1])(identity)
                return jnp.concatenate([self.jacobian(x, objective=True), matrix])
            if self.program.forward:
                (residuals, *_), push_forward = jax.linearize(self.fit_values, x)
                columns, g, h = each(push_forward)(identity)
                jacobian = jnp.concatenate([2 * (columns @ residuals)[None], g.T, h.T])
            else:  # reverse mode would take a pass a residual, and a Hessian need not be exact
                step = jnp.finfo(self.dtype).eps ** (1 / 3) * jnp.where(x == 0, 1, jnp.abs(x))
                step = jnp.where(self.upper - x >= x - self.lower, step, -step)
                moved = jnp.clip(x + step, self.lower, self.upper)
                probed = each(self.residuals)(jnp.vstack([x, jnp.where(identity > 0, moved, x)]))
                columns = (probed[1:] - probed[0]) / jnp.where(moved == x, 1, moved - x)[:, None]
                jacobian = self.jacobian(x, objective=True)
        return jnp.concatenate([jacobian, hessian_root(columns)])

    def products_at(self, x: Array, weights: Array) -> Array:
        modes = products.second_order(self.program)
        assert modes is not None and self.sparsity is not None
        with model_precision():
            return products.compressed(
                lambda x: jnp.concatenate(self.values(x)), modes, self.sparsity.seeds, x, weights
            )

    @functools.cached_property
    def general(self) -> "TracedModel":
        """The same model for rounded points, with the numbers in its formula among its operands.

        So it shares what is compiled with any model that differs only in those numbers.
        """
        program, numbers = self.program.general
        operands: list[Any] = [*self.operands, *numbers]
        fractional = self.integer if self.has_integers else None
        return dataclasses.replace(self, program=program, operands=operands, fractional=fractional)

    def answer(self, request: Any, hessian: Hessian) -> Any:
        """For a search that was compiled without the model."""
        match request:
            case requests.PointValues(x):
                return requests.Computed(jnp.concatenate(self.values(x)))
            case requests.Jacobian(x):
                return requests.Differentiated(self.jacobian(x, objective=True))
            case requests.SparseDerivatives(x, weights):
                return requests.Differentiated(self.products_at(x, weights))
        return requests.Differentiated(self.derivatives_at(request.x, request.weights, hessian))

    def evaluate(self, x: Array, wanted: Array, level: Any) -> Points:
        """The wanted rows of x. The objective counts as called up to a violation of `level`."""
        x = settle(x)
        funs, g, h = settle(each(self.values)(x))
        points = settle(self.points(x, funs, g, h, wanted))
        return points._replace(has_fun=wanted & (points.violation <= level))


@jax.jit
def _magnification(model: TracedModel, x0: Array) -> Array:
    """A power of two, which changes no digit. At 0, the residuals of most fits are their data."""
    origin = jnp.clip(0, model.lower, model.upper)
    inner = jnp.where(
        is_unbounded(model.lower, model.upper), origin, model.lower / 3 + model.upper / 1.5
    )
    points = jnp.concatenate([jnp.stack([origin, inner]), x0])
    points = round_integers(points, model.lower, model.upper, model.integer)
    sizes = jax.lax.map(lambda x: jnp.abs(model.residuals(x)).max(), points)
    size = jnp.where(sizes > 0, sizes, np.inf).min()
    is_extreme = (size < _LEAST_RESIDUAL) | ((size > 1 / _LEAST_RESIDUAL) & (size < np.inf))
    return jnp.where(is_extreme, jnp.ldexp(jnp.ones_like(size), -jnp.frexp(size)[1]), 1)
