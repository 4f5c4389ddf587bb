"""The default algorithm of `pareto_front`. `plan` is the place to start reading."""

from jcde.algorithms.front.plan import AutoFront

__all__ = ["AutoFront"]
