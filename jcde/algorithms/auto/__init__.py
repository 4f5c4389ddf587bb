"""The default solver. `plan` shows how its strategies take turns."""

from jcde.algorithms.auto.plan import Auto

__all__ = ["Auto"]
