"""The answer of a solve."""

import collections
import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.tracing import PyTree, array_module, is_traced, static_field
from jcde.ledger import Ledger
from jcde.model.model import Model, Signature
from jcde.modelling.bounds import USE_X64
from jcde.modelling.coding import Coding
from jcde.modelling.columns import variable_columns
from jcde.modelling.layout import Layout
from jcde.modelling.options import pick
from jcde.modelling.outputs import stated_slack
from jcde.points import Points, rows
from jcde.printing import summary
from jcde.status import Reason, Status, explanation, final_status

_MET_NOISE = (
    " The functions gave different values at one point, so this result is a lucky draw, and may "
    "not be feasible. Pass noisy=True to the Problem."
)
_COLUMNS = "fun", "success", "status", "violation", "nfev"


class History(NamedTuple):
    """The best point after each of 65 evaluation counts, `nfev`.

    The counts are fixed shares of the budget, with 1 %, 10 %, 50 % and 100 % among them. Entries
    beyond the end of the run repeat its result.
    """

    nfev: Array
    fun: Array
    violation: Array
    x: PyTree
    inequalities: Array
    equalities: Array


class Optima(NamedTuple):
    """Distinct feasible local optima, best first. Every field has a leading axis.

    Attributes:
        x: The points.
        fun: Their objectives.
        hits: How many local solves ended at each.
        mask: Whether a row holds an optimum. The rows that do not come last.
    """

    x: PyTree
    fun: Array
    hits: Array
    mask: Array


