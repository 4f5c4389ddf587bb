"""Reading and rewriting jaxprs."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, Literal, Var, jaxprs_in_params

_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "remat2"}
_TYPICAL_TURNS = 100  # of a loop whose length is not known, as in an adaptive solver


def without_constants(closed: Any) -> Jaxpr:
    """The jaxpr with inputs in their place, so that keeping it keeps none of their values."""
    return closed.jaxpr.replace(constvars=closed.jaxpr.constvars)


def lift_numbers(jaxpr: Jaxpr, dtype: np.dtype) -> tuple[Jaxpr, np.ndarray]:
    """The jaxpr with a new first input for each number of this dtype in it, and those numbers."""
    variables, numbers = [], []

    def lifted(atom: Any) -> Any:
        aval = atom.aval
        if not (isinstance(atom, Literal) and aval.shape == () and aval.dtype == dtype):
            return atom
        variables.append(Var(atom.aval))
        numbers.append(atom.val)
        return variables[-1]

    equations = [
        equation.replace(invars=list(map(lifted, equation.invars))) for equation in jaxpr.eqns
    ]
    general = jaxpr.replace(eqns=equations, constvars=[*variables, *jaxpr.constvars])
    return general, np.array(numbers, dtype)


def called(equation: Any) -> Any:
    """The jaxpr that gives the values of a plain call, or None for any other equation."""
    if equation.primitive.name not in _CALLS:
        return None
    params = equation.params
    return params.get("jaxpr", params.get("call_jaxpr", params.get("call")))


def scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's inputs are constant, and how many are carried."""
    if "ft_in" in params:
        return tuple(map(len, params["ft_in"].unpack()[:2]))  # type: ignore[return-value]
    return params["num_consts"], params["num_carry"]


def equations(jaxpr: Jaxpr) -> Iterator[Any]:
    """All of them, those of its calls, branches and loops included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def arithmetic(jaxpr: Jaxpr) -> float:
    """Roughly how many operations on numbers it takes. A callback may take any."""
    total = 0.0
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        sizes = [getattr(atom.aval, "size", 1) for atom in (*equation.invars, *equation.outvars)]
        if inner:
            turns = equation.params.get("length", _TYPICAL_TURNS if name == "while" else 1)
            total += turns * sum(map(arithmetic, inner))
        elif "callback" in name or name == "ffi_call":
            return math.inf
        else:
            total += math.prod(sizes) ** 0.5 if name == "dot_general" else max(sizes, default=0)
    return total


def first_output_varies(jaxpr: Jaxpr) -> bool:
    """Whether it may depend on the last input."""
    varying = {jaxpr.invars[-1]}
    for equation in jaxpr.eqns:
        if any(isinstance(atom, Var) and atom in varying for atom in equation.invars):
            varying.update(equation.outvars)
    return isinstance(jaxpr.outvars[0], Var) and jaxpr.outvars[0] in varying
