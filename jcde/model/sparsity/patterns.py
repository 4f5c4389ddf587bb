"""For each element of an array, the set of inputs that it may depend on."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jcde.model.sparsity.known import Known
from jcde.model.sparsity.structure import TooDense


class Pattern(NamedTuple):
    """The sets are rows of a boolean `table`, so moving elements only moves their `numbers`.

    Row 0 is always the empty set.
    """

    table: sparse.csr_array
    numbers: np.ndarray

    @classmethod
    def of(cls, matrix: Any, shape: Sequence[int]) -> "Pattern":
        """From a row for each element."""
        rows, matrix = matrix.shape[0], matrix.tocsr()
        parts = matrix.data, matrix.indices, np.pad(matrix.indptr, (1, 0))
        table = sparse.csr_array(parts, (rows + 1, matrix.shape[1]))
        return cls(table, np.arange(1, rows + 1, dtype=np.int32).reshape(shape))

    def widened(self, width: int) -> "Pattern":
        table = self.table
        parts = table.data, table.indices, table.indptr
        return self._replace(table=sparse.csr_array(parts, (table.shape[0], width)))

    def spread(self, shape: Sequence[int]) -> "Pattern":
        return self._replace(numbers=np.broadcast_to(self.numbers, shape))


# None stands for an array that is neither known nor dependent on the inputs.
Value = Pattern | Known | None


@dataclasses.dataclass
class Reader:
    """What the rules share as they read one trace.

    Attributes:
        most_entries: Of any one pattern.
        changing: A bit for each operand whose zeros may be an accident of this solve.
        consulted: A bit for each operand whose value the patterns rest on.
    """

    most_entries: int
    changing: int = 0
    consulted: int = 0

    def array(self, value: Value) -> np.ndarray | None:
        if not isinstance(value, Known):
            return None
        self.consulted |= value.operands
        return np.asarray(value.computed())

    def mask(self, value: Value) -> np.ndarray | None:
        """Likewise, but only if it is part of the problem's structure."""
        is_lasting = isinstance(value, Known) and not value.operands & self.changing
        return self.array(value) if is_lasting else None

    def allow(self, entries: Any) -> None:
        if entries > self.most_entries:
            raise TooDense(f"its derivatives may have over {self.most_entries:,} nonzeros")

    def matrix(self, pattern: Pattern) -> sparse.csr_array:
        """A row for each element."""
        numbers = pattern.numbers.ravel()
        self.allow(np.diff(pattern.table.indptr)[numbers].sum(dtype=np.int64))
        return pattern.table[numbers]

    def union(self, shape: Sequence[int], values: Sequence[Value]) -> Pattern | None:
        """Element by element."""
        patterns = [value.spread(shape) for value in values if isinstance(value, Pattern)]
        if len(patterns) < 2:
            return patterns[0] if patterns else None
        first, *others = map(self.matrix, patterns)
        return Pattern.of(sum(others, first), shape)

    def collected(self, shape: Sequence[int], targets: Any, sources: Pattern) -> Pattern:
        """Each element of the sources goes to its flat target, unless that is −1."""
        targets, numbers = np.ravel(targets), sources.numbers.ravel()
        counts = (targets >= 0) & (numbers > 0)
        places = targets[counts].astype(np.int32), numbers[counts]
        size = math.prod(shape), sources.table.shape[0]
        picks = sparse.csr_array((np.ones(len(places[0]), bool), places), size)
        return Pattern.of(self.product(picks, sources.table), shape)

    def product(self, picks: sparse.csr_array, table: sparse.csr_array) -> sparse.csr_array:
        most = picks @ np.diff(table.indptr).astype(np.int64)
        self.allow(np.minimum(most, table.shape[1]).sum())
        return picks @ table

    def mixed(self, pattern: Pattern, axes: Sequence[int]) -> Pattern:
        """The union along these axes, which are left with a length of 1."""
        whole = pattern.numbers.shape
        shape = [1 if axis in axes else size for axis, size in enumerate(whole)]
        targets = np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), whole)
        return self.collected(shape, targets, pattern)

    def dense(self, equation: Any, inputs: Sequence[Value]) -> list[Value]:
        """The rule for what is not understood: every output depends on all of every input."""
        patterns = (value for value in inputs if isinstance(value, Pattern))
        whole = self.union((), [self.collected((), 0 * each.numbers, each) for each in patterns])
        return [whole and whole.spread(variable.aval.shape) for variable in equation.outvars]


def in_one_table(values: Sequence[Value], shapes: Sequence[Any]) -> tuple[Any, list[np.ndarray]]:
    """A table for all the patterns among these values, and the numbers of each value in it."""
    tables = {id(value.table): value.table for value in values if isinstance(value, Pattern)}
    heights = [table.shape[0] for table in tables.values()]
    firsts = dict(zip(tables, np.cumsum([0, *heights]).tolist(), strict=False))
    numbers = [
        np.where(value.numbers > 0, value.numbers + firsts[id(value.table)], 0)
        if isinstance(value, Pattern)
        else np.zeros(shape, np.int32)
        for value, shape in zip(values, shapes, strict=True)
    ]
    first, *others = tables.values()
    return sparse.vstack([first, *others], "csr") if others else first, numbers
