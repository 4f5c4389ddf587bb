"""Between the user's terms and the search's, in which f is minimised and x is only numbers.

The search sees the logarithm of a variable with log=True, and the index of a Choice. Everything is
translated inside the problem's functions, so no algorithm knows of it.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.backend.tracing import PyTree, Static, array_module, static_field
from jcde.modelling.layout import Layout
from jcde.modelling.options import Options
from jcde.modelling.outputs import flat_objective, objective_names


@dataclasses.dataclass(frozen=True)
class ByName:
    """Whether to maximise each of the objectives that the user names. The others are minimised."""

    flags: tuple[tuple[str, bool], ...]

    def in_order(self, names: tuple[str, ...]) -> tuple[bool, ...]:
        """A name also stands for all the entries of an array or a dict under it."""
        matches = {
            key: [name == key or name.startswith((f"{key}[", f"{key}.")) for name in names]
            for key, _ in self.flags
        }
        if unknown := [key for key in matches if not any(matches[key])]:
            raise ValueError(
                f"`maximize` names {unknown[0]!r}, but the objective must then return a dict of "
                f"several values with that key, got the names {list(names)}"
            )
        return tuple(
            any(flag and matches[key][i] for key, flag in self.flags) for i in range(len(names))
        )


Maximize = bool | tuple[bool, ...] | ByName


class LogRange(NamedTuple):
    """The bounds of a variable with log=True, and their logarithms."""

    lower: Any
    upper: Any
    log_lower: Any
    log_upper: Any

    @classmethod
    def of(cls, lower: Any, upper: Any) -> "LogRange":
        xp = array_module((lower, upper))
        lower, upper = xp.asarray(lower), xp.asarray(upper)
        # Traced bounds cannot raise, but a NaN gives the status INVALID_BOUNDS.
        return cls(lower, upper, xp.log(xp.where(lower > 0, lower, np.nan)), xp.log(upper))


def _exp_within(log: Any, span: LogRange, xp: Any) -> Any:
    """exp, but rounding never leaves the bounds, and the ends of the range are met exactly."""
    with np.errstate(over="ignore"):
        value = xp.exp(log)
    lower, upper, log_lower, log_upper = (xp.broadcast_to(end, log.shape) for end in span)
    value = xp.clip(value, lower, xp.minimum(upper, np.finfo(value.dtype).max))
    return xp.where(log <= log_lower, lower, xp.where(log >= log_upper, upper, value))


def _traced_exp(log: Array, span: LogRange) -> Array:
    """The last factor is 1. It gives exp's derivatives, where a clip's would vanish on a bound."""
    held, span = jax.lax.stop_gradient((log, span))
    return _exp_within(held, span, jnp) * jnp.exp(jnp.where(jnp.isinf(held), 0, log - held))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Coding:
    """The translation for one problem. Its methods keep any leading axes.

    Attributes:
        logs: By the number of their leaf in the user's tree.
    """

    logs: dict[int, LogRange]
    options: tuple[Options, ...]
    layout: Layout = static_field()
    maximize: Maximize = static_field()

    @property
    def moves_x(self) -> bool:
        return bool(self.logs or self.options)

    @property
    def maximizes_first(self) -> bool:
        """The sense of the first objective, which is a result's `fun`."""
        return self.maximize[0] if isinstance(self.maximize, tuple) else self.maximize is True

    def _with_logs(self, tree: PyTree, change: Callable[[Any, LogRange], Any]) -> PyTree:
        leaves = self.layout.structure.flatten_up_to(tree)
        for leaf, span in self.logs.items():
            leaves[leaf] = change(leaves[leaf], span)
        return self.layout.structure.unflatten(leaves)

    def bounds(self, lower: PyTree, upper: PyTree) -> tuple[PyTree, PyTree]:
        """The user's bounds, for the search."""
        return (
            self._with_logs(lower, lambda _, span: span.log_lower),
            self._with_logs(upper, lambda _, span: span.log_upper),
        )

    def encode(self, rows: Any) -> Any:
        """Flat points in the user's units, for the search."""

        def log(value: Any, span: LogRange) -> Any:
            xp = array_module((value, span))
            return xp.clip(xp.log(value), span.log_lower[None], span.log_upper[None])

        return self.layout.flatten_rows(self._with_logs(self.layout.unflatten(rows), log))

    def in_units(self, tree: PyTree) -> PyTree:
        """The search's tree in the user's units. A Choice is still an index."""

        def exp(log: Any, span: LogRange) -> Any:
            if array_module((log, span)) is np:
                return _exp_within(np.asarray(log), span, np)
            return _traced_exp(log, span)

        return self._with_logs(tree, exp)

    def decode(self, tree: PyTree) -> PyTree:
        """The search's tree, as the user's functions get it."""
        return with_options(self.layout, self.options, self.in_units(tree))

    def describe(self) -> str:
        """Text that is the same in any process, for what the arrays do not show."""
        choices = [choice.names or choice.plain_objects() for choice in self.options]
        return f"maximize={self.maximize}, log at {list(self.logs)}, choices {choices}"

    def for_objectives(self, names: tuple[str, ...]) -> "Coding":
        """The coding with `maximize` in the order of these objectives, as `signed` needs it."""
        if not isinstance(self.maximize, ByName):
            return self
        return dataclasses.replace(self, maximize=self.maximize.in_order(names))

    def signed(self, funs: Any) -> Any:
        """The objectives in the other sense. Several lie along the last axis."""
        if not isinstance(self.maximize, tuple):
            return 0 - funs if self.maximize else funs  # unlike -funs, this gives no -0
        if np.shape(funs)[-1:] != (len(self.maximize),):
            raise ValueError(
                f"`maximize` must have one entry for each of the {np.size(funs)} objective(s), "
                f"got {self.maximize}"
            )
        xp = array_module(funs)
        return xp.where(np.broadcast_to(self.maximize, funs.shape), 0 - funs, funs)


