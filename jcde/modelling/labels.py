"""pandas' Series and tables, whose entries are matched by label and never by place."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jcde.modelling.arrays import units_of

# For each axis of an array, its labels. An array without labels has no entries.
Labels = tuple[tuple[Any, ...], ...]


def labels_of(node: Any) -> Labels:
    # Known by its attributes, so that jcde need not import pandas.
    if not (hasattr(node, "axes") and hasattr(node, "iloc")):
        return ()
    return tuple(tuple(axis.tolist()) for axis in node.axes)


def as_dict(node: Any) -> Any:
    """A Series' entries or a table's columns by their labels. Anything else stays as it is."""
    if not labels_of(node):
        return node
    return {label: _bare(entry) for label, entry in node.items()}


def _bare(entry: Any) -> Any:
    """An array, unless that would drop the entry's units before they can be refused."""
    return np.asarray(entry) if units_of(entry) is None else entry


def in_order(node: Any, wanted: Labels, argument: str) -> Any:
    """The node with its last axes in the order of the wanted labels, if it has labels or keys."""
    if len(wanted) == 1 and isinstance(node, Mapping):
        entries = list(node.values())
        return [entries[i] for i in _places(tuple(node), wanted[0], argument)]
    given = labels_of(node)
    if not (given and wanted):
        return node
    array = np.asarray(node)
    for axis in range(-min(len(given), len(wanted)), 0):
        if not _are_places(given[axis], wanted[axis]):
            array = array.take(_places(given[axis], wanted[axis], argument), axis)
    return array


def _are_places(given: tuple, wanted: tuple) -> bool:
    """Whether one side has only pandas' default labels, which say nothing of the other's names."""
    default = tuple(range(len(wanted)))
    is_named = not all(isinstance(label, int) for label in given + wanted)
    return is_named and len(given) == len(wanted) and default in (given, wanted)


def _places(given: tuple, wanted: tuple, argument: str) -> list[int]:
    if given == wanted:
        return list(range(len(given)))
    place = {label: i for i, label in enumerate(given)}
    if not (len(place) == len(given) == len(wanted) and place.keys() == set(wanted)):
        raise ValueError(
            f"`{argument}` must have the labels of the bounds, {list(wanted)}, each once, "
            f"got {list(given)}"
        )
    return [place[label] for label in wanted]
