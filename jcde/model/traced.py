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
from jcde.backend.precision import as_traced
from jcde.backend.tracing import (
    Static,
    in_transformation,
    is_array,
    is_traced,
    on_cpu,
    static_field,
)
from jcde.model import requests
from jcde.model.model import Model, Signature
from jcde.model.program import Program
from jcde.model.requests import Hessian
from jcde.modelling.functions import Joint, Separate
from jcde.modelling.layout import Layout
from jcde.modelling.outputs import flat_outputs, flat_residuals
from jcde.modelling.problem import Problem
from jcde.points import Points

_KINKS = frozenset({"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sort"})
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
    closed = jax.make_jaxpr(flat)(shapes, jax.ShapeDtypeStruct((layout.dim,), dtype))
    assert signature is not None
    _check_indices(closed.jaxpr)
    transformed = transformed or is_traced(closed.consts)
    program = Program.of(without_constants(closed), transformed=transformed)
    return program, signature, list(closed.consts)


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
    """`operands` holds all that the functions read but x: closed-over arrays, then `args`."""

    operands: list[Array]
    program: Program = static_field()

    black_box: ClassVar[bool] = False

    @classmethod
    def of(cls, problem: Problem) -> "TracedModel":
        try:
            program, signature, operands = _read(problem)
        except Exception as error:
            if not _is_untraceable(error):
                error.add_note(problem.calling_convention())
                raise
            raise TypeError(
                "JAX cannot trace this problem's functions. Use jax.numpy in place of NumPy or "
                "math, jnp.where in place of a Python `if` on x or `args`, and x.at[i].set(...) in "
                "place of assignment; or pass black_box=True to Problem, which runs any Python. "
                f"JAX says: {str(error).splitlines()[0]}"
            ) from error
        return cls._of(problem, signature, operands=operands, program=program)

    def values(self, x: Array) -> tuple[Array, Array, Array]:
        """The objectives, g and h at one flat point, uncharged."""
        return self.program.call(self.rounded(x), self.operands)

    def fit_values(self, x: Array) -> tuple[Array, Array, Array]:
        """The flat residuals of a fit, g and h at one flat point, from one uncharged call."""
        return self.program.fit(self.rounded(x), self.operands)

    def residuals(self, x: Array) -> Array:
        return self.fit_values(x)[0]

    @property
    def runs_python(self) -> bool:
        return any("callback" in name for name in self.program.operations)

    @property
    def identity(self) -> Hashable:
        program = self.program.identity
        return f"{self.outline} {program}" if isinstance(program, str) else (self.outline, program)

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
        with as_traced():
            # A reverse pass costs about two forward ones, and lets one row's NaN into the others.
            if (2 * count < self.dim and self.program.reverse) or not self.program.forward:
                _, pull_back = jax.vjp(values, x)
                return each(lambda row: pull_back(row)[0])(jnp.eye(count, dtype=self.dtype))
            push_forward = each(lambda column: jax.jvp(values, (x,), (column,))[1])
            return push_forward(jnp.eye(self.dim, dtype=self.dtype)).T

    @property
    def is_smooth(self) -> bool:
        program = self.program
        has_kinks = program.may_jump or not _KINKS.isdisjoint(program.operations)
        return program.is_formula and not has_kinks and program.forward and program.reverse

    def derivatives_at(self, x: Array, weights: Array, hessian: Hessian) -> Array:
        if hessian == "bfgs":
            return self.jacobian(x, objective=True)
        identity = jnp.eye(self.dim, dtype=self.dtype)
        with as_traced():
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
        return jnp.concatenate([jacobian, 2 * each(lambda column: columns @ column)(columns)])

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
        return requests.Differentiated(self.derivatives_at(request.x, request.weights, hessian))

    def evaluate(self, x: Array, wanted: Array, level: Any) -> Points:
        """The wanted rows of x. The objective counts as called up to a violation of `level`."""
        x = settle(x)
        funs, g, h = settle(each(self.values)(x))
        points = settle(self.points(x, funs, g, h, wanted))
        return points._replace(has_fun=wanted & (points.violation <= level))
