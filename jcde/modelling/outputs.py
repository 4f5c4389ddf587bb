"""What the user's functions return: checked, named and made flat."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jcde.modelling.layout import element_names


class Outputs(NamedTuple):
    """Flat values, and a name for each."""

    values: Any
    names: tuple[str, ...]


class ReturnedNone(TypeError):
    """A function gave no value: a slip in a traced problem, and a failed call of a black box."""


def named_leaves(
    node: Any, name: str, root: bool = True, *, with_none: bool = False
) -> Iterator[tuple[str, Any]]:
    # Not jax.tree: it sorts dicts, and users expect constraints in the order they wrote them.
    if hasattr(node, "_asdict"):
        node = node._asdict()
    if isinstance(node, (np.ndarray, float)):  # first, for a black box's sake: Mapping is slow
        yield name, node
    elif isinstance(node, Mapping):
        for key, child in node.items():
            yield from named_leaves(
                child, str(key) if root else f"{name}.{key}", False, with_none=with_none
            )
    elif isinstance(node, list | tuple):
        for index, child in enumerate(node):
            yield from named_leaves(
                child, f"{name}[{index}]", root and len(node) == 1, with_none=with_none
            )
    elif node is not None or with_none:
        yield name, node


def _real_array(value: Any, what: str, xp: Any) -> Any:
    kind = np.dtype(value.dtype if hasattr(value, "dtype") else type(value)).kind
    if kind == "b":
        raise TypeError(
            f"{what} must be a number, got a boolean. Write `a <= b` as the inequality `a - b`, "
            "and `a == b` as the equality `a - b`: the search needs to know by how much it misses"
        )
    if kind not in "iufV":
        raise TypeError(f"{what} must be real numbers, got {value!r}")
    return xp.asarray(value)


def flat_constraints(output: Any, symbol: str, dtype: Any, xp: Any) -> Outputs:
    """What a constraint function returned, as one vector of NumPy or JAX (`xp`)."""
    parts = [xp.zeros(0, dtype)]
    names: list[str] = []
    for name, leaf in named_leaves(output, symbol):
        array = _real_array(leaf, f"the constraint {name}", xp)
        parts.append(array.astype(dtype).ravel())
        names += element_names(name, array.shape)
    return Outputs(xp.concatenate(parts), tuple(names))


def flat_objective(output: Any, dtype: Any, xp: Any) -> Any:
    """What the objective returned: a scalar, or a vector if there are several objectives."""
    parts = [
        _real_array(leaf, "the objective", xp).astype(dtype).ravel()
        for _, leaf in named_leaves(output, "f")
    ]
    if not sum(part.size for part in parts):
        raise ReturnedNone(
            f"the objective must return a number, got {output!r}: is `return` missing?"
        )
    values = xp.concatenate(parts)
    return values[0] if values.size == 1 else values


def flat_outputs(
    outputs: tuple[Any, Any, Any], dtype: Any, xp: Any
) -> tuple[Any, Outputs, Outputs]:
    f, g, h = outputs
    return (
        flat_objective(f, dtype, xp),
        flat_constraints(g, "g", dtype, xp),
        flat_constraints(h, "h", dtype, xp),
    )
