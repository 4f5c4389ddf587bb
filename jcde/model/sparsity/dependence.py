"""Which outputs of a trace may depend on which elements of its input. It follows calls and loops.

A pattern may be too full, but never too empty.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, jaxpr_as_fun
from scipy import sparse

from jcde.backend.jaxprs import called, scan_counts
from jcde.model.sparsity.known import Known, evaluated
from jcde.model.sparsity.patterns import Pattern, Reader, Value, in_one_table
from jcde.model.sparsity.rules import RULES

_MOST_TURNS = 32  # of a loop of unknown length; if its patterns still grow, they count as dense


def identity(size: int, width: int) -> sparse.csr_array:
    """The last so many of all the inputs, one a row."""
    return sparse.eye_array(size, width, k=width - size, dtype=bool, format="csr")


def outputs_of(reader: Reader, closed: Any, inputs: Sequence[Value]) -> list[Value]:
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = (
        None if isinstance(array, jax.core.Tracer) else Known.of(array)
        for array in getattr(closed, "consts", ())
    )
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Value:
        return Known.of(atom.val) if isinstance(atom, Literal) else values[atom]

    last_use = {
        atom: equation
        for equation in jaxpr.eqns
        for atom in equation.invars
        if not isinstance(atom, Literal)
    }
    last_use |= {atom: None for atom in jaxpr.outvars if not isinstance(atom, Literal)}
    for equation in jaxpr.eqns:
        outputs = _equation(reader, equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, outputs, strict=True))
        for atom in equation.invars:
            if not isinstance(atom, Literal) and last_use[atom] is equation:
                values.pop(atom, None)
    return list(map(read, jaxpr.outvars))


def _equation(reader: Reader, equation: Any, inputs: list[Value]) -> list[Value]:
    name, count = equation.primitive.name, len(equation.outvars)
    if (inner := called(equation)) is not None:
        return outputs_of(reader, inner, inputs)
    known = [value for value in inputs if isinstance(value, Known)]
    if len(known) == len(inputs) and not equation.effects and "callback" not in name:
        return [*Known.outputs_of(functools.partial(evaluated, equation), known, count)]
    if name == "scan":
        return _scan(reader, equation, inputs)
    is_empty = not any(getattr(variable.aval, "size", 0) for variable in equation.outvars)
    if is_empty or not any(map(_varies, inputs)):
        return [None] * count
    rule = _OF_CONTROL.get(name, RULES.get(name))
    outputs = None if rule is None else rule(reader, equation, *inputs)
    if outputs is None:
        return reader.dense(equation, inputs)
    return outputs if isinstance(outputs, list) else [outputs]


def _varies(value: Value) -> bool:
    return isinstance(value, Pattern)


def _reached(closed: Any, marked: Sequence[bool]) -> list[bool]:
    """The outputs that any of the marked inputs may reach, as whole arrays."""
    jaxpr = getattr(closed, "jaxpr", closed)
    found = set(itertools.compress(jaxpr.invars, marked))

    def marks(atoms: Any) -> list[bool]:
        return [not isinstance(atom, Literal) and atom in found for atom in atoms]

    for equation in jaxpr.eqns:
        inputs = marks(equation.invars)
        if (inner := called(equation)) is not None:
            outputs = _reached(inner, inputs)
        elif equation.primitive.name == "scan":
            outputs = _reached_in_scan(equation, inputs)
        else:
            outputs = [any(inputs)] * len(equation.outvars)
        found.update(itertools.compress(equation.outvars, outputs))
    return marks(jaxpr.outvars)


def _reached_in_loop(body: Any, marked: list[bool], first: int, count: int) -> list[bool]:
    """For a body that carries `count` arrays, which are its inputs from the `first` on."""
    while True:
        outputs, old = _reached(body, marked), marked[first : first + count]
        new = [a or b for a, b in zip(old, outputs, strict=False)]
        if new == old:
            return new + outputs[count:]
        marked = marked[:first] + new + marked[first + count :]


def _reached_in_scan(equation: Any, marked: list[bool]) -> list[bool]:
    return _reached_in_loop(equation.params["jaxpr"], marked, *scan_counts(equation.params))


def _cond(reader: Reader, equation: Any, index: Value, *inputs: Value) -> list[Value] | None:
    if _varies(index):
        return None
    cases = [outputs_of(reader, branch, inputs) for branch in equation.params["branches"]]
    pairs = zip(equation.outvars, zip(*cases, strict=True), strict=True)
    return [reader.union(variable.aval.shape, values) for variable, values in pairs]


def _while(reader: Reader, equation: Any, *inputs: Value) -> list[Value] | None:
    params, body = equation.params, equation.params["body_jaxpr"]
    first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    marked = list(map(_varies, inputs))
    reached = _reached_in_loop(body, marked[first:], last - first, len(inputs) - last)
    if any(_reached(params["cond_jaxpr"], marked[:first] + reached)):
        return None
    shapes, entries = [variable.aval.shape for variable in equation.outvars], -1
    carried: list[Any] = [value if _varies(value) else None for value in inputs[last:]]
    for _ in range(_MOST_TURNS):
        new = outputs_of(reader, body, [*inputs[first:last], *carried])
        carried = list(map(reader.union, shapes, zip(carried, new, strict=True)))
        before, entries = entries, sum(reader.matrix(each).nnz + 1 for each in carried if each)
        if entries == before:
            return carried
    return None


def _linear_solve(reader: Reader, equation: Any, *inputs: Value) -> list[Value]:
    lengths = equation.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    own = inputs[first : first + lengths.solve] + inputs[sum(lengths) :]
    return outputs_of(reader, equation.params["jaxprs"].solve, own)


_OF_CONTROL: dict[str, Callable] = {
    "cond": _cond,
    "while": _while,
    "custom_linear_solve": _linear_solve,
}


def _known_in_scan(equation: Any, inputs: list[Value]) -> tuple[list[Value], list[Value]]:
    """Its outputs, and what it carries into each turn, as far as these are known."""
    params, (fixed, count) = equation.params, scan_counts(equation.params)
    is_known = [isinstance(value, Known) for value in inputs]
    unknown = _reached_in_scan(equation, [not each for each in is_known])
    wanted = [not (each or equation.effects) for each in unknown + unknown[:count]]

    def run(*known: Any) -> list[Any]:
        """XLA leaves out all that the zeros lead to."""
        supply, avals = iter(known), (atom.aval for atom in equation.invars)
        pairs = zip(is_known, avals, strict=True)
        arrays = [next(supply) if has else jnp.zeros(a.shape, a.dtype) for has, a in pairs]

        def turn(carried: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
            outputs = jaxpr_as_fun(params["jaxpr"])(*arrays[:fixed], *carried, *rows)
            return outputs[:count], outputs[count:] + carried

        first, tables = arrays[fixed : fixed + count], arrays[fixed + count :]
        last, stacks = lax.scan(turn, first, tables, params["length"], params["reverse"])
        return list(itertools.compress(last + stacks, wanted))

    known = [value for value in inputs if isinstance(value, Known)]
    supply = iter(Known.outputs_of(jax.jit(run), known, sum(wanted)))
    values: list[Value] = [next(supply) if each else None for each in wanted]
    return values[: len(unknown)], values[len(unknown) :]


def _scan(reader: Reader, equation: Any, inputs: list[Value]) -> list[Value]:
    """All turns are read at once, with what each is handed as further inputs of their own."""
    outputs, handed = _known_in_scan(equation, inputs)
    patterns, turns = [v for v in inputs if isinstance(v, Pattern)], equation.params["length"]
    if not patterns:
        return outputs
    body, (fixed, count) = equation.params["jaxpr"], scan_counts(equation.params)
    avals = [
        atom.aval.update(shape=(turns, *atom.aval.shape)) if 0 <= k - fixed < count else atom.aval
        for k, atom in enumerate(equation.invars)
    ]
    axes = [None] * fixed + [0] * (len(inputs) - fixed)
    try:
        at_once = jax.make_jaxpr(jax.vmap(jaxpr_as_fun(body), axes, axis_size=turns))(*avals)
    except (ValueError, TypeError, NotImplementedError):
        at_once = None
    if at_once is None or not turns:
        return reader.dense(equation, inputs)

    reached = _reached_in_scan(equation, list(map(_varies, inputs)))
    shapes = {k: body.out_avals[k].shape for k in range(len(reached)) if reached[k]}
    carries, stacks = [k for k in shapes if k < count], [k for k in shapes if k >= count]
    width, size = patterns[0].table.shape[1], sum(body.out_avals[k].size for k in carries)
    reader.allow(turns * size)
    wider = width + turns * size

    def parted(matrix: Any, places: list[int], *leading: int) -> dict[int, Value]:
        table, numbers = Pattern.of(matrix, (*leading, -1))
        parts = np.split(numbers, np.cumsum([body.out_avals[k].size for k in places]), -1)
        pairs = zip(places, parts, strict=False)
        return {k: Pattern(table, part.reshape(leading + shapes[k])) for k, part in pairs}

    def joined(values: Any, places: list[int], rows: int, columns: int) -> Any:
        """A matrix of these values' elements, turn by turn."""
        if not places:
            return sparse.csr_array((0, columns), dtype=bool)
        empty = Pattern(sparse.csr_array((1, columns), dtype=bool), np.zeros((), np.int32))
        sizes = [(rows, body.out_avals[k].size) for k in places]
        table, numbers = in_one_table([empty, *(values[k] for k in places)], [(), *sizes])
        return reader.matrix(Pattern(table, np.hstack(list(map(np.reshape, numbers[1:], sizes)))))

    own = parted(identity(turns * size, wider), carries, turns) if size else {}
    given = [value.widened(wider) if isinstance(value, Pattern) else value for value in inputs]
    given[fixed : fixed + count] = [own.get(k, handed[k]) for k in range(count)]
    found = outputs_of(reader, at_once, given)
    passed, kept = (joined(found, places, turns, wider) for places in (carries, stacks))
    if size:
        first = joined(inputs[fixed:], carries, 1, width)
        last, kept = _through_turns(reader, first, passed, kept, equation.params)
        own = parted(last, carries)
    own |= parted(kept, stacks, turns) if kept.shape[0] else {}
    return [own.get(k, output) for k, output in enumerate(outputs)]


