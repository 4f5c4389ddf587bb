"""Knowing a traced function by its content, so that an equal one is not compiled again.

What has no readable content, such as a callback, is known by its identity. A custom derivative is
Python that has not run yet, so it is known by tracing the function's derivatives.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import os
import sys
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive

from jcde.backend.jaxprs import equations
from jcde.backend.tracing import Static

_PLAIN = type(None), bool, int, float, complex, str, bytes, enum.Enum
# JAX's classes whose text is their whole content.
_DESCRIBED = frozenset(
    """AbstractMesh FTTuple Mesh NamedSharding P PartitionSpec ShapedArray SingleDeviceSharding
    UnspecifiedValue""".split()
)
_RULE_PARAMETERS = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}
# The rules of these libraries are small, and end in themselves or in plain arithmetic.
_ARRAY_LIBRARIES = [
    os.path.join(jax.__path__[0], "_src", *parts.split("/"))
    for parts in ("nn/", "numpy/", "ops/", "scipy/special", "lax/other")
]
_SEARCHED_ORDER = 2  # a search takes no derivatives of a higher order


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """Two jaxprs with equal fingerprints compute the same from the same inputs and constants.

    Attributes:
        foreign: The Python objects in it, such as callbacks. With none, it holds in any process.
        has_rules: Whether it has derivatives that are not JAX's own. Then only `with_derivatives`
            says anything of those.
        arrays: The NumPy arrays in it, each with its digest. Their owner may still edit them.
    """

    digest: str
    foreign: tuple[Hashable, ...]
    has_rules: bool = dataclasses.field(compare=False)
    arrays: tuple[tuple[Any, bytes], ...] = dataclasses.field(compare=False)

    @property
    def is_intact(self) -> bool:
        return all(_array_digest(array) == digest for array, digest in self.arrays)


def fingerprint(jaxpr: Jaxpr) -> Fingerprint:
    reader = _Reader()
    return reader.fingerprint([reader.digest(jaxpr)])


def with_derivatives(jaxpr: Jaxpr) -> Fingerprint:
    """A fingerprint that also holds for a search's derivatives with respect to the last input."""
    reader = _Reader()
    digests, constants = [reader.digest(jaxpr)], None
    for _ in range(_SEARCHED_ORDER):
        if not reader.has_rules or (closed := _derivative(jaxpr, constants)) is None:
            break
        reader.has_rules = False
        digests.append(reader.value(closed))
        jaxpr, constants = closed.jaxpr, closed.consts
    return dataclasses.replace(reader.fingerprint(digests), has_rules=True)


def _derivative(jaxpr: Jaxpr, constants: list[Any] | None) -> Any:
    """The trace of a derivative, in a mode that runs every rule; None if no mode works."""
    split = len(jaxpr.constvars) if constants is None else 0
    variables = [*jaxpr.constvars[:split], *jaxpr.invars]

    def derivative(reverse: bool, *inputs: Any) -> Any:
        def function(x: Any) -> Any:
            return jax.core.eval_jaxpr(jaxpr, constants or inputs[:split], *inputs[split:-1], x)

        if not reverse:
            return jax.jvp(function, inputs[-1:], (jnp.ones_like(inputs[-1]),))[1]
        outputs, pull_back = jax.vjp(function, inputs[-1])
        return pull_back(list(map(jnp.ones_like, outputs)))

    shapes = [
        jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type)  # type: ignore[attr-defined]
        for v in variables
    ]
    modes = (True, False) if _has(jaxpr, "custom_vjp_call") else (False, True)
    for reverse in modes if constants is None else (False,):  # a Hessian's outer mode is forward
        # A rule may refuse in any way, and will say so again if it is ever needed.
        with contextlib.suppress(Exception):
            closed = jax.make_jaxpr(functools.partial(derivative, reverse))(*shapes)
            if not _has(closed.jaxpr, "custom_lin"):  # forward mode through a reverse rule
                return closed
    return None


def _has(jaxpr: Jaxpr, name: str) -> bool:
    return any(equation.primitive.name == name for equation in equations(jaxpr))


