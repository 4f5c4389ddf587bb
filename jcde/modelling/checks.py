"""Checks of single arguments, whose errors name the argument."""

import math
import numbers
from typing import Any

from jcde.backend.tracing import is_traced


def counted(count: int, noun: str) -> str:
    """As in "1 point" and "1,000 points"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def check_number(
    name: str, value: Any, least: float, most: float = math.inf, *, whole: bool = False
) -> None:
    kind = "an integer" if whole else "a number"
    if isinstance(value, bool) or not isinstance(
        value, numbers.Integral if whole else numbers.Real
    ):
        raise TypeError(f"`{name}` must be {kind}, got {value!r}")
    if not (least <= value <= most and math.isfinite(value)):  # type: ignore[operator]
        span = f"of at least {least:,}" if most == math.inf else f"from {least:,} to {most:,}"
        raise ValueError(f"`{name}` must be {kind} {span}, got {value:,}")


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        *others, last = map(repr, choices)
        listed = f"{', '.join(others)} or {last}" if others else last
        raise ValueError(f"`{name}` must be {listed}, got {value!r}")


def read_count(name: str, value: Any, most: int) -> int:
    """A positive integer, also if it is written as 1e5 or held in an array."""
    if is_traced(value):
        raise TypeError(f"`{name}` must be a Python number, not a traced value")
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    check_number(name, value, 1, most, whole=True)
    return int(value)
