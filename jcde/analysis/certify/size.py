"""The size of a model in operations on scalars, known before any of them is translated."""

import math
from collections.abc import Sequence
from typing import Any

from jax.extend.core import Literal, jaxprs_in_params

MAX_OPERATIONS = 200_000
_MOVES = frozenset(
    """broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather pad reshape rev slice
    split squeeze stack tile transpose unstack""".split()
)
_MOVE_COST = 0.1


def operations(equation: Any) -> float:
    """Those of an equation with a symbolic input, without those of any jaxprs in it."""
    name, shapes = equation.primitive.name, [v.aval.shape for v in equation.invars]
    results = sum(math.prod(v.aval.shape) for v in equation.outvars)
    largest = max(results, *map(math.prod, shapes))
    if name == "dot_general":
        return results * math.prod(shapes[0][i] for i in equation.params["dimension_numbers"][0][0])
    if name == "sort":
        return largest * shapes[0][equation.params["dimension"]]
    if name == "triangular_solve":
        return largest * shapes[0][-1]
    return _MOVE_COST * largest if name in _MOVES or name.startswith("scatter") else largest


def foreseen(jaxpr: Any, varying: Sequence[bool]) -> tuple[float, list[bool]]:
    """A jaxpr's operations if its last inputs vary as given, and which of its outputs then vary.

    The steps of a `while` loop and of a linear solve are not foreseen.
    """
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    vary = {v for v, flag in zip(inputs[::-1], varying[::-1], strict=False) if flag}
    total = 0.0

    def flags(atoms: Sequence[Any]) -> list[bool]:
        return [not isinstance(atom, Literal) and atom in vary for atom in atoms]

    for equation in jaxpr.eqns:
        if not any(given := flags(equation.invars)):
            continue
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        outputs = [True] * len(equation.outvars)
        if name == "jit":
            count, outputs = foreseen(inner[0], given)
        elif name == "scan":
            # One step tells which of the carried values vary from the second step on.
            whole, carried = scan_split(equation)
            after = foreseen(inner[0], given)[1][:carried]
            given[whole - carried : whole] = map(max, given[whole - carried : whole], after)
            count = equation.params["length"] * foreseen(inner[0], given)[0]
        elif name == "cond" or name.endswith("_call"):
            count = sum(foreseen(branch, given)[0] for branch in inner)
        else:
            count = 0 if inner else operations(equation)
        total += count
        vary.update(v for v, flag in zip(equation.outvars, outputs, strict=True) if flag)
    return total, flags(jaxpr.outvars)


def scan_split(equation: Any) -> tuple[int, int]:
    """How many inputs of a scan its body takes as they are, and how many of those are carried.

    What is scanned over or stacked has one axis more outside the body than inside.
    """
    body = getattr(equation.params["jaxpr"], "jaxpr", equation.params["jaxpr"])

    def unchanged(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))

    return unchanged(equation.invars, body.invars), unchanged(equation.outvars, body.outvars)


def check_size(count: float) -> None:
    if count > MAX_OPERATIONS:
        raise ValueError(
            f"the model is too large for certify: it has {count:,.0f} or more operations on "
            f"scalars that depend on the variables, and the limit is {MAX_OPERATIONS:,}"
        )
