"""From a graph to statements. A value is stored only where fusing it would cost more."""

import math
from collections.abc import Iterable, Sequence

from jcde.backend.native.arrays import Apply, Array, Buffer, Constant, Formula, Load, leaves
from jcde.backend.native.graph import Block, Node, Value
from jcde.backend.native.statements import Ask, Writer

_DEEPEST = 40  # operations within each other; Python's recursion has a limit


def _depth(formula: Formula) -> int:
    return 1 + max(map(_depth, formula.operands)) if isinstance(formula, Apply) else 0


class Lowering(Writer):
    def __init__(self) -> None:
        super().__init__()
        self._arrays: dict[Value, Array] = {}

    def run(self, block: Block, inputs: Sequence[Array] = ()) -> list[Array]:
        """Writes the block's statements, and returns its outputs."""
        self._arrays.update(zip(block.inputs, inputs, strict=True))
        for node in block.nodes:
            outputs = self._outputs(node, list(map(self._read, node.inputs)))
            for value, array in zip(node.outputs, outputs, strict=True):
                self._arrays[value] = self.stored(array) if _must_store(value, array) else array
        return list(map(self._read, block.outputs))

    def _read(self, value: Value) -> Array:
        if value.constant is not None and value not in self._arrays:
            self._arrays[value] = self.constant(value.constant)
        return self._arrays[value]

    def _outputs(self, node: Node, inputs: list[Array]) -> list[Array]:
        is_empty = not (node.equation.effects or any(value.aval.size for value in node.outputs))
        if node.rule is not None and not is_empty:
            outputs = node.rule(self, node, *inputs)
            return outputs if isinstance(outputs, list) else [outputs]
        outputs = [self.new(value.aval.shape, value.dtype) for value in node.outputs]
        if not is_empty:
            results = [output.formula.buffer for output in outputs]
            self.statements.append(Ask(node, list(map(self.whole, inputs)), results))
        return outputs

    def broadcast(self, array: Array, shape: Sequence[int], axes: Iterable[int]) -> Array:
        return (self.settled(array) if array.size < math.prod(shape) else array).along(
            shape, [*axes]
        )

    @staticmethod
    def reads(array: Array, other: Array) -> bool:
        """Whether the two read a buffer in common."""
        return not _buffers(array).isdisjoint(_buffers(other))


def _buffers(array: Array) -> set[Buffer]:
    return {leaf.buffer for leaf in leaves(array.formula) if isinstance(leaf, Load)}


def _must_store(value: Value, array: Array) -> bool:
    formula = array.formula
    if isinstance(formula, Constant) or not (value.uses and array.size):
        return False
    if array.is_computed:
        return value.uses > 1 or value.is_far or _depth(formula) > _DEEPEST
    # A small part would keep all of its buffer from being updated in place.
    is_part = (
        isinstance(formula, Load) and 4 * array.size * array.dtype.itemsize < formula.buffer.size
    )
    return value.is_far and is_part
