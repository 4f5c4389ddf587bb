"""Marking values past which a derivative would be wrong.

This is a primitive and no `custom_jvp`, whose rule JAX 0.10 drops inside a differentiated `scan`.
"""

from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jcde.backend.tracing import PyTree, is_traced


def underivable(tree: PyTree, reason: str) -> PyTree:
    """The same values. To differentiate them raises NotImplementedError with the reason."""
    return jax.tree.map(
        lambda leaf: _identity.bind(leaf, reason=reason) if is_traced(leaf) else leaf, tree
    )


def _refuse(*_: Any, reason: str) -> Any:
    raise NotImplementedError(reason)


_identity = Primitive("underivable")
_identity.def_impl(lambda value, reason: value)
_identity.def_abstract_eval(lambda value, reason: value)
mlir.register_lowering(_identity, lambda _, value, reason: [value])
batching.defvectorized(_identity)
ad.primitive_jvps[_identity] = _refuse
