"""The rules by the names of their primitives, each with all that it understands of an equation."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from jcde.backend.native.graph import element_type

# These say nothing of an equation's values on one CPU.
_IGNORED = frozenset({"out_sharding", "sharding", "weak_type"})


class _Entry(NamedTuple):
    lower: Callable
    understood: frozenset[str]
    kinds: str
    when: Callable[[Any], Any] | None


_RULES: dict[str, _Entry] = {}


def rule(
    *names: str, kinds: str = "biuf", ignoring: str = "", when: Callable[[Any], Any] | None = None
) -> Callable:
    """Registers a rule, for equations whose arrays all have one of these `kinds` of dtype."""

    def register(function: Callable) -> Callable:
        parameters = inspect.signature(function).parameters.values()
        reads = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]

        def lower(lowering: Any, node: Any, *inputs: Any) -> Any:
            params = node.equation.params
            return function(lowering, node, *inputs, **{name: params.get(name) for name in reads})

        entry = _Entry(lower, _IGNORED.union(reads, ignoring.split()), kinds, when)
        _RULES.update(dict.fromkeys(names, entry))
        return function

    return register


def rule_for(equation: Any) -> Callable | None:
    """None for anything new, such as a parameter that a later JAX has added and set."""
    entry = _RULES.get(equation.primitive.name)
    if entry is None:
        return None
    for name, value in equation.params.items():
        if value is not None and name not in entry.understood:
            return None
    for atom in (*equation.invars, *equation.outvars):
        if element_type(atom.aval.dtype).kind not in entry.kinds:
            return None
    return entry.lower if entry.when is None or entry.when(equation) else None
