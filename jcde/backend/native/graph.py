"""A jaxpr as a flat graph: calls are inlined, and what is repeated or unused is left out."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from jcde.backend import keys
from jcde.backend.jaxprs import called, equations, scan_counts
from jcde.backend.native.requests import REQUEST, is_key

_IDENTITIES = {"copy", "optimization_barrier", "stop_gradient", "xla_metadata_value"}
# A formula that was left to be computed after one of these could keep it from working in place.
_FENCES = {"cond", "while", "scan", "dynamic_update_slice", "scatter-add", "scatter-max"}


@dataclasses.dataclass(eq=False, slots=True)
class Value:
    """An array of the graph.

    Attributes:
        stretch: Which stretch between two fences it is made in, and `is_far` if any other uses it.
    """

    aval: Any
    stretch: int
    constant: np.ndarray | None = None
    uses: int = 0
    is_far: bool = False

    @property
    def dtype(self) -> np.dtype:
        return element_type(self.aval.dtype)


@dataclasses.dataclass(eq=False, slots=True)
class Block:
    """It may use any value of the blocks around it. Only a loop's has `inputs`."""

    inputs: list[Value]
    nodes: list["Node"]
    outputs: list[Value]
    stretch: int  # of its end


@dataclasses.dataclass(eq=False, slots=True)
class Node:
    """Without a `rule`, the equation is a request."""

    equation: Any
    rule: Callable | None
    inputs: list[Value]
    outputs: list[Value]
    stretch: int
    blocks: list[Block]


@functools.cache
def element_type(dtype: Any) -> np.dtype:
    """A key of two words is one integer. What no instruction takes is mere bytes, to be copied."""
    if is_key(dtype):
        return np.dtype(np.uint64 if dtype.itemsize == 8 else f"V{dtype.itemsize}")
    is_plain = dtype in (np.float32, np.float64) or (dtype.kind in "biu" and dtype.isbuiltin == 1)
    return dtype if is_plain else np.dtype(f"V{dtype.itemsize}")


class _Reader:
    def __init__(self, rule_for: Callable[[Any], Callable | None]) -> None:
        self._rule_for, self._stretches, self._stretch = rule_for, itertools.count(1), 0
        self._constants: dict[tuple, Value] = {}
        self._nodes: list[Node] = []
        self._known: dict[tuple, list[Value]] = {}

    def block(self, closed: Any, given: list[Value], own: list[Value] | None = None) -> Block:
        """The jaxpr with its first inputs given. The others are its `own`, by default new ones."""
        outer = self._nodes, self._known
        self._nodes, self._known, self._stretch = [], dict(self._known), next(self._stretches)
        if own is None:
            own = [
                Value(variable.aval, self._stretch)
                for variable in closed.jaxpr.invars[len(given) :]
            ]
        outputs = self._inline(closed, given + own)
        block = Block(own, self._nodes, outputs, self._stretch)
        self._nodes, self._known = outer
        return block

    def _constant(self, aval: Any, value: Any) -> Value:
        with jax.ensure_compile_time_eval():
            array = np.asarray(jax.random.key_data(value)) if is_key(aval.dtype) else None
        data = (np.asarray(value, aval.dtype) if array is None else array).tobytes()
        if (key := (aval.dtype, aval.shape, data)) not in self._constants:
            array = np.frombuffer(data, element_type(aval.dtype)).reshape(aval.shape)
            self._constants[key] = Value(aval, 0, array)
        return self._constants[key]

    def _inline(self, closed: Any, inputs: list[Value]) -> list[Value]:
        jaxpr = getattr(closed, "jaxpr", closed)
        pairs = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
        values = {variable: self._constant(variable.aval, value) for variable, value in pairs}
        values.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> Value:
            return self._constant(atom.aval, atom.val) if type(atom) is Literal else values[atom]

        for equation in jaxpr.eqns:
            outputs = self._equation(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def _equation(self, equation: Any, inputs: list[Value]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        if name in _IDENTITIES or (
            name == "convert_element_type" and inputs[0].aval.dtype == params["new_dtype"]
        ):
            return inputs
        if (inner := called(equation)) is not None:
            return self._inline(inner, inputs)
        if (spelled_out := keys.spelled_out(equation)) is not None:
            return self._inline(spelled_out, inputs)
        rule, key, stretch = self._rule_for(equation), None, self._stretch
        if rule is None:
            inner = itertools.chain.from_iterable(map(equations, jaxprs_in_params(params)))
            is_of_arrays = all(type(v.aval) is jax.core.ShapedArray for v in equation.outvars)
            if not is_of_arrays or any(each.primitive is REQUEST for each in inner):
                raise NotImplementedError(f"jcde cannot generate code for this use of `{name}`")
        elif name not in _FENCES and (key := (name, *inputs, *params.values())) in self._known:
            return self._known[key]
        inputs, blocks = self._blocks(name, params, inputs) if rule else (inputs, [])
        if name in _FENCES:
            self._stretch = next(self._stretches)
        outputs = [Value(variable.aval, self._stretch) for variable in equation.outvars]
        self._nodes.append(Node(equation, rule, inputs, outputs, stretch, blocks))
        if key is not None:
            self._known[key] = outputs
        return outputs

    def _blocks(self, name: str, params: Any, inputs: list[Value]) -> tuple[list, list[Block]]:
        """The inputs that are left for the node itself, and its blocks."""
        if name == "cond":
            return inputs[:1], [self.block(branch, inputs[1:]) for branch in params["branches"]]
        if name == "while":
            first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            test = self.block(params["cond_jaxpr"], inputs[:first])
            body = self.block(params["body_jaxpr"], inputs[first:last], test.inputs)
            return inputs[last:], [test, body]
        if name == "scan":
            count = scan_counts(params)[0]
            return inputs[count:], [self.block(params["jaxpr"], inputs[:count])]
        return inputs, []


def _count_uses(values: list[Value], stretch: int) -> None:
    for value in values:
        value.uses += 1
        value.is_far |= value.stretch != stretch


def _prune(block: Block) -> None:
    _count_uses(block.outputs, block.stretch)
    live = []
    for node in reversed(block.nodes):
        if not (node.equation.effects or any(value.uses for value in node.outputs)):
            continue
        if node.blocks and node.equation.primitive.name == "cond":
            used = [value.uses for value in node.outputs]
            parts: list[Any] = [node, *node.blocks]
            for part in parts:
                part.outputs = list(itertools.compress(part.outputs, used))
        for inner in node.blocks:
            _prune(inner)
        _count_uses(node.inputs, node.stretch)
        live.append(node)
    block.nodes = live[::-1]


def graph_of(closed: Any, rule_for: Callable[[Any], Callable | None]) -> Block:
    block = _Reader(rule_for).block(closed, [])
    _prune(block)
    return block
