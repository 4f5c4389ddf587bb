"""How each equation becomes statements, a family in a file. An equation with no rule is a request.

A rule takes the `Lowering`, the node and its inputs, and names as keywords the parameters that it
reads. It returns the outputs, of which none is empty unless it has several.
"""

from jcde.backend.native.rules import control, elementwise, indexing, reductions, shapes
from jcde.backend.native.rules.table import rule_for

__all__ = ["control", "elementwise", "indexing", "reductions", "rule_for", "shapes"]
