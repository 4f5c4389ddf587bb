"""Operations on each element by itself."""

from typing import Any

from jax import lax

from jcde.backend.native.arrays import BOOL, Array, Constant, Formula, apply, converted, leaves
from jcde.backend.native.graph import Node
from jcde.backend.native.instructions import COMPARISONS, FUNCTIONS
from jcde.backend.native.lowering import Lowering
from jcde.backend.native.rules.table import rule
from jcde.backend.native.statements import Branch

_WORTH_A_BRANCH = 32  # elements; a branch may keep them where they are


def _formulas(lowering: Lowering, node: Node, arrays: tuple[Array, ...]) -> list[Formula]:
    """JAX lets an operand be a number, or have axes of length 1."""
    shape = node.outputs[0].aval.shape
    return [
        lowering.broadcast(a, shape, range(len(a.shape))).formula if a.shape != shape else a.formula
        for a in arrays
    ]


def _result(node: Node, formula: Formula) -> Array:
    return Array(node.outputs[0].aval.shape, formula)


def _has_one_dtype(equation: Any) -> bool:
    return len({atom.aval.dtype for atom in equation.invars}) == 1


@rule("and", "or", "xor", "not", "max", "min", *COMPARISONS, when=_has_one_dtype)
@rule("add", "add_any", "sub", "mul", "div", "rem", kinds="iuf", when=_has_one_dtype)
@rule("neg", "square", kinds="iuf")
@rule("abs", "sign", kinds="if")
@rule("shift_left", "shift_right_logical", "shift_right_arithmetic", kinds="iu")
@rule("is_finite")
@rule(*(name for name in FUNCTIONS if name != "pow"), kinds="f")
def _operation(lowering: Lowering, node: Node, *arrays: Array) -> Array:
    name = node.equation.primitive.name.removesuffix("_any")
    formulas = _formulas(lowering, node, arrays)
    return _result(node, apply(name, *formulas, dtype=node.outputs[0].dtype))


@rule("pow", when=lambda equation: equation.invars[0].aval.dtype.kind == "f")
def _pow(lowering: Lowering, node: Node, *arrays: Array) -> Array:
    base, exponent = _formulas(lowering, node, arrays)
    return _result(node, apply("pow", base, converted(exponent, base.dtype)))


@rule("integer_pow", kinds="iuf")
def _integer_pow(lowering: Lowering, node: Node, array: Array, *, y: int) -> Array:
    base = (array if abs(y).bit_count() == 1 else lowering.settled(array)).formula
    power = None
    for bit in reversed(f"{abs(y):b}"):
        if bit == "1":
            power = base if power is None else apply("mul", power, base)
        base = apply("square", base)
    one = Constant(array.dtype, 1)
    return _result(node, one if power is None else power if y > 0 else apply("div", one, power))


@rule("round", kinds="f")
def _round(lowering: Lowering, node: Node, array: Array, *, rounding_method: Any) -> Array:
    to_even = rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN
    return _result(node, apply("roundeven" if to_even else "round", array.formula))


@rule("clamp")
def _clamp(lowering: Lowering, node: Node, *arrays: Array) -> Array:
    lower, x, upper = _formulas(lowering, node, arrays)
    return _result(node, apply("min", apply("max", x, lower), upper))


@rule("convert_element_type", ignoring="new_dtype")
def _convert(lowering: Lowering, node: Node, array: Array) -> Array:
    return _result(node, converted(array.formula, node.outputs[0].dtype))


@rule("bitcast_convert_type", "random_wrap", "random_unwrap", ignoring="new_dtype impl")
def _bitcast(lowering: Lowering, node: Node, array: Array) -> Array:
    shape, dtype = node.outputs[0].aval.shape, node.outputs[0].dtype
    if shape == array.shape:
        return Array(shape, apply("bitcast", array.formula, dtype=dtype))
    return Array.of(lowering.whole(array), shape, dtype)


@rule("select_n")
def _select(lowering: Lowering, node: Node, *arrays: Array) -> Array:
    shape, dtype = node.outputs[0].aval.shape, node.outputs[0].dtype
    if arrays[0].dtype != BOOL:
        arrays = lowering.settled(arrays[0]), *arrays[1:]
    which, *cases = _formulas(lowering, node, arrays)
    is_uniform = not any(any(leaf.strides) for leaf in leaves(which))
    if is_uniform and arrays[1].size >= _WORTH_A_BRANCH:
        chosen = lowering.new(shape, dtype)
        blocks = [lowering.block(lowering.assign, chosen, case)[0] for case in arrays[1:]]
        lowering.statements.append(Branch(which, blocks))
        return chosen
    formula = cases[0]
    for place, case in enumerate(cases[1:], 1):
        is_chosen = apply("ge", which, Constant(which.dtype, place), dtype=BOOL)
        formula = apply("select", which if which.dtype == BOOL else is_chosen, case, formula)
    return Array(shape, formula)