@dataclasses.dataclass(frozen=True)
class Terms:
    """What a result must know of how its problem was stated.

    Attributes:
        names: For each Choice, its leaf of x and the names of its options, if they have any.
        is_local: Whether the algorithm sought only local optima.
        met_noise: Whether a black box that was not declared noisy gave two values at one point.
        missing_calls: How many of a black box's calls `Result.calls` lacks.
        has_runs: Whether the last batch axis holds the runs of one problem. Only the wording
            depends on it, so a row of several runs has the pytree structure of one run.
    """

    layout: Layout | None = None
    maximize: bool = False
    names: tuple[tuple[int, tuple[Any, ...]], ...] = ()
    is_local: bool = False
    met_noise: bool = False
    missing_calls: int = 0
    has_runs: bool = dataclasses.field(default=False, compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """The best point evaluated: feasible before infeasible, then best f, or least violation.

    With `runs=R`, or under `vmap`, every field has a leading axis. Then `len(result)` is its
    length, `result[i]` is one result, and a slice or a mask picks several.

    Attributes:
        x: The point, shaped like the variables, with the option of each Choice.
        fun: Its objective.
        inequalities: g(x), flat.
        equalities: h(x), flat.
        equality_tol: The tolerance of each equality: as stated, or from its size at `x`.
        violation: The sum of max(0, g) and of max(0, |h| − `equality_tol`).
        feasible: Whether the violation is 0.
        success: Whether `x` is feasible, with a finite objective, and the status is not
            `UNBOUNDED`. It does not say that `x` is optimal.
        status: A `Status` code.
        reason: A `Reason` code: the rule or the obstacle that ended the search.
        nfev: The evaluations charged to the budget.
        njev: The Jacobians taken.
        nit: The iterations: generations of evolution, and steps of a local solve.
        nfev_fd: What `nfev` would be had every derivative been taken by finite differences.
        multipliers: The inequalities' λ >= 0, then the equalities' μ, such that ∇f + λ·∇g + μ·∇h
            is 0 along the variables that are off their bounds. NaN where they are not known.
            With `maximize`, −f stands for f.
        history: See `History`.
        stats: Counters: `objective_calls`, `repairs`, `nfev_at_best`, `objective_calls_at_best`,
            a black box's `failures` and `repeats`, and the algorithm's own.
        optimality: The scaled error in the KKT conditions at `x`: near 0 at a local optimum, and
            NaN where it is not known.
        optima: With `optima=k`, see `Optima`; otherwise None.
        first_error: The error and the point of a black box's first failed call.
        coordinates: With log=True or a Choice, the flat point as it was searched; otherwise None.
        aux: With `has_aux`, the model's extra output at `x`; otherwise None.
        calls: A black box's calls, as the (x, f, g, h) that `known` takes; otherwise None. Their
            number varies, so they are no part of the pytree. They are those of all the runs.
    """

    x: PyTree
    fun: Array
    inequalities: Array
    equalities: Array
    equality_tol: Array
    violation: Array
    feasible: Array
    success: Array
    status: Array
    nfev: Array
    njev: Array
    nit: Array
    nfev_fd: Array
    multipliers: Array
    history: History
    stats: dict[str, Array]
    signature: Signature = static_field()
    coordinates: Array | None = None
    terms: Terms = dataclasses.field(default=Terms(), metadata={"static": True})
    first_error: str | None = dataclasses.field(default=None, metadata={"static": True})
    reason: Any = 0
    optimality: Any = np.nan
    optima: Optima | None = None
    aux: PyTree = None
    calls: ClassVar[Any] = None

    @classmethod
    def of(
        cls, ledger: Ledger, multipliers: Array, optimality: Any, optima: Any = None
    ) -> "Result":
        """A run's result in the search's terms, for `in_user_terms`: flat, minimised, unnamed."""
        model, record, best = ledger.model, ledger.record, ledger.best
        violation = _violation(model, best)
        finite = best.violation < np.inf
        written = jnp.where(record.history.has_fun, jnp.arange(len(ledger.task.marks)), 0)
        past = rows(record.history, lax.cummax(written))
        return cls(
            x=jnp.where(model.valid, model.rounded(best.x), np.nan),
            fun=best.fun,
            inequalities=stated_slack(best.g),
            equalities=best.h,
            equality_tol=model.allowed_miss,
            violation=violation,
            feasible=violation == 0,
            success=(best.violation == 0) & (record.status != np.int32(Status.UNBOUNDED)),
            status=final_status(record.status, record.reason, finite, violation == 0),
            reason=record.reason,
            nfev=record.nfev,
            njev=record.njev,
            nit=record.generation,
            nfev_fd=record.nfev + record.waived,
            multipliers=jnp.where(best.violation == 0, multipliers, np.nan),
            history=History(
                nfev=ledger.task.marks,
                fun=past.fun,
                violation=_violation(model, past),
                x=model.rounded(past.x),
                inequalities=stated_slack(past.g),
                equalities=past.h,
            ),
            stats=record.stats,
            signature=None,  # type: ignore[arg-type]
            terms=None,  # type: ignore[arg-type]
            optimality=jnp.where(best.violation == 0, optimality, np.nan).astype(model.dtype),
            optima=_best_optima(ledger, optima) if ledger.task.optima else None,
        )

    def best(self) -> "Result":
        """The best of several runs. With several batch axes, the runs are the last of them."""
        if np.ndim(self.fun) == 0:
            return self
        if np.ndim(self.fun) > 1:
            return jax.vmap(Result.best)(self)
        xp = array_module((self.fun, self.violation))
        fun, violation = xp.asarray(self.fun), xp.asarray(self.violation)
        keys = -fun if self.terms.maximize else fun, xp.where(xp.isfinite(fun), violation, np.inf)
        return self[xp.lexsort(keys)[0]]

    def __len__(self) -> int:
        return self._batch_shape()[0]

    def __bool__(self) -> bool:
        return True  # or Python would ask for the length, which one result lacks

    def __iter__(self) -> Iterator["Result"]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> "Result":
        shape, has_runs = self._batch_shape(), self.terms.has_runs
        if is_traced(index):
            picked = rows(self, index)
        else:
            # NumPy refuses an index that is out of range, where JAX would clamp it.
            places = tuple(axis[index] for axis in _places(shape))
            picked = jax.tree.map(lambda leaf: _taken(leaf, places), self)
            has_runs &= all(np.ndim(axis) and (axis == axis[..., :1]).all() for axis in places[:-1])
        terms = dataclasses.replace(self.terms, has_runs=has_runs and np.ndim(picked.fun) > 0)
        return dataclasses.replace(picked, terms=terms).with_calls(self.calls)

    def _batch_shape(self) -> tuple[int, ...]:
        if not np.ndim(self.fun):
            raise TypeError(
                "this is the result of one solve, and only that of `runs` or of a batch has a "
                "length and rows. Read its fields by name, as in result.x"
            )
        return np.shape(self.fun)

    def table(self) -> dict[str, np.ndarray]:
        """A row for each result, as the columns that `pandas.DataFrame` takes.

        They are `fun`, `success`, the name of the `status`, `violation`, `nfev`, each variable and
        each constraint. Of several batch axes, the last varies fastest.
        """
        if is_traced(self):
            raise TypeError("`table` cannot be made inside jit or vmap: return the result first")
        axes, count = np.ndim(self.fun), np.size(self.fun)

        def as_rows(leaf: Any) -> np.ndarray:
            return np.array(leaf).reshape(count, *np.shape(leaf)[axes:])

        columns = {name: as_rows(getattr(self, name)) for name in _COLUMNS}
        columns["status"] = np.array([Status(code).name for code in columns["status"]], str)
        layout, choices = self.terms.layout, dict(self.terms.names)
        assert layout is not None
        # A black box's option may be any object, so one of those is no tree to look into.
        nodes = [
            np.fromiter([node], object, 1)
            if leaf in choices and not axes and not isinstance(node, Array)
            else jax.tree.map(as_rows, node)
            for leaf, node in enumerate(layout.structure.flatten_up_to(self.x))
        ]
        x, coordinates = layout.structure.unflatten(nodes), jax.tree.map(as_rows, self.coordinates)
        columns |= variable_columns(layout, x, choices, coordinates)
        values = np.hstack([as_rows(self.inequalities), as_rows(self.equalities)])
        return columns | dict(
            zip(_constraint_names(self.signature, columns), values.T, strict=True)
        )

    @property
    def named_multipliers(self) -> dict[str, Array]:
        """`multipliers` by the constraints' names. An array has a name for each entry: "g[0]"."""
        xp = array_module(self.multipliers)
        values = xp.moveaxis(xp.asarray(self.multipliers), -1, 0)
        return dict(zip(_constraint_names(self.signature), values, strict=True))

    def with_calls(self, calls: Any) -> "Result":
        result = dataclasses.replace(self)
        object.__setattr__(result, "calls", calls)
        return result

    @property
    def named_x(self) -> PyTree:
        """`x`, with the name in place of each option that has one."""
        layout = self.terms.layout
        if layout is None or not self.terms.names:
            return self.x
        if is_traced(self.coordinates):
            raise TypeError("`named_x` holds names, which jit and vmap cannot return: use `x`")
        nodes = layout.structure.flatten_up_to(self.x)
        indices = jax.tree.leaves(layout.unflatten(np.asarray(self.coordinates)))
        for leaf, names in self.terms.names:
            nodes[leaf] = pick(names, indices[leaf]) if names else nodes[leaf]
        return layout.structure.unflatten(nodes)

    @property
    def message(self) -> str:
        """What happened, and what to try. For a batch, each outcome with its count."""
        if is_traced(self.status):
            raise TypeError("`message` is text, which jit and vmap cannot return: use `status`")
        warning = _MET_NOISE * self.terms.met_noise
        if missing := self.terms.missing_calls:
            warning += f" `calls` lacks {missing:,} calls, which were too many to keep."
        codes = np.broadcast_arrays(np.ravel(self.status), np.ravel(self.reason))
        counts = collections.Counter(map(self._explain, *codes))
        if np.ndim(self.status) == 0:
            return next(iter(counts)) + warning
        total = f"{np.size(self.status):,} {'runs' if self.terms.has_runs else 'problems'}"
        return " ".join(f"{n:,} of {total}: {text}" for text, n in counts.most_common()) + warning

    def _explain(self, status: int, reason: int) -> str:
        message = explanation(Status(status), Reason(reason), self.terms.is_local)
        if status == Status.INFEASIBLE and self.fun.dtype == np.float32:
            message += f" If float32 is too coarse for the constraints, {USE_X64}."
        return message

    def __repr__(self) -> str:
        # A black box's options may be any objects.
        numbers = dataclasses.replace(self, x=None if self.terms.names else self.x, aux=None)
        if not all(isinstance(leaf, Array | np.ndarray) for leaf in jax.tree.leaves(numbers)):
            return f"Result(fun={self.fun!r}, ...)"
        if is_traced(self):
            return f"Result(x={self.x!r}, fun={self.fun!r}, ...)"
        return summary(self)


def _places(shape: tuple[int, ...]) -> list[np.ndarray]:
    return [np.broadcast_to(axis, shape) for axis in np.indices(shape, sparse=True)]


def _taken(leaf: Any, places: tuple) -> Any:
    """Known numbers go through NumPy, so that this compiles nothing."""
    if isinstance(leaf, Array) and not is_traced(leaf) and isinstance(leaf.dtype, np.dtype):
        return jax.device_put(np.asarray(leaf)[places])
    return leaf[places]


def _constraint_names(signature: Signature, taken: Iterable[str] = ()) -> list[str]:
    """A name that has another use too is written as g['name'] or h['name']."""
    kinds = {"g": signature.inequalities, "h": signature.equalities}
    uses = collections.Counter([*taken, *kinds["g"], *kinds["h"]])
    return [
        name if uses[name] == 1 else f"{kind}[{name!r}]" for kind in kinds for name in kinds[kind]
    ]


def _best_optima(ledger: Ledger, table: Any) -> Optima:
    x, fun, hits = rows(table, jnp.argsort(table.fun)[: ledger.task.optima])
    mask = hits > 0
    x = jnp.where(mask[:, None], ledger.model.rounded(x), ledger.model.rounded(ledger.best.x)[None])
    return Optima(x, jnp.where(mask, fun, np.nan), hits, mask)


def in_user_terms(result: Result, model: Model, is_local: bool = False) -> Result:
    """What `Result.of` gave, with any leading axes, as the model's problem was stated.

    Known values go through NumPy, so that this compiles nothing.
    """
    coding, history = model.coding or Coding({}, (), model.layout, False), result.history
    maximize = coding.maximizes_first
    x, past = (user_point(coding, flat) for flat in (result.x, history.x))
    fun, funs = (_negated(f) if maximize else f for f in (result.fun, history.fun))
    if (optima := result.optima) is not None:
        values = _negated(optima.fun) if maximize else optima.fun
        optima = optima._replace(x=user_point(coding, optima.x), fun=values)
    if coding.logs:
        result = _unbounded_if_overflowing(result, coding)
    names = tuple((choice.leaf, choice.names) for choice in coding.options)
    result = dataclasses.replace(
        result,
        x=None,
        fun=fun,
        history=history._replace(x=None, fun=funs),
        signature=model.signature,
        coordinates=result.x if coding.moves_x else None,
        terms=Terms(model.layout, maximize, names, is_local, has_runs=np.ndim(fun) > 0),
        optima=optima and optima._replace(x=None),
    )
    result = result if is_traced(result) else jax.device_put(result)
    history = result.history._replace(x=past)
    optima = result.optima and optima and result.optima._replace(x=optima.x)
    return dataclasses.replace(result, x=x, history=history, optima=optima)


def _unbounded_if_overflowing(result: Result, coding: Coding) -> Result:
    """An unbounded log variable stops at the largest float, where the search sees a plateau."""
    xp = array_module((result.x, coding))
    leaves = jax.tree.leaves(coding.layout.unflatten(xp.asarray(result.x)))
    status, success = xp.asarray(result.status), xp.asarray(result.success)
    last_log = float(np.log(np.finfo(result.x.dtype).max)) - 1
    beyond = xp.zeros_like(success)
    for leaf, span in coding.logs.items():
        free = xp.broadcast_to(span.upper == np.inf, leaves[leaf].shape)
        beyond |= (free & (leaves[leaf] > last_log)).reshape(*success.shape, -1).any(-1)
    beyond &= success & (status == np.int32(Status.CONVERGED))
    changed = xp.where(beyond, np.int32(Status.UNBOUNDED), status), success & ~beyond
    status, success = changed if xp is jnp else jax.device_put(changed)
    return dataclasses.replace(result, status=status, success=success)


def user_point(coding: Coding, flat: Array) -> PyTree:
    """The search's flat points as the user's tree. All but a black box's options are JAX arrays."""
    layout = coding.layout
    if is_traced((flat, coding)):
        return coding.decode(layout.unflatten(flat))
    nodes = layout.structure.flatten_up_to(coding.decode(layout.unflatten(np.asarray(flat))))
    objects = {choice.leaf for choice in coding.options if choice.table is None}
    arrays = jax.device_put({leaf: node for leaf, node in enumerate(nodes) if leaf not in objects})
    return layout.structure.unflatten(arrays.get(leaf, node) for leaf, node in enumerate(nodes))


def _negated(fun: Array) -> Array:
    return 0 - fun if is_traced(fun) else jax.device_put(0 - np.asarray(fun))


def _violation(model: Model, points: Points) -> Array:
    """The violation of the constraints alone, whatever the objective is."""
    funs = jnp.zeros((*points.fun.shape, 1), model.dtype)
    alone = model.points(points.x, funs, points.g, points.h, points.has_fun).violation
    known = jnp.where(points.has_fun, alone, np.inf)
    return jnp.where(points.violation < np.inf, points.violation, known)
