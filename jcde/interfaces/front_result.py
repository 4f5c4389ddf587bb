"""The answer of `pareto_front`."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jcde.backend.tracing import PyTree, is_traced
from jcde.modelling.columns import variable_columns
from jcde.modelling.layout import Layout
from jcde.modelling.options import option_text
from jcde.result import Terms
from jcde.status import Status

_SHOWN_ROWS, _SHOWN_COLUMNS = 11, 12


class _Fields(NamedTuple):
    x: PyTree
    fun: np.ndarray
    inequalities: np.ndarray
    equalities: np.ndarray
    status: Status
    nfev: int


@jax.tree_util.register_pytree_node_class
class ParetoFront(_Fields):
    """Feasible points of which none dominates another, one a row, by rising first objective.

    It is a named tuple of its first six attributes. If no feasible point was found there are no
    rows, and `status` says why. Under `jit` or `vmap` there are always `size` rows: those that
    hold no point come last, with NaN.

    Attributes:
        x: The points, shaped like the variables with a leading axis.
        fun: Their objectives, one a column.
        inequalities: g(x), flat.
        equalities: h(x), flat.
        status: Why the search ended.
        nfev: The evaluations spent.
        nfev_fd: What `nfev` would be had every derivative been taken by finite differences.
    """

    nfev_fd: Any = None
    _coordinates: Any = None  # the flat points as they were searched, which name a Choice's options
    _terms = Terms()
    _names: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, fields: Any, nfev_fd: Any, coordinates: Any, terms: Terms, names: tuple[str, ...]
    ) -> Self:
        front = cls(*fields)
        front.nfev_fd, front._coordinates, front._terms = nfev_fd, coordinates, terms
        front._names = names
        return front

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (*self, self.nfev_fd, self._coordinates), (self._terms, self._names)

    @classmethod
    def tree_unflatten(cls, static: tuple, leaves: Any) -> Self:
        return cls.of(leaves[:-2], leaves[-2], leaves[-1], *static)

    @property
    def objective_names(self) -> tuple[str, ...]:
        """For each column of `fun`, its key in the objective's dict; or else f[0], f[1], ..."""
        return self._names or tuple(f"f[{k}]" for k in range(np.shape(self.fun)[-1]))

    @property
    def mask(self) -> Any:
        """Which rows hold a point. Outside `jit` and `vmap`, all do."""
        first = self.fun[..., 0]
        return first == first

    @property
    def message(self) -> str:
        self._check_single("`message`")
        return Status(int(self.status)).message

    def table(self) -> dict[str, np.ndarray]:
        """A column for each objective and each variable, as `pandas.DataFrame` takes them."""
        self._check_single("`table`")
        variables, mask = self._variables(), np.asarray(self.mask)
        names = [f"f[{name!r}]" if name in variables else name for name in self.objective_names]
        columns = dict(zip(names, np.asarray(self.fun).T, strict=True))
        return {name: column[mask] for name, column in (columns | variables).items()}

    def _check_single(self, what: str) -> None:
        if is_traced(self):
            raise TypeError(f"{what} cannot be made inside jit or vmap: return the front first")
        if np.ndim(self.fun) != 2:
            raise ValueError(
                f"{what} is for one front, got a batch of shape {np.shape(self.fun)[:-2]}: take "
                "one with jax.tree.map(lambda leaf: leaf[i], fronts)"
            )

    def _variables(self) -> dict[str, np.ndarray]:
        layout, choices = self._terms.layout, dict(self._terms.names)
        if layout is None:
            leaves, structure = jax.tree.flatten(self.x)
            layout = Layout(structure, tuple(np.shape(leaf)[1:] for leaf in leaves))
        return variable_columns(layout, self.x, choices, self._coordinates)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.fun, jax.Array | np.ndarray):
            return f"ParetoFront(fun={self.fun!r}, ...)"
        if self.fun.ndim != 2:
            counts = np.array2string(np.sum(np.asarray(self.mask), -1), threshold=_SHOWN_ROWS)
            return f"A batch of fronts, with these numbers of points: {counts}"
        count = int(np.sum(self.mask))
        evaluations = int(self.nfev if self.nfev_fd is None else self.nfev_fd)
        lines = [f"{Status(int(self.status)).name}: {self.message}"]
        lines.append(f"  {count} point(s) from {evaluations:,} evaluations")
        return "\n".join(lines + (_table_lines(self.table(), count) if count else []))


def _table_lines(table: dict[str, np.ndarray], count: int) -> list[str]:
    """Evenly chosen rows, which show the whole trade-off as the first and last few would not."""
    shown = np.unique(np.linspace(0, count - 1, _SHOWN_ROWS).round().astype(int))
    columns = [["row", *map(str, shown)]] + [
        [name, *(f"{v:.6g}" if isinstance(v, np.floating) else option_text(v) for v in c[shown])]
        for name, c in list(table.items())[:_SHOWN_COLUMNS]
    ]
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    lines = ["  " + "  ".join(cells) for cells in zip(*padded, strict=True)]
    if len(shown) < count or len(table) > _SHOWN_COLUMNS:
        lines.append(f"  table() has all {count} rows and {len(table)} columns.")
    return lines
