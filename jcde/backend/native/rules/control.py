"""Branches and loops. Every value that passes through is copied, and `memory` spares the copies."""

from collections.abc import Sequence
from typing import Any

from jcde.backend.jaxprs import scan_counts
from jcde.backend.native.arrays import BOOL, INDEX, Array, Buffer, Constant, apply
from jcde.backend.native.graph import Block, Node
from jcde.backend.native.lowering import Lowering
from jcde.backend.native.rules.indexing import window_at
from jcde.backend.native.rules.shapes import reshaped
from jcde.backend.native.rules.table import rule
from jcde.backend.native.statements import Branch, Loop

_ANY_KIND = "biufV"
_ZERO = Array((), Constant(INDEX, 0))


@rule("cond", kinds=_ANY_KIND, ignoring="branches")
def _cond(lowering: Lowering, node: Node, index: Array) -> list[Array]:
    outputs = [lowering.new(value.aval.shape, value.dtype) for value in node.outputs]

    def case(block: Block) -> None:
        for output, array in zip(outputs, lowering.run(block), strict=True):
            lowering.assign(output, array)

    cases = [lowering.block(case, block)[0] for block in node.blocks]
    lowering.statements.append(Branch(index.formula, cases))
    return outputs


def _carry_on(lowering: Lowering, carried: Sequence[Array], new: Sequence[Array]) -> None:
    """All are read before any is written, since a loop may swap what it carries."""
    pairs = zip(carried, new, strict=True)
    for old, array in [(old, lowering.copied(array)) for old, array in pairs if array != old]:
        lowering.assign(old, array)


def _buffers(arrays: Sequence[Array]) -> list[Buffer]:
    return [array.formula.buffer for array in arrays]


def _has_one_condition(equation: Any) -> bool:
    return not equation.params["cond_jaxpr"].out_avals[0].shape


@rule(
    "while",
    kinds=_ANY_KIND,
    ignoring="cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
    when=_has_one_condition,
)
def _while(lowering: Lowering, node: Node, *firsts: Array) -> list[Array]:
    (test, body), carried = node.blocks, list(map(lowering.copied, firsts))
    testing, (condition,) = lowering.block(lowering.run, test, carried)
    stepping, _ = lowering.block(lambda: _carry_on(lowering, carried, lowering.run(body, carried)))
    lowering.statements.append(Loop(testing, condition.formula, stepping, _buffers(carried)))
    return carried


@rule("scan", ignoring="jaxpr num_consts num_carry ft_in ft_out linear unroll")
def _scan(
    lowering: Lowering, node: Node, *inputs: Array, length: int, reverse: bool
) -> list[Array]:
    count = scan_counts(node.equation.params)[1]
    turn, *carried = map(lowering.copied, (_ZERO, *inputs[:count]))
    tables = list(map(lowering.contiguous, inputs[count:]))
    stacks = [
        lowering.copied(Array(value.aval.shape, Constant(value.dtype, 0)))
        for value in node.outputs[count:]
    ]
    last = Constant(INDEX, length - 1)
    place = Array((), apply("sub", last, turn.formula)) if reverse else turn

    def row(table: Array) -> Array:
        starts = [place, *[_ZERO] * (len(table.shape) - 1)]
        window = window_at(lowering, table, (1, *table.shape[1:]), starts)
        return reshaped(lowering, window, table.shape[1:])

    def step() -> None:
        outputs = lowering.run(node.blocks[0], carried + [lowering.copied(row(t)) for t in tables])
        for stack, output in zip(stacks, outputs[count:], strict=True):
            lowering.assign(row(stack), output, updates=True)
        following = Array((), apply("add", turn.formula, Constant(INDEX, 1)))
        _carry_on(lowering, [turn, *carried], [following, *outputs[:count]])

    if length:
        goes_on = apply("le", turn.formula, last, dtype=BOOL)
        lowering.statements.append(
            Loop([], goes_on, lowering.block(step)[0], _buffers(carried + stacks))
        )
    return carried + stacks
