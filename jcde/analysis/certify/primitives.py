"""The rules for JAX's arithmetic. A rule takes an equation and its input arrays."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jcde.analysis.certify import extended, functions, graph, indexing, rounding
from jcde.analysis.certify.arrays import elementwise, symbolic
from jcde.analysis.certify.extended import (
    NAN,
    ONE,
    ZERO,
    Number,
    above,
    at_least,
    dot,
    equal,
    log,
    maximum,
    minimum,
    power,
    where,
)
from jcde.analysis.certify.functions import cos, exp, sin, sqrt
from jcde.analysis.certify.graph import Untranslatable

Rule = Callable[..., Any]

_SCALAR: dict[str, Callable[..., Number]] = {
    "abs": functions.absolute,
    "acos": functions.acos,
    "acosh": lambda x: where(at_least(x, ONE), log(x + sqrt(power(x, 2) - 1)), NAN),
    "add": operator.add,
    "add_any": operator.add,
    "asin": functions.asin,
    "asinh": functions.asinh,
    "atan": functions.atan,
    "atan2": functions.atan2,
    "atanh": lambda x: (log(x + 1) - log(ONE - x)) * 0.5,
    "cbrt": lambda x: power(functions.absolute(x), 1 / 3) * where(above(ZERO, x), -ONE, ONE),
    "ceil": functions.ceil,
    "clamp": lambda lower, x, upper: minimum(maximum(x, lower), upper),
    "cos": cos,
    "cosh": lambda x: (exp(x) + exp(-x)) * 0.5,
    "eq": lambda a, b: Number(equal(a, b)),
    "exp": exp,
    "exp2": lambda x: exp(x * math.log(2)),
    "expm1": lambda x: exp(x) - 1,
    "floor": functions.floor,
    "fma": lambda a, b, c: a * b + c,
    "fmuladd": lambda a, b, c: a * b + c,
    "ge": lambda a, b: Number(at_least(a, b)),
    "gt": lambda a, b: Number(above(a, b)),
    "is_finite": lambda x: Number(~x.nonfinite),
    "le": lambda a, b: Number(at_least(b, a)),
    "le_to": lambda a, b: Number(at_least(b, a) | b.nan),
    "log": log,
    "log1p": lambda x: log(x + 1),
    "log2": lambda x: log(x) / math.log(2),
    "logistic": functions.logistic,
    "lt": lambda a, b: Number(above(b, a)),
    "lt_to": lambda a, b: Number(above(b, a) | (b.nan & ~a.nan)),
    "max": maximum,
    "min": minimum,
    "mul": operator.mul,
    "ne": lambda a, b: Number(~equal(a, b)),
    "neg": operator.neg,
    "one_minus_square": lambda x: ONE - power(x, 2),
    "polynomial": lambda x, *weights: extended.total(
        [weight * power(x, k) for k, weight in enumerate(weights)]
    ),
    "pow": functions.general_power,
    "rsqrt": lambda x: power(x, -0.5),
    "sign": functions.sign,
    "sin": sin,
    "sinh": lambda x: (exp(x) - exp(-x)) * 0.5,
    "sqrt": sqrt,
    "square": lambda x: power(x, 2),
    "sub": operator.sub,
    "tan": lambda x: sin(x) / cos(x),
    "tanh": functions.tanh,
}
_LOGICAL: dict[str, Callable[..., Number]] = {
    "and": lambda a, b: Number(a.value & b.value),
    "not": lambda a: Number(~a.value),
    "or": lambda a, b: Number(a.value | b.value),
    "xor": lambda a, b: Number((a.value & ~b.value) | (b.value & ~a.value)),
}
_UNCHANGED = "copy", "device_put", "name", "optimization_barrier", "stop_gradient"


def each(function: Callable[..., Number]) -> Rule:
    return lambda _, *arrays: elementwise(function, *map(symbolic, arrays))


def _kind(variable: Any) -> str:
    return np.dtype(variable.aval.dtype).kind


def _on_truth_values(rule: Rule) -> Rule:
    def checked(equation: Any, *arrays: Any) -> Any:
        if _kind(equation.outvars[0]) != "b":
            raise Untranslatable("it works on the bits of integers")
        return rule(equation, *arrays)

    return checked


def saturated(a: np.ndarray) -> np.ndarray:
    """JAX adds booleans by OR, as in a product of two boolean matrices."""
    return elementwise(lambda x: x if graph.is_truth(x.value) else Number(at_least(x, ONE)), a)


def _convert(equation: Any, a: np.ndarray) -> np.ndarray:
    def to_integer(x: Number) -> Number:
        extended.refuse_infinite(x)
        return where(x.nonfinite, ZERO, Number(functions.truncate(x).value))

    def to_float(x: Number) -> Number:
        is_integer = _kind(equation.invars[0]) != "f"
        return x.with_rounding(rounding.of_conversion(x, rounding.eps_of(dtype), is_integer))

    dtype = equation.outvars[0].aval.dtype
    if dtype.kind == "b":
        return elementwise(lambda x: Number(~equal(x, ZERO)), a)
    return elementwise(to_float if dtype.kind == "f" else to_integer, a)


def _by_kind(of_floats: Callable[..., Number], of_integers: Callable[..., Number]) -> Rule:
    def rule(equation: Any, *arrays: Any) -> np.ndarray:
        is_float = _kind(equation.outvars[0]) == "f"
        return each(of_floats if is_float else of_integers)(equation, *arrays)

    return rule


def _round(equation: Any, a: np.ndarray) -> np.ndarray:
    to_even = equation.params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN
    return elementwise(lambda x: functions.nearest(x, to_even), a)


def _along(function: Callable[[list[Number]], Any], a: np.ndarray, axes: Sequence[int]) -> Any:
    """The function of the entries along these axes, for each place on the others."""
    kept = [axis for axis in range(a.ndim) if axis not in axes]
    rows = a.transpose(*kept, *axes)
    result = np.empty(rows.shape[: len(kept)], object)
    for place in np.ndindex(result.shape):
        result[place] = function([*rows[(*place, ...)].flat])
    return result


def _reduction(function: Callable[[list[Number]], Number]) -> Rule:
    return lambda equation, a: _along(function, a, equation.params["axes"])


def _folding(function: Callable[[Number, Number], Number]) -> Rule:
    return _reduction(functools.partial(functools.reduce, function))


def _cumulative(function: Callable[[Number, Number], Number]) -> Rule:
    def rule(equation: Any, a: np.ndarray) -> np.ndarray:
        axis = equation.params["axis"]
        flip = (axis,) if equation.params["reverse"] else ()
        return np.flip(np.frompyfunc(function, 2, 1).accumulate(np.flip(a, flip), axis), flip)

    return rule


def _place_of_greatest(entries: list[Number]) -> Number:
    best, place = entries[0], ZERO
    for k, entry in enumerate(entries[1:], 1):
        place = where(above(entry, best) | (entry.nan & ~best.nan), extended.number(k), place)
        best = maximum(best, entry)
    return place


def _sort(equation: Any, *arrays: Any) -> list[np.ndarray]:
    """By exchanges of neighbours, which keeps equal keys in their order."""
    if equation.params["num_keys"] != 1:
        raise Untranslatable("it has several keys")
    if len(arrays) > 1 and not equation.params["is_stable"]:
        raise Untranslatable("it leaves the order of equal keys open")
    axis = equation.params["dimension"]
    keys, *others = (np.moveaxis(symbolic(array), axis, 0).copy() for array in arrays)
    for end in range(len(keys) - 1, 0, -1):
        for i, rest in itertools.product(range(end), np.ndindex(keys.shape[1:])):
            here, there = (i, *rest), (i + 1, *rest)
            a, b = keys[here], keys[there]
            swaps = above(a, b) | (a.nan & ~b.nan)
            keys[here], keys[there] = where(a.nan, b, where(b.nan, a, minimum(a, b))), maximum(a, b)
            for other in others:
                a, b = other[here], other[there]
                other[here], other[there] = where(swaps, b, a), where(swaps, a, b)
    return [np.moveaxis(array, 0, axis) for array in (keys, *others)]


def _dot_general(equation: Any, a: Any, b: Any) -> np.ndarray:
    if not isinstance(equation.params["precision"], tuple | None):
        raise Untranslatable("it names an algorithm, which may round to fewer bits")
    dtypes = [v.aval.dtype for v in (*equation.invars, *equation.outvars)]
    if jax.numpy.result_type(*dtypes) != dtypes[-1]:
        raise Untranslatable("its result has a narrower type than its operands")
    summed, batch = equation.params["dimension_numbers"]
    batches = math.prod(np.shape(a)[axis] for axis in batch[0])
    length = math.prod(np.shape(a)[axis] for axis in summed[0])

    def vectors(array: np.ndarray, side: int) -> list:
        free = [axis for axis in range(array.ndim) if axis not in (*summed[side], *batch[side])]
        return (
            array.transpose(*batch[side], *free, *summed[side])
            .reshape(batches, -1, length)
            .tolist()
        )

    pairs = zip(vectors(symbolic(a), 0), vectors(symbolic(b), 1), strict=True)
    products = [dot(row, column) for rows, columns in pairs for row in rows for column in columns]
    return np.array(products, object).reshape(equation.outvars[0].aval.shape)


def _triangular_solve(equation: Any, a: Any, b: Any) -> np.ndarray:
    a, solution, settings = symbolic(a), symbolic(b).copy(), equation.params
    # y A = b is Aᵀ yᵀ = bᵀ.
    is_transposed = settings["transpose_a"] == settings["left_side"]
    matrices = a.swapaxes(-1, -2) if is_transposed else a
    columns = solution.swapaxes(-1, -2) if settings["left_side"] else solution
    order = list(range(a.shape[-1]))[:: 1 if settings["lower"] != is_transposed else -1]
    for place in np.ndindex(columns.shape[:-1]):
        matrix, y = matrices[place[:-1]], columns[place]
        for k, i in enumerate(order):
            rest = y[i] - dot([*matrix[i, order[:k]]], [*y[order[:k]]])
            y[i] = rest if settings["unit_diagonal"] else rest / matrix[i, i]
    return solution


def _search(table: Any, queries: Any, is_right: bool) -> np.ndarray:
    """A count of comparisons, in place of a bisection. That is right for a table in order."""
    entries, precedes = symbolic(table), _SCALAR["le_to" if is_right else "lt_to"]
    if any(_SCALAR["lt_to"](b, a).value is not graph.FALSE for a, b in itertools.pairwise(entries)):
        raise Untranslatable("its table may not be in ascending order")
    return elementwise(
        lambda x: extended.total([precedes(a, x) for a in entries]), symbolic(queries)
    )


def search_tables(equation: Any, tables: Any, queries: Any) -> np.ndarray:
    """The newer JAX's operation `SearchSorted`, whose first axes may be those of a batch."""
    settings, aval = equation.params["_prim"].params, equation.outvars[0].aval
    if unknown := settings.keys() - {"batch_dims", "dimension", "method", "side"}:
        raise Untranslatable(f"it has the parameter `{min(unknown)}`, which certify does not know")
    tables, places = np.moveaxis(tables, settings["dimension"], -1), np.empty(aval.shape, object)
    for row in np.ndindex(tables.shape[:-1]):
        own = queries[(*row[: settings["batch_dims"]], ...)]
        places[(*row, ...)] = _search(tables[row], own, settings["side"] == "right")
    return places


