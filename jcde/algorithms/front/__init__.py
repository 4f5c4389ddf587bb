"""The default algorithm of `pareto_front`. `generation` is the place to start reading."""

from jcde.algorithms.front.generation import AutoFront

__all__ = ["AutoFront"]