def with_options(layout: Layout, options: tuple[Options, ...], tree: PyTree) -> PyTree:
    """The tree with the option in place of each Choice's index."""
    leaves = layout.structure.flatten_up_to(tree)
    for choice in options:
        leaves[choice.leaf] = choice.at(leaves[choice.leaf])
    return layout.structure.unflatten(leaves)


def split_args(args: tuple) -> tuple[Coding | None, tuple]:
    """The `args` of a problem in the search's terms, as its coding and the user's own."""
    return (args[0], args[1:]) if args and isinstance(args[0], Coding) else (None, args)


def stated_point(layout: Layout, args: tuple, x: Any) -> PyTree:
    """A flat point of the search as the user's functions get it, for a message."""
    coding, tree = split_args(args)[0], layout.unflatten(x)
    return tree if coding is None else coding.decode(tree)


def read_maximize(maximize: Any) -> Maximize:
    if isinstance(maximize, Mapping) and maximize:
        return ByName(tuple((str(key), read_maximize(f) is True) for key, f in maximize.items()))
    is_several = isinstance(maximize, list | tuple) or getattr(maximize, "ndim", 0) == 1
    flags = list(maximize) if is_several else [maximize]
    if not (flags and all(isinstance(flag, bool | np.bool_) for flag in flags)):
        raise TypeError(
            f"`maximize` must be True or False, or a list or dict with one for each objective, "
            f"got {maximize!r}"
        )
    return tuple(map(bool, flags)) if len(flags) > 1 else bool(flags[0])


@dataclasses.dataclass(frozen=True)
class Decoded:
    """One of the user's functions, called in the search's terms as `fn(x, coding, *args)`.

    Attributes:
        returns: "objective", "constraints", "all" for (f, g, h), or "with aux".
    """

    function: Static
    returns: str

    def __call__(self, x: PyTree, coding: Coding, *args: Any) -> Any:
        return _signed(self.function.value(coding.decode(x), *args), self.returns, coding, x)

    def rows(self, count: int, x: PyTree, coding: Coding, *args: Any) -> list[Any]:
        """See `Vectorized`."""
        outputs = self.function.value.rows(count, coding.decode(x), *args)
        return [_signed(output, self.returns, coding, x) for output in outputs]


def _signed(output: Any, returns: str, coding: Coding, x: PyTree) -> Any:
    if returns == "constraints" or coding.maximize is False:
        return output
    if returns == "objective":
        return _minimised(output, coding, jax.tree.leaves(x)[0])
    length, first = (3, "objective") if returns == "all" else (2, "all")
    if isinstance(output, tuple | list) and len(output) == length:
        return _signed(output[0], first, coding, x), *output[1:]
    return output


def _minimised(output: Any, coding: Coding, like: Any) -> Any:
    """A black box's ways to fail, None and a lone NaN, are left for its caller to read."""
    parts = jax.tree.leaves(output, is_leaf=lambda node: node is None)
    if any(part is None for part in parts):
        return output
    xp = array_module(like)
    funs = flat_objective(output, like.dtype, xp)
    names = objective_names(output)
    if not (xp is np and np.isnan(funs).all()):
        funs = coding.for_objectives(names).signed(funs)
    return dict(zip(names, funs, strict=True)) if names else funs
