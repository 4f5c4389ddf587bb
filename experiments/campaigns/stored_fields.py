"""What a campaign's fingerprint reads of jcde's own objects, under the names of the stored format.

The parts of a problem are read by their places, so their attributes may have any names.
"""

import dataclasses
from typing import Any

from jcde.modelling.problem import Problem

# In the order of `Problem`'s pytree, and then in that of the fingerprint.
_OF_PROBLEM = """
    lower upper args equality_tol options functions layout name black_box catch timeout logs
    maximize vectorized derivatives keep_feasible noisy states_tolerance
""".split()
_PROBLEM_ORDER = """
    functions layout logs options maximize args name black_box catch timeout vectorized
    keep_feasible noisy derivatives lower upper equality_tol
""".split()
_OF_PARTS = {
    "Joint": "function has_aux",
    "Layout": "structure shapes whole choices categories labels",
    "Options": "table objects leaf names ordered",
    "Separate": "function inequalities equalities",
    "SumOfSquares": "residuals",
    "Vectorized": "function layout objects",
    "_Group": "functions keys argument",
}
# What came after the first release counts only where it is used, so that its campaigns resume.
_UNLESS_EMPTY = frozenset(
    "batch_size catch timeout logs options maximize choices categories labels".split()
)
_UNLESS_DEFAULT = dict.fromkeys(("vectorized", "keep_feasible", "noisy", "has_aux"), False) | {
    "effort": "normal",
    "derivatives": None,
    "max_iterations": None,
}


def stored_fields(value: Any) -> dict[str, Any]:
    """The public attributes of an object. Those that a user has added keep their own names."""
    public = {k: v for k, v in getattr(value, "__dict__", {}).items() if not k.startswith("_")}
    kind = type(value)
    if isinstance(value, Problem):
        attributes = Problem._traced_fields + Problem._static_fields
        own = dict(zip(_OF_PROBLEM, (getattr(value, name) for name in attributes), strict=True))
        added = {name: part for name, part in public.items() if name not in attributes}
        return without_unused({name: own[name] for name in _PROBLEM_ORDER} | added)
    if is_ours(kind) and kind.__name__ in _OF_PARTS:
        parts = (getattr(value, field.name) for field in dataclasses.fields(value))
        return without_unused(dict(zip(_OF_PARTS[kind.__name__].split(), parts, strict=True)))
    return _without_defaults(public) if any(map(is_ours, kind.__mro__)) else public


def without_unused(fields: dict[str, Any]) -> dict[str, Any]:
    kept = _without_defaults(fields)
    return {name: value for name, value in kept.items() if name not in _UNLESS_EMPTY or value}


def _without_defaults(fields: dict[str, Any]) -> dict[str, Any]:
    def is_default(name: str, value: Any) -> bool:
        is_plain = isinstance(value, int | str | None)
        return name in _UNLESS_DEFAULT and is_plain and value == _UNLESS_DEFAULT[name]

    return {name: value for name, value in fields.items() if not is_default(name, value)}


def is_ours(value: Any) -> bool:
    return str(value.__module__).partition(".")[0] == "jcde"