def _search_table(equation: Any, table: Any, queries: Any) -> np.ndarray:
    ties = (np.zeros(v.aval.shape, v.aval.dtype) for v in equation.invars)
    is_right = bool(np.any(equation.primitive.bind(*ties, **equation.params)[0]))
    return _search(table, queries, is_right)


RULES: dict[str, Rule] = {
    **{name: each(function) for name, function in _SCALAR.items()},
    **{name: _on_truth_values(each(function)) for name, function in _LOGICAL.items()},
    **{name: lambda _, *arrays: list(arrays) for name in _UNCHANGED},
    **indexing.REFERENCES,
    "argmax": _reduction(_place_of_greatest),
    "argmin": _reduction(lambda entries: _place_of_greatest([-entry for entry in entries])),
    "convert_element_type": _convert,
    "cummax": _cumulative(maximum),
    "cummin": _cumulative(minimum),
    "cumprod": _cumulative(operator.mul),
    "cumsum": _cumulative(operator.add),
    "div": _by_kind(functions.divide, functions.integer_quotient),
    "dot_general": _dot_general,
    "dynamic_slice": indexing.window,
    "dynamic_update_slice": indexing.window,
    "gather": indexing.gather,
    "integer_pow": lambda equation, a: elementwise(lambda x: power(x, equation.params["y"]), a),
    "pad": indexing.pad,
    "reduce_and": _on_truth_values(_folding(_LOGICAL["and"])),
    "reduce_max": _folding(maximum),
    "reduce_min": _folding(minimum),
    "reduce_or": _on_truth_values(_folding(_LOGICAL["or"])),
    "reduce_prod": _folding(operator.mul),
    "reduce_sum": _reduction(extended.total),
    "rem": _by_kind(functions.remainder, functions.integer_remainder),
    "round": _round,
    "scatter": indexing.scatter(lambda _, update: update),
    "scatter-add": indexing.scatter(operator.add),
    "scatter-max": indexing.scatter(maximum),
    "scatter-min": indexing.scatter(minimum),
    "scatter-mul": indexing.scatter(operator.mul),
    "scatter-sub": indexing.scatter(operator.sub),
    "select_n": indexing.select_n,
    "sort": _sort,
    "triangular_solve": _triangular_solve,
}


def _broadcast_shape(a: tuple[int, ...], b: tuple[int, ...]) -> tuple[int, ...] | None:
    try:
        return np.broadcast_shapes(a, b)
    except ValueError:
        return None


def shortcut(origin: tuple[str, str], equation: Any) -> Rule | None:
    """The rule of a compiled function whose insides serve only speed or rounding.

    `origin` is its name and its file's. Those stay the same under `vmap` and `grad`, so the shapes
    must be those of a plain call too.
    """
    inputs, outputs = ([v.aval.shape for v in side] for side in (equation.invars, equation.outvars))
    match origin, inputs:
        case ("hypot", "ufuncs.py"), [a, b] if outputs == [_broadcast_shape(a, b)]:
            return each(functions.hypot)
        case ("searchsorted", "lax_numpy.py"), [[_], queries] if outputs == [queries]:
            is_alike = equation.invars[0].aval.dtype == equation.invars[1].aval.dtype
            return _search_table if is_alike else None
        case ("sincos", "trig.py"), [a] if outputs == [a, a]:
            return lambda _, angles: [elementwise(sin, angles), elementwise(cos, angles)]
    return None