def _through_turns(
    reader: Reader, carried: Any, passed: Any, kept: Any, params: dict[str, Any]
) -> tuple[Any, Any]:
    """What a scan carries at its end, and what it has kept, in terms of the trace's own inputs."""
    turns, (size, width) = params["length"], carried.shape
    rows, entries = dict[int, Any](), 0

    def substitution(matrix: Any) -> Callable[[int, Any], Any]:
        height, direct, links = (
            matrix.shape[0] // turns,
            matrix[:, :width],
            matrix[:, width:].tocoo(),
        )
        is_own = links.row // height == links.col // size
        places = links.row[is_own], links.col[is_own] % size
        links = sparse.csr_array((links.data[is_own], places), (matrix.shape[0], size))

        def substituted(turn: int, carried: Any) -> Any:
            part = slice(turn * height, (turn + 1) * height)
            return direct[part] + links[part] @ carried

        return substituted

    following = substitution(passed)
    keeping = substitution(kept) if kept[:, width:].nnz else None
    for turn in range(turns)[:: -1 if params["reverse"] else 1]:
        if keeping is not None:
            rows[turn] = keeping(turn, carried)
            entries += rows[turn].nnz
        carried = following(turn, carried)
        reader.allow(entries + carried.nnz)
    return carried, sparse.vstack([*map(rows.get, range(turns))], "csr") if rows else kept[
        :, :width
    ]
