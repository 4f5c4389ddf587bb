"""Knowing a traced function by its structure, so that an equal one is not compiled again."""

import dataclasses
import enum
import functools
import hashlib
import types
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxprs_in_params

from jcde.backend.tracing import Static

_JAX = str(Path(jax.__file__).parent)
_PLAIN = type(None), bool, int, float, complex, str, bytes, enum.Enum, np.dtype
# The parameters that hold a rule for derivatives or batches, as a function that is not yet traced.
_RULES = frozenset("jvp_jaxpr_fun fwd_jaxpr_thunk bwd out_trees rule".split())


class Fingerprint(NamedTuple):
    """Two jaxprs with equal fingerprints compute the same from the same inputs and constants.

    Attributes:
        foreign: The Python objects in it, such as callbacks. With none, it holds in any process.
    """

    digest: str
    foreign: tuple[Hashable, ...]


def fingerprint(jaxpr: Jaxpr, owner: Hashable) -> Fingerprint:
    """`owner` stands for the rules of custom derivatives, which are made anew in each trace."""
    reader = _Reader(owner)
    return Fingerprint(reader.digest(jaxpr), tuple(reader.foreign))


class _Reader:
    def __init__(self, owner: Hashable) -> None:
        self.owner = owner
        self.foreign: list[Hashable] = []
        self._seen: dict[int, str] = {}

    def digest(self, jaxpr: Jaxpr) -> str:
        if id(jaxpr) not in self._seen:
            self._seen[id(jaxpr)] = hashlib.sha256(
                repr(list(self._lines(jaxpr))).encode()
            ).hexdigest()
        return self._seen[id(jaxpr)]

    def _lines(self, jaxpr: Jaxpr) -> Iterator[Any]:
        numbers = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def atom(variable: Any) -> Any:
            if isinstance(variable, Literal):
                return self._value(np.asarray(variable.val, cast(Any, variable.aval).dtype))
            return numbers[variable]

        yield len(jaxpr.constvars), [variable.aval for variable in numbers]
        for equation in jaxpr.eqns:
            settings = [
                (name, self._rule(value) if name in _RULES else self._value(value))
                for name, value in equation.params.items()
            ]
            yield equation.primitive.name, list(map(atom, equation.invars)), settings
            for variable in equation.outvars:
                numbers[variable] = len(numbers)
        yield list(map(atom, jaxpr.outvars))

    def _rule(self, rule: Any) -> str:
        place = str(getattr(getattr(rule, "debug_info", None), "func_src_info", ""))
        if _JAX not in place:
            self.foreign.append(self.owner)
        return place

    def _value(self, value: Any) -> Any:
        if isinstance(value, _PLAIN):
            return value
        if isinstance(value, tuple | list):
            return [self._value(item) for item in value]
        if isinstance(value, Jaxpr | ClosedJaxpr):  # one class from JAX 0.11 on
            inner: Any = getattr(value, "jaxpr", value)
            return self.digest(inner), self._value(getattr(value, "consts", ()))
        if _is_numbers(value):
            return value.dtype, value.shape, hashlib.sha256(np.asarray(value).tobytes()).digest()
        is_jax_s = type(value).__module__.startswith(("jax.", "jaxlib."))
        is_data = not callable(value) or isinstance(value, jax.sharding.Mesh)  # it is a decorator
        if is_jax_s and is_data and " at 0x" not in (text := repr(value)):
            return text
        self.foreign.append(self._object(value))
        return "foreign"

    def _object(self, value: Any, depth: int = 4) -> Hashable:
        """A callback is often a new closure in each trace, so it is known by what it is made of."""
        if _is_numbers(value):
            return self._value(value)
        parts: Any = None
        if isinstance(value, types.FunctionType):
            cells = [
                cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()
            ]
            parts = [value.__code__, value.__globals__, *(value.__defaults__ or ()), *cells]
        elif isinstance(value, functools.partial):
            parts = [value.func, *value.args, *value.keywords, *value.keywords.values()]
        elif dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
            parts = [type(value), *(getattr(value, f.name) for f in dataclasses.fields(value))]
        if parts is None or not depth:
            return Static(value)
        return tuple(self._object(part, depth - 1) for part in parts)


def _is_numbers(value: Any) -> bool:
    if isinstance(value, jax.core.Tracer):
        return False
    if isinstance(value, jax.Array):
        return not jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended)
    # JAX wraps a NumPy constant in a class of its own.
    is_array = isinstance(value, np.ndarray | np.generic) or type(value).__name__ == "TypedNdArray"
    return is_array and value.dtype != object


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


def equations(jaxpr: Jaxpr) -> Iterator[Any]:
    """All of them, those of its calls, branches and loops included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)
