"""The trace of a user's functions. Equal traces compare equal, so they share what is compiled."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.backend.branches import marked_as_model
from jcde.backend.compiling import Kept
from jcde.backend.fingerprints import Fingerprint, fingerprint, with_derivatives
from jcde.backend.fusion import EMITTED
from jcde.backend.jaxprs import arithmetic, equations, lift_numbers
from jcde.backend.meshes import is_bound_to_a_mesh, on_the_current_mesh

# A model made of these has derivatives in both modes, so no trace is spent on finding that out.
_DIFFERENTIABLE = EMITTED - {
    *("while", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"),
    *("nextafter", "optimization_barrier"),
}
# Parts of the names of operations that can tell a fraction: they run the user's own code, raise an
# error, or loop until a condition holds.
_WATCHFUL = "callback", "ffi_call", "check", "debug", "while"
_STAIRS = frozenset({"floor", "ceil", "round", "sign", "rem"})
_kept = Kept["Program"]()


class Program:
    """`call(x, operands)` gives (funs, g, h). A fit's `fit(x, operands)` gives (residuals, g, h).

    The operands are the jaxpr's constants and then its inputs before x. If some of its numbers
    were lifted, they follow as one vector. `operands` and `x` have their shapes.
    """

    def __init__(self, jaxpr: Any, known_as: Fingerprint, lifted: int = 0) -> None:
        self.jaxpr, self.fingerprint = jaxpr, known_as
        self._token = object()  # what equal programs share
        self._modes: dict[Callable, bool] = {}
        split = len(jaxpr.constvars)
        *self.operands, self.x = (
            jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type)
            for v in [*jaxpr.constvars, *jaxpr.invars][lifted:]
        )
        if lifted:
            self.operands.append(jax.ShapeDtypeStruct((lifted,), self.x.dtype))

        def model(x: Array, operands: list[Array]) -> tuple[Array, ...]:
            inputs = [*jnp.unstack(operands[-1]), *operands[:-1], x] if lifted else [*operands, x]
            outputs = jax.core.eval_jaxpr(jaxpr, inputs[:split], *inputs[split:])
            return tuple(map(on_the_current_mesh, outputs))

        def values(x: Array, operands: list[Array]) -> tuple[Array, ...]:
            return model(x, operands)[:3]

        def fit(x: Array, operands: list[Array]) -> tuple[Array, ...]:
            _, g, h, residuals = model(x, operands)
            return residuals, g, h

        self.call, self.fit = marked_as_model(values), marked_as_model(fit)

    @classmethod
    def of(cls, jaxpr: Any, *, lifted: int = 0, transformed: bool = False) -> "Program":
        """A program that equals any earlier one with the same content.

        Args:
            transformed: Whether the solve is inside `jit`, `vmap` or `grad`. Then custom rules may
                be differentiated to any order and with respect to anything, so none is shared.
        """
        known_as = fingerprint(jaxpr)
        # A fingerprint does not show a mesh.
        if transformed and (known_as.has_rules or is_bound_to_a_mesh(jaxpr)):
            return cls(jaxpr, dataclasses.replace(known_as, foreign=(object(),)))
        if known_as.has_rules:
            known_as = with_derivatives(jaxpr)
        new = functools.partial(cls, jaxpr, known_as, lifted)
        meshes = frozenset(value.aval.sharding.mesh for value in (*jaxpr.invars, *jaxpr.outvars))
        program = _kept.get((known_as, lifted, meshes), new, lambda old: old.fingerprint.is_intact)
        if not known_as.has_rules or program.jaxpr is jaxpr:
            return program
        # A rule runs anew whenever it is traced, and an old one may read what has changed since.
        fresh = new()
        fresh._token, fresh._modes = program._token, program._modes
        return fresh

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._token is other._token

    def __hash__(self) -> int:
        return hash(self._token)

    @property
    def identity(self) -> Hashable:
        """Text if the trace is the same in any process; else the program itself."""
        return (
            self if self.fingerprint.foreign else f"{self.fingerprint.digest} {len(self.operands)}"
        )

    @functools.cached_property
    def general(self) -> tuple["Program", list[np.ndarray]]:
        """The same formula for any numbers in it, and the last operands that make it this one."""
        jaxpr, numbers = lift_numbers(self.jaxpr, self.x.dtype)
        if not len(numbers) or self.fingerprint.has_rules:
            return self, []
        return Program.of(jaxpr, lifted=len(numbers)), [numbers]

    @functools.cached_property
    def primitives(self) -> collections.Counter[str]:
        return collections.Counter(equation.primitive.name for equation in equations(self.jaxpr))

    @functools.cached_property
    def arithmetic(self) -> float:
        return arithmetic(self.jaxpr)

    @functools.cached_property
    def is_formula(self) -> bool:
        """Whether a call at any point does nothing but give numbers."""
        names = self.primitives.keys() - {"checkpoint"}
        return not self.jaxpr.effects and not any(w in name for w in _WATCHFUL for name in names)

    @functools.cached_property
    def may_jump(self) -> bool:
        """Whether it rounds a float, or makes an index or a truth value of one."""

        def has_float(values: Any) -> bool:
            kinds = (getattr(value.aval, "dtype", bool) for value in values)
            return any(jnp.issubdtype(kind, jnp.inexact) for kind in kinds)

        return any(
            has_float(equation.invars)
            and (equation.primitive.name in _STAIRS or not has_float(equation.outvars))
            for equation in equations(self.jaxpr)
        )

    def allows(self, transform: Callable) -> bool:
        if self.primitives.keys() <= _DIFFERENTIABLE:
            return True
        if transform not in self._modes:
            try:
                jax.eval_shape(transform(self.call), self.x, self.operands)
                self._modes[transform] = True
            except (ValueError, TypeError, NotImplementedError):
                self._modes[transform] = False
        return self._modes[transform]

    @property
    def forward(self) -> bool:
        return self.allows(jax.jacfwd)

    @property
    def reverse(self) -> bool:
        return self.allows(jax.jacrev)
