"""A function as machine code: how it is generated, and run from Python."""

import ctypes
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jcde.backend.interpreter import no_collections
from jcde.backend.meshes import host
from jcde.backend.native import foreign, llvm
from jcde.backend.native.functions import Functions
from jcde.backend.native.graph import graph_of
from jcde.backend.native.lowering import Lowering
from jcde.backend.native.memory import placed
from jcde.backend.native.requests import REQUEST, Site, Slot, ask, by_xla, with_keys, without_keys
from jcde.backend.native.rules import rule_for
from jcde.backend.tracing import for_the_generator


def new_memory(size: int) -> np.ndarray:
    """Its first word is 0, the site at which a function begins."""
    return np.zeros(size, np.uint8)


class Waiting(NamedTuple):
    """A request. Its arrays lie in the function's memory, and the answer is written there."""

    name: str
    operands: list[np.ndarray]
    results: list[np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A resumable function of pytrees.

    Attributes:
        digest: Of its code.
        size: The bytes of its block of memory.
        shapes: Those of its output.
        equations: The requests that XLA answers, by their names.
        objects: Its object code, for which LLVM may still be at work.
    """

    digest: str
    size: int
    sites: Sequence[Site]
    shapes: Any
    equations: dict[str, Callable]
    objects: Future[Sequence[bytes]] = dataclasses.field(default_factory=Future)

    @functools.cached_property
    def library(self) -> Any:
        return llvm.linked(self.objects.result(), ["from_python", *foreign.HANDLERS])

    @functools.cached_property
    def jitted(self) -> dict[str, Any]:
        return {name: jax.jit(answer) for name, answer in self.equations.items()}

    def run(self, *arguments: Any) -> Generator[Waiting, None, Any]:
        """Yields each named request, and returns the output as NumPy arrays."""
        memory, ends = new_memory(self.size), self.sites[0]
        resume = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p)(self.library["from_python"])
        for slot, array in zip(ends.results, without_keys(arguments), strict=True):
            slot.within(memory)[...] = array

        @functools.cache
        def arrays_at(site: int) -> tuple[list, ...]:
            return tuple([slot.within(memory) for slot in slots] for slots in self.sites[site][1:])

        address, device = memory.ctypes.data, host()
        while site := resume(address):
            name, (operands, results) = self.sites[site].name, arrays_at(site)
            if name not in self.equations:
                yield Waiting(name, operands, results)
                continue
            with jax.default_device(device):
                answers = self.jitted[name](*operands)
            for result, array in zip(results, answers, strict=True):
                result[...] = array
        return with_keys([slot.within(memory).copy() for slot in ends.operands], self.shapes)


def generate(function: Callable, *arguments: Any) -> tuple[Program, Callable[[], None]]:
    """The program for arguments of these shapes, and the slow call that gives it its code."""
    with no_collections(), for_the_generator():
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        graph, lowering = graph_of(closed, rule_for), Lowering()
        given = [lowering.new(value.aval.shape, value.dtype) for value in graph.inputs]
        inputs = [array.formula.buffer for array in given]
        outputs = list(map(lowering.whole, lowering.run(graph, given)))
        offsets, size = placed(lowering.statements, lowering.buffers, inputs, outputs)
        functions = Functions(lowering.statements, offsets)

    def slots(buffers: list, values: list) -> list[Slot]:
        return [Slot.of(offsets[b], value.aval) for b, value in zip(buffers, values, strict=True)]

    sites = [Site("", slots(outputs, graph.outputs), slots(inputs, graph.inputs))]
    names, equations = dict[tuple, str](), {}
    for node, operands, results in functions.asks:
        equation = node.equation
        if equation.primitive is REQUEST:
            name = equation.params["name"]
        else:
            key = equation.primitive, *equation.params.items(), *(v.aval for v in node.inputs)
            name = names.setdefault(key, f"{equation.primitive.name} {len(names)}")
            equations[name] = by_xla(equation)
        sites.append(Site(name, slots(operands, node.inputs), slots(results, node.outputs)))

    plain, hot, scalar = functions.modules()
    modules = [("\n".join([plain, llvm.entry_for_python(), foreign.handlers(sites)]), 0), (hot, 2)]
    modules += [(scalar, llvm.WITH_PASSES)] * bool(scalar)
    digest = hashlib.sha256("".join(text for text, _ in modules).encode()).hexdigest()[:32]
    program = Program(digest, size, sites, shapes, equations)

    def assemble() -> None:
        try:
            program.objects.set_result([llvm.object_code(*module) for module in modules])
        except BaseException as error:
            program.objects.set_exception(error)

    return program, assemble


class _Trial(NamedTuple):
    number: Any


@functools.cache
def is_usable() -> bool:
    """Whether this JAX has the loops and the foreign calls that the generator knows."""

    def turn(number: Any) -> Any:
        return lax.cond(number > 0, jax.jit(lambda: ask(_Trial(number), number)), lambda: number)

    def trial(numbers: Any) -> Any:
        return lax.map(lambda first: lax.while_loop(lambda n: n > 0, turn, first), numbers)

    try:
        graph_of(jax.make_jaxpr(trial)(np.zeros(2, np.int32)), rule_for)
    except NotImplementedError:
        return False
    return foreign.is_accepted()
