"""What the user's functions return: checked, named and made flat."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jcde.modelling.arrays import real_array
from jcde.modelling.labels import labels_of
from jcde.modelling.layout import element_names

# Stands for an inequality of −∞ during a search. Its square is finite in float32, which holds it
# exactly, and no model is likely to return these very digits.
_ENDLESS_SLACK = -15_485_863 * 2.0**34


class Outputs(NamedTuple):
    """Flat values, and a name for each."""

    values: Any
    names: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Residuals:
    """What the objective of a fit returns: a pytree, which stands for the sum of its squares."""

    tree: Any


class ReturnedNone(TypeError):
    """A function gave no value: a slip in a traced problem, and a failed call of a black box."""


def _by_name(node: Any) -> Any:
    """A dict, a named tuple or a Series with text labels, as something with `items`; or None."""
    if hasattr(node, "_asdict"):
        return node._asdict()
    labels = labels_of(node)
    is_named = len(labels) == 1 and all(isinstance(label, str) for label in labels[0])
    return node if is_named or isinstance(node, Mapping) else None


def named_leaves(
    node: Any, name: str, root: bool = True, *, with_none: bool = False
) -> Iterator[tuple[str, Any]]:
    # Not jax.tree: it sorts dicts, and users expect constraints in the order they wrote them.
    if isinstance(node, (np.ndarray, float)):  # first, for a black box's sake: Mapping is slow
        yield name, node
    elif (entries := _by_name(node)) is not None:
        for key, child in entries.items():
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


def _numbers(value: Any, what: str, dtype: Any) -> Any:
    array = real_array(value, what)
    if array.dtype == bool:
        raise TypeError(
            f"{what} must be a number, got a boolean. Write `a <= b` as the inequality `a - b`, "
            "and `a == b` as the equality `a - b`: the search needs to know by how much it misses"
        )
    if array.dtype == dtype:
        return array
    with np.errstate(over="ignore"):
        return array.astype(dtype)


def flat_constraints(output: Any, symbol: str, dtype: Any, xp: Any) -> Outputs:
    """What a constraint function returned, as one vector of NumPy or JAX (`xp`)."""
    parts = [xp.zeros(0, dtype)]
    names: list[str] = []
    for name, leaf in named_leaves(output, symbol):
        array = _numbers(leaf, f"the constraint {name}", dtype)
        parts.append(array.ravel())
        names += element_names(name, array.shape)
    return Outputs(xp.concatenate(parts), tuple(names))


def flat_residuals(output: Any, dtype: Any, xp: Any) -> Any:
    """What the objective returned, as one vector of residuals; None unless it is a fit's."""
    if not isinstance(output, Residuals):
        return None
    leaves = jax.tree.leaves(output.tree, is_leaf=lambda node: node is None)
    if any(leaf is None for leaf in leaves):
        raise ReturnedNone("`residuals` must return numbers, got None: is `return` missing?")
    parts = [real_array(leaf, "the residuals").astype(dtype).ravel() for leaf in leaves]
    if not sum(part.size for part in parts):
        raise ReturnedNone(f"`residuals` must return at least one number, got {output.tree!r}")
    return xp.concatenate(parts)


def flat_objective(output: Any, dtype: Any, xp: Any) -> Any:
    """What the objective returned: a scalar, or a vector if there are several objectives."""
    if (residuals := flat_residuals(output, dtype, xp)) is not None:
        with np.errstate(over="ignore"):
            return xp.square(residuals).sum()
    parts = [
        _numbers(leaf, "the objective", dtype).ravel() for _, leaf in named_leaves(output, "f")
    ]
    if not sum(part.size for part in parts):
        raise ReturnedNone(
            f"the objective must return a number, got {output!r}: is `return` missing?"
        )
    values = xp.concatenate(parts)
    return values[0] if values.size == 1 else values


def finite_slack(g: Any) -> Any:
    """An inequality of −∞ is met, so the search gets a finite negative number in its place."""
    return jnp.where(g == -np.inf, _ENDLESS_SLACK, g)


def stated_slack(g: Any) -> Any:
    """The way back from `finite_slack`, for a result."""
    return jnp.where(g == _ENDLESS_SLACK, -np.inf, g)


def objective_names(output: Any) -> tuple[str, ...]:
    """The names of several objectives, if the user has given any."""
    if isinstance(output, (np.ndarray, float)) or _by_name(output) is None:
        return ()
    leaves = named_leaves(output, "f")
    names = tuple(each for name, leaf in leaves for each in element_names(name, np.shape(leaf)))
    return names if len(names) > 1 else ()


def flat_outputs(
    outputs: tuple[Any, Any, Any], dtype: Any, xp: Any
) -> tuple[Any, Outputs, Outputs]:
    f, g, h = outputs
    return (
        flat_objective(f, dtype, xp),
        flat_constraints(g, "g", dtype, xp),
        flat_constraints(h, "h", dtype, xp),
    )