class _Identity:
    """Equal only to a holder of the same object, whatever that object calls equal."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


class _Reader:
    def __init__(self) -> None:
        self.foreign: list[Hashable] = []
        self.arrays: list[tuple[Any, bytes]] = []
        self.has_rules = False
        self._of_jax = _of_jax(len(sys.modules))
        self._open_rules: set[str] = set()
        self._seen: dict[_Identity, tuple[str, bool]] = {}

    def fingerprint(self, digests: list[Any]) -> Fingerprint:
        return Fingerprint(_hash(digests), tuple(self.foreign), self.has_rules, tuple(self.arrays))

    def digest(self, jaxpr: Jaxpr) -> str:
        key, had_rules = _Identity(jaxpr), self.has_rules
        if key not in self._seen:
            self.has_rules = False
            self._seen[key] = _hash(list(self._lines(jaxpr))), self.has_rules
        digest, has_rules = self._seen[key]
        self.has_rules = had_rules or has_rules
        return digest

    def _lines(self, jaxpr: Jaxpr) -> Iterator[Any]:
        numbers = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def atom(variable: Any) -> Any:
            if isinstance(variable, Literal):
                return _text(variable.aval), self.value(variable.val)
            return numbers[variable]

        yield len(jaxpr.constvars), [_text(variable.aval) for variable in numbers]
        for equation in jaxpr.eqns:
            primitive = equation.primitive
            if id(primitive) not in self._of_jax:
                self.foreign.append(_Identity(primitive))
                self.has_rules = True
            rules = _RULE_PARAMETERS.get(primitive.name, ())
            settings = [
                (name, None if name in rules else self.value(value))
                for name, value in equation.params.items()
            ]
            settings += [("rule", self._rule(equation))] if rules else []
            yield primitive.name, list(map(atom, equation.invars)), settings
            for variable in equation.outvars:
                numbers[variable] = len(numbers)
        yield list(map(atom, jaxpr.outvars))

    def _rule(self, equation: Any) -> Any:
        """The trace of the derivative of one of JAX's own functions; None for any other."""
        primal = equation.params["call_jaxpr"].jaxpr
        source = getattr(primal.debug_info, "func_src_info", "")
        is_forward = equation.primitive.name == "custom_jvp_call"
        if not is_forward or not any(f" at {folder}" in source for folder in _ARRAY_LIBRARIES):
            self.has_rules = True
            return None
        if (digest := self.digest(primal)) in self._open_rules:
            return "itself"
        avals, params = [atom.aval for atom in equation.invars], equation.params

        def derivative(*inputs: Any) -> Any:
            call = functools.partial(
                equation.primitive.bind, **equation.primitive.get_bind_params(params)
            )
            return jax.jvp(call, inputs, inputs)

        self._open_rules.add(digest)
        try:
            return self.value(jax.make_jaxpr(derivative)(*avals))
        except TypeError:  # an input is no float
            self.has_rules = True
            return None
        finally:
            self._open_rules.remove(digest)

    def value(self, value: Any) -> Any:
        if _is_numbers(value):
            digest = _array_digest(value)
            if not isinstance(value, jax.Array | np.generic):
                self.arrays.append((value, digest))
            return _text(value.dtype), value.shape, digest
        if isinstance(value, np.dtype):
            return (_text(value),)  # unlike a string of the same text
        if isinstance(value, _PLAIN):
            return value
        if isinstance(value, tuple | list):
            return [self.value(item) for item in value]
        if isinstance(value, Jaxpr | ClosedJaxpr):  # one class from JAX 0.11 on
            inner: Any = getattr(value, "jaxpr", value)
            return self.digest(inner), self.value(getattr(value, "consts", ()))
        if isinstance(value, frozenset) and not value:
            return ()
        if _is_jax_s(value) and type(value).__name__ in _DESCRIBED:
            return repr(value)
        if _is_jax_s(value) and isinstance(getattr(value, "params", None), dict):  # as searchsorted
            count, parts = len(self.foreign), [value.in_avals, *value.params.items()]
            content = type(value).__qualname__, self.value(parts)
            self.has_rules |= len(self.foreign) > count
            return content
        self.foreign.append(_known_as(value))
        self.has_rules |= not (_is_jax_s(value) or isinstance(value, types.FunctionType))
        return "foreign"


def _known_as(value: Any) -> Any:
    """The identity of an object, or of those inside a wrapper that is made anew in each trace."""
    if isinstance(value, types.MethodType):
        return _Identity(value.__self__), _Identity(value.__func__)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return Static(value)
    if _is_jax_s(value) and dataclasses.is_dataclass(value):
        fields = dataclasses.fields(value)
        return type(value), *(_known_as(getattr(value, field.name)) for field in fields)
    return _Identity(value)


@functools.lru_cache(maxsize=1)
def _of_jax(modules_loaded: int) -> set[int]:
    """The identities of JAX's own primitives."""
    loaded = sys.modules.copy().items()
    modules = (module for name, module in loaded if name.startswith("jax._src."))
    values = (value for module in modules for value in list(vars(module).values()))
    return {id(value) for value in values if issubclass(type(value), Primitive)}


def _is_jax_s(value: Any) -> bool:
    return type(value).__module__.startswith(("jax.", "jaxlib."))


def _is_numbers(value: Any) -> bool:
    if isinstance(value, jax.core.Tracer):
        return False
    if isinstance(value, jax.Array):
        return not jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended)
    # JAX wraps a NumPy constant in a class of its own.
    is_array = isinstance(value, np.ndarray | np.generic) or type(value).__name__ == "TypedNdArray"
    return is_array and value.dtype != object


@functools.lru_cache(maxsize=1024, typed=True)
def _text(kind: Any) -> str:
    """Of a dtype or an abstract value, whose `repr` would be most of a fingerprint's time."""
    return repr(kind)


def _array_digest(array: Any) -> bytes:
    return hashlib.sha256(np.asarray(array).tobytes()).digest()


def _hash(parts: list[Any]) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
