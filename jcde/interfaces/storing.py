"""The arguments of an `AskTell` as JSON, and back. Nothing here runs code from a file."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jcde.algorithms.auto import Auto
from jcde.algorithms.dewccm import DEwCCM
from jcde.algorithms.ede import EDE
from jcde.algorithms.edeag import EDEag
from jcde.algorithms.edekr import EDEkr
from jcde.algorithms.gde import GDE
from jcde.algorithms.multistart import Multistart
from jcde.algorithms.sqp import SQP
from jcde.algorithms.srs_edeag import SRSEDEag
from jcde.modelling.variables import Choice, Integer, Real

_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        Auto,
        DEwCCM,
        EDE,
        EDEag,
        EDEkr,
        GDE,
        Multistart,
        SQP,
        SRSEDEag,
        Real,
        Integer,
        Choice,
    )
}
_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple}


class NotStorable(Exception):
    """The value holds an object of the user's own."""


def stored(value: Any) -> Any:
    """A plain value as it is, and any other as [its kind, its content]."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if kind in (list, tuple, range):
        return ["tuple" if kind is tuple else "list", list(map(stored, value))]
    if kind is dict:
        return ["dict", [[stored(key), stored(item)] for key, item in value.items()]]
    if isinstance(value, jax.Array) and value.weak_type and not value.shape:
        return value.item()
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype.kind in "biufU":
        return ["array", [value.dtype.str, value.shape, np.ravel(value).tolist()]]
    if kind is Choice:
        return ["Choice", {"options": stored(value.options)}]
    if kind in _CLASSES.values():
        names = [field.name for field in dataclasses.fields(value) if field.init]
        return [kind.__name__, {name: stored(getattr(value, name)) for name in names}]
    raise NotStorable


def restored(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    kind, content = value
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](map(restored, content))
    if kind == "dict":
        return {restored(key): restored(item) for key, item in content}
    if kind == "array":
        dtype, shape, entries = content
        return np.array(entries, dtype).reshape(shape)[()]
    return _CLASSES[kind](**{name: restored(item) for name, item in content.items()})
