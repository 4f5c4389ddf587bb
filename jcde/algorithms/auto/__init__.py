"""The default solver. `scheduler` shows how its phases take turns."""

from jcde.algorithms.auto.scheduler import Auto

__all__ = ["Auto"]
