"""Variables as people state them, and how they become bounds, a layout and tables of options."""

import dataclasses
import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jcde.backend.tracing import PyTree, array_module, is_traced
from jcde.modelling.bounds import precision, read_bounds
from jcde.modelling.labels import Labels, labels_of
from jcde.modelling.layout import Layout
from jcde.modelling.options import Options, is_number


@dataclasses.dataclass(frozen=True, eq=False)
class Real:
    """A real variable, or an array of them.

    Attributes:
        lower: A number or an array, which may be traced. None, or an infinity, is no bound.
        upper: Likewise.
        log: Search the logarithm, so that every decade has an equal share. It needs `lower` > 0.
            The functions, `x0`, the result and its derivatives stay in your own units.
        shape: The shape of an array of variables, if the bounds do not give it.
    """

    lower: Any = None
    upper: Any = None
    _: dataclasses.KW_ONLY
    log: bool = False
    shape: Any = ()


@dataclasses.dataclass(frozen=True, eq=False)
class Integer:
    """An integer, or an array of them. The functions get its values as floats.

    Auto also tries fractional values if the model is traced and has no callback, error check or
    `while` loop, since those could fail on one. It never answers with a fraction.
    The attributes are those of `Real`.
    """

    lower: Any
    upper: Any
    _: dataclasses.KW_ONLY
    shape: Any = ()


class Choice:
    """One of a list of options, or of a dict from names to options.

    The functions get the option itself, `result.x` holds it, and the printed result shows its name.
    Only a list of numbers has an order, by value. In a traced problem the options are numbers, or
    pytrees of numbers of one structure, and arrive as floats. In a black box they are any objects.
    A pandas Series or table is a dict from its labels to its entries or rows.
    """

    def __init__(self, options: Any) -> None:
        if labels_of(options):
            options = options.to_dict("index") if options.ndim == 2 else options.to_dict()
        if isinstance(options, str | bytes) or not isinstance(options, Iterable):
            raise TypeError(f"`options` must be a list or a dict, got {options!r}")
        if isinstance(options, set | frozenset) and not all(map(is_number, options)):
            raise TypeError(
                f"`options` must be a list or a dict: a set's order is not repeatable, {options!r}"
            )
        if isinstance(options, jax.Array) and not is_traced(options):
            options = np.asarray(options)
        self.options = dict(options) if isinstance(options, Mapping) else list(options)
        if not self.options:
            raise ValueError("`options` must hold at least one option, got none")
        for leaf in _contents(self.options):
            if isinstance(leaf, Real | Integer | Choice):
                raise TypeError(
                    f"the options of a Choice must be fixed values, got the variable {leaf!r} in "
                    "one. State it beside the Choice in `variables`, and let your functions "
                    "ignore it for the options that have no use for it"
                )

    def __repr__(self) -> str:
        return f"Choice({self.options!r})"


def _contents(node: Any) -> Iterator[Any]:
    """All that is inside containers and dataclasses, with no need for keys that can be sorted."""
    if isinstance(node, Mapping):
        node = list(node.values())
    elif dataclasses.is_dataclass(node) and not isinstance(node, type | Real | Integer):
        node = [getattr(node, field.name, None) for field in dataclasses.fields(node)]
    if isinstance(node, list | tuple | set | frozenset):
        for child in node:
            yield from _contents(child)
    else:
        yield node


class Variables(NamedTuple):
    """The one form of a problem's variables.

    Attributes:
        lower: A tree of arrays in the user's units. A Choice is the index of its option.
        logs: The leaves that are searched by their logarithm.
    """

    lower: PyTree
    upper: PyTree
    layout: Layout
    logs: tuple[int, ...] = ()
    options: tuple[Options, ...] = ()


def from_bounds(lower: PyTree, upper: PyTree, integer: PyTree, black_box: bool) -> Variables:
    if any(isinstance(leaf, Real | Integer | Choice) for leaf in jax.tree.leaves((lower, upper))):
        raise TypeError("Real, Integer and Choice go in `variables=`, not in `lower` or `upper`")
    lower, upper, labels = read_bounds(lower, upper, precision((lower, upper), black_box))
    return Variables(lower, upper, Layout.of(lower, integer, labels))


def from_descriptions(variables: PyTree, black_box: bool) -> Variables:
    structure: Any
    paths, structure = jax.tree.flatten_with_path(variables)
    named = [("x" + jax.tree_util.keystr(path), variable) for path, variable in paths]
    for name, variable in named:
        if not isinstance(variable, Real | Integer | Choice):
            raise TypeError(
                "`variables` must be a jcde.Real, Integer or Choice, or a pytree of them, "
                f"but {name} is {variable!r}. Write a range as jcde.Real(lower, upper)"
            )
    dtype = precision(
        [(v.lower, v.upper) for _, v in named if not isinstance(v, Choice)], black_box
    )
    ranges: list[tuple[Any, Any, Labels]] = []
    options: list[Options] = []
    for leaf, (name, variable) in enumerate(named):
        try:
            if isinstance(variable, Choice):
                options.append(Options.of(variable.options, leaf, dtype, black_box))
                variable = Integer(0, len(variable.options) - 1)
            ranges.append(_read_range(variable, dtype))
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"in `variables`, {name}: {error}") from error
    lower, upper = (structure.unflatten([part[end] for part in ranges]) for end in (0, 1))
    layout = Layout.of(lower, None, tuple(part[2] for part in ranges))
    layout = layout.with_integers([np.bool_(not isinstance(v, Real)) for _, v in named])
    layout = layout.with_choices({choice.leaf: choice.ordered for choice in options})
    logs = tuple(leaf for leaf, (_, v) in enumerate(named) if isinstance(v, Real) and v.log)
    return Variables(lower, upper, layout, logs, tuple(options))


def _read_range(variable: Real | Integer, dtype: np.dtype) -> tuple[Any, Any, Labels]:
    lower, upper, labels = read_bounds(variable.lower, variable.upper, dtype)
    if not hasattr(lower, "shape"):
        raise TypeError(f"the bounds must be numbers or arrays, got {variable!r}")
    sizes = variable.shape if isinstance(variable.shape, tuple | list) else (variable.shape,)
    if not all(isinstance(size, numbers.Integral) and int(size) >= 0 for size in sizes):
        raise TypeError(f"`shape` must be a size or a tuple of sizes, got {variable.shape!r}")
    shape = tuple(map(int, sizes)) or lower.shape
    try:
        lower, upper = (array_module(end).broadcast_to(end, shape) for end in (lower, upper))
    except ValueError as error:
        raise ValueError(f"bounds of shape {lower.shape} do not fit `shape`, {shape}") from error
    if isinstance(variable, Real) and not isinstance(variable.log, bool | np.bool_):
        raise TypeError(f"`log` must be True or False, got {variable.log!r}")
    if getattr(variable, "log", False) and not is_traced(lower) and np.any(lower <= 0):
        raise ValueError(
            f"log=True needs a lower bound that is positive in {dtype}, got {variable.lower}"
        )
    (own,) = labels
    return lower, upper, own
