"""The fixed arrays of a sparse problem. A compiled search depends only on their shapes."""

from typing import Any, NamedTuple


class Limits(NamedTuple):
    """The entries of any pattern, and the multiplications of one factorisation."""

    entries: int
    work: float


class TooDense(Exception):
    """A pattern or a factor has more entries than were allowed. The argument says which."""


class Entries(NamedTuple):
    """Those of a matrix. `sources` are their places in the flat `products.compressed`."""

    rows: Any
    columns: Any
    sources: Any


class Seeds(NamedTuple):
    """Masks, one a colour, whose products with a matrix give all of its entries.

    Attributes:
        forward: Of variables, for the Jacobian.
        reverse: Of values, for the Jacobian's rows that are too full for that.
        second: Of variables, for the Hessian.
    """

    forward: Any
    reverse: Any
    second: Any


class Elimination(NamedTuple):
    """The pattern of L below its diagonal, where L D Lᵀ is a symmetric matrix in another order.

    Attributes:
        order: The matrix's rows as they are eliminated, and `rank` the inverse of that.
        starts: Where each column of L begins among its entries, which have these `rows`. At
            the end there is a spare entry for each lane.
        row_starts: Likewise for L by rows, with each entry's `row_places` and `row_columns`.
        slots: The place in L of each entry that the matrix has off its diagonal.
        lanes: 0, 1, 2 and so on, up to a power of two that holds the longest column.
    """

    order: Any
    rank: Any
    starts: Any
    rows: Any
    row_starts: Any
    row_places: Any
    row_columns: Any
    slots: Any
    lanes: Any


class Sparsity(NamedTuple):
    """The KKT matrix has a row for each variable, and then one for each constraint.

    Attributes:
        gradient: The sources of f's gradient, and `diagonal` those of the Hessian's diagonal.
        jacobian: Of the constraints.
        hessian: Of the Lagrangian, below its diagonal.
        elimination: Of the KKT matrix, with the Hessian's entries before the Jacobian's.
    """

    seeds: Seeds
    gradient: Any
    diagonal: Any
    jacobian: Entries
    hessian: Entries
    elimination: Elimination


class Derivatives(NamedTuple):
    """The numbers for the first four patterns of a `Sparsity`."""

    gradient: Any
    diagonal: Any
    jacobian: Any
    hessian: Any
