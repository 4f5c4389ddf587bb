"""The options of a Choice: from the index that is searched to the option, and back."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jcde.backend.tracing import PyTree, Static, array_module, is_traced, static_field
from jcde.modelling.arrays import real_array, units_of
from jcde.modelling.bounds import USE_X64
from jcde.modelling.resolution import check_options

# An option that has been through float32 is still recognised.
_SAME_NUMBER = 1e-6


def is_number(value: Any) -> bool:
    if hasattr(value, "dtype"):
        return value.shape == () and value.dtype.kind in "iuf" and units_of(value) is None
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """The options of one Choice, in the order of the search.

    Attributes:
        table: For a traced problem, the options as one pytree of arrays with a leading axis.
        objects: For a black box, the options themselves.
        leaf: Which leaf of the user's tree of variables this is.
        names: The keys, if the options came in a dict.
        ordered: Whether neighbours are alike, as the numbers of a sorted list are.
    """

    table: PyTree
    objects: Static = static_field()
    leaf: int = static_field()
    names: tuple[Any, ...] = static_field()
    ordered: bool = static_field()

    @classmethod
    def of(cls, given: list | dict, leaf: int, dtype: np.dtype, black_box: bool) -> "Options":
        names = tuple(given) if isinstance(given, dict) else ()
        options = list(given.values()) if isinstance(given, dict) else given
        ordered = not names and all(map(is_number, options))
        if ordered and not is_traced(options) and any(n != n for n in options):
            raise ValueError(f"the options must not be NaN, got {options}")
        if black_box and not is_traced(options):
            objects = tuple(sorted(options) if ordered else options)
            return cls(None, Static(objects), leaf, names, ordered)
        table = _stack(options, dtype)
        if ordered:
            table = array_module(table).sort(table)
        return cls(table, Static(None), leaf, names, ordered)

    def at(self, index: Any) -> Any:
        """The option at an index, or at each of an array of them. An index is held in a float."""
        objects, table = self.objects.value, self.table
        if objects is not None and not is_traced(index):
            return pick(objects, index)
        if objects is not None:
            table = _stack(objects, index.dtype)
        xp = array_module((index, table))
        places = xp.where(index > 0, index, 0).astype(np.int32)
        return jax.tree.map(lambda column: xp.take(column, places, 0, mode="clip"), table)

    def index_of(self, given: Any) -> Any:
        """The index of an option or a name, or those of several; None if there is no such one."""
        if self.table is not None and (index := self._row_of(given)) is not None:
            return index
        if is_traced(given):
            return None
        for known in (self.objects.value or (), self.names):
            for match in (_is_same, _is_near):
                found = [i for i, option in enumerate(known) if match(option, given)]
                if found:
                    return np.asarray(found[0])
        if isinstance(given, list | tuple) or getattr(given, "shape", ()) != ():
            indices = [self.index_of(item) for item in given]
            if indices and all(index is not None and not index.shape for index in indices):
                return np.stack(indices)
        return None

    def describe(self) -> str:
        objects = self.objects.value
        return str(list(self.names or objects) if self.names or objects else self.table)

    def plain_objects(self) -> list[Any]:
        """A black box's options, but only the types of those whose text may hold an address."""
        objects = self.objects.value or ()
        return [type(option).__name__ if " at 0x" in repr(option) else option for option in objects]

    def _row_of(self, given: Any) -> Any:
        columns = jax.tree.leaves(self.table)
        structure: Any = jax.tree.structure(self.table)
        xp = array_module((given, columns))
        try:
            parts = [real_array(part, "an option") for part in structure.flatten_up_to(given)]
        except (TypeError, ValueError):
            return None
        batch = parts[0].shape[: parts[0].ndim - columns[0].ndim + 1]
        gap: Any = 0
        for part, column in zip(parts, columns, strict=True):
            if part.dtype.kind not in "biuf" or part.shape != batch + column.shape[1:]:
                return None
            own = part.astype(float).reshape(*batch, 1, -1)
            rows = column.astype(float).reshape(*(1,) * len(batch), len(column), -1)
            with np.errstate(invalid="ignore", divide="ignore"):
                gap += xp.where(own == rows, 0, abs(own - rows) / (abs(own) + abs(rows))).sum(-1)
        gap = xp.where(xp.isnan(gap), np.inf, gap)
        is_known = xp is jnp or np.all(gap.min(-1) <= _SAME_NUMBER)
        return gap.argmin(-1) if is_known else None


def pick(objects: tuple, index: Any) -> Any:
    """The object at a known index, or an array of those at an array of indices."""
    places = np.nan_to_num(index).astype(int)
    if not places.shape:
        return objects[places]
    if all(map(is_number, objects)):
        return np.asarray(objects)[places]
    return np.fromiter(objects, object, len(objects))[places]


def option_text(option: Any) -> str:
    """An option for print, with plain, short numbers in place of arrays."""

    def short(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic):
            return leaf
        if leaf.shape or leaf.dtype.kind != "f":
            return leaf.tolist()
        number = float(f"{float(leaf):.7g}")
        return int(number) if number.is_integer() and abs(number) < 1e7 else number

    holds_arrays = any(hasattr(leaf, "dtype") for leaf in jax.tree.leaves(option))
    return str(jax.tree.map(short, option) if holds_arrays else option)


def _stack(options: Any, dtype: np.dtype) -> PyTree:
    def column(*entries: Any) -> Any:
        values = real_array(entries, "an option")
        check_options(values, dtype)
        # Floats, like integer variables: powers of integers would overflow without a word.
        return values if values.dtype == bool else values.astype(dtype)

    try:
        table = jax.tree.map(column, *options)
        if not jax.tree.leaves(table):
            raise TypeError("no numbers")
    except (TypeError, ValueError) as error:
        if USE_X64 in str(error) or any(
            units_of(leaf) is not None for leaf in jax.tree.leaves(options)
        ):
            raise
        raise TypeError(
            "the options of a Choice that JAX traces must be numbers, or pytrees of numbers of one "
            f"structure and shape, got {list(options)!r:.200}. Give a dict from names to such "
            "options. Other objects need black_box=True, and a solve outside jit and vmap"
        ) from error
    return table


def _is_same(option: Any, given: Any) -> bool:
    if option is given:
        return True
    if isinstance(option, Mapping) and isinstance(given, Mapping):
        return option.keys() == given.keys() and all(_is_same(option[k], given[k]) for k in option)
    if hasattr(option, "shape") or hasattr(given, "shape"):
        return np.array_equal(option, given)
    try:
        return bool(option == given)
    except ValueError:  # arrays inside them have no single truth
        return False


def _is_near(option: Any, given: Any) -> bool:
    both = is_number(option) and is_number(given)
    return both and bool(abs(option - float(given)) <= _SAME_NUMBER * abs(option))
