"""What a generated function leaves to its driver: named requests, and equations with no rule."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.extend.core import Primitive

_PLAIN = np.dtype(float)
REQUEST = Primitive("jcde_request")
REQUEST.multiple_results = True
REQUEST.def_abstract_eval(lambda *_, name, results: results)


def ask(request: NamedTuple, like: Any) -> Any:
    """The driver's answer, with these shapes. The request has the name of its record's class."""
    leaves, structure = jax.tree.flatten(like)
    results = tuple(jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in leaves)
    arrays = REQUEST.bind(*request, name=type(request).__name__, results=results)
    return jax.tree.unflatten(structure, arrays)


def is_key(dtype: Any) -> bool:
    return not isinstance(dtype, np.dtype) and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def without_keys(tree: Any) -> list[Any]:
    """The leaves, with each key as its words."""
    leaves = jax.tree.leaves(tree)
    return [jax.random.key_data(a) if is_key(getattr(a, "dtype", _PLAIN)) else a for a in leaves]


def with_keys(leaves: Sequence[Any], like: Any) -> Any:
    """The reverse, for a tree with these shapes."""
    shapes, structure = jax.tree.flatten(like)
    arrays = [
        jax.random.wrap_key_data(leaf, dtype=shape.dtype) if is_key(shape.dtype) else leaf
        for leaf, shape in zip(leaves, shapes, strict=True)
    ]
    return jax.tree.unflatten(structure, arrays)


class Slot(NamedTuple):
    """An array in the block of memory. A key is there as its words."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, offset: int, aval: Any) -> "Slot":
        if is_key(aval.dtype):
            aval = jax.eval_shape(jax.random.key_data, aval)
        return cls(offset, aval.shape, aval.dtype)

    @property
    def like(self) -> ShapeDtypeStruct:
        return ShapeDtypeStruct(self.shape, self.dtype)

    def within(self, memory: np.ndarray) -> np.ndarray:
        return np.ndarray(self.shape, self.dtype, memory, self.offset)


class Site(NamedTuple):
    """A place at which the function returns. Site 0 has its outputs, and takes its inputs."""

    name: str
    operands: Sequence[Slot]
    results: Sequence[Slot]


def by_xla(equation: Any) -> Callable:
    """The equation as a JAX function of its slots."""
    primitive, params = equation.primitive, equation.primitive.get_bind_params(equation.params)
    avals = [atom.aval for atom in equation.invars]
    if primitive is jax.lax.dot_general_p:  # without a CPU it runs on a device that would round
        params = params | {"precision": (jax.lax.Precision.HIGHEST,) * 2}

    def answer(*operands: Array) -> list[Array]:
        return without_keys(primitive.bind(*with_keys(operands, avals), **params))

    return answer


def signature(site: Site) -> tuple:
    """What the sites that one piece of code can answer have in common."""
    return site.name, *(tuple(slot[1:] for slot in slots) for slots in site[1:])
