"""What a result gets from outside the search: its aux, and all that a black box's calls add."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import numpy as np

from jcde.backend.scope import for_the_caller
from jcde.backend.tracing import is_traced
from jcde.blackbox.known import CallHistory
from jcde.blackbox.noise_watch import disagreement, errors_for_evidence
from jcde.blackbox.table import Call, columns
from jcde.modelling.coding import Coding
from jcde.modelling.problem import Problem
from jcde.result import Result, user_point
from jcde.run.search import Search
from jcde.status import Reason, Status

_ERRORS = 3  # standard errors from 0: a noisy equality's tolerance, if the user has stated none
_RAN_ITS_COURSE = Status.CONVERGED, Status.BUDGET_SPENT, Status.INFEASIBLE, Status.NOT_FINITE


def completed(result: Result, problem: Problem, search: Search) -> Result:
    if search.box is None:
        result = _unmagnified(result, search)
        return _with_traced_aux(result, problem) if problem.has_aux else result
    if is_traced(result):
        return result
    return _Completion(problem, search).of(result)


def call_history(problem: Problem, search: Search) -> CallHistory | None:
    return _Completion(problem, search).history()


def _unmagnified(result: Result, search: Search) -> Result:
    back, optima = search.stated_fun, result.optima
    if getattr(search.model, "magnification", None) is None:
        return result
    return dataclasses.replace(
        result,
        fun=back(result.fun),
        multipliers=back(result.multipliers),
        history=result.history._replace(fun=back(result.history.fun)),
        optima=optima and optima._replace(fun=back(optima.fun)),
    )


def _as_a_lucky_draw(result: Result, gaps: np.ndarray) -> Result:
    """For noise that was not declared, of which the constraints have shown these gaps."""
    held = np.concatenate(
        [result.inequalities, np.abs(result.equalities) - result.equality_tol], -1
    )
    doubts = errors_for_evidence(2) * gaps
    is_unsure = np.asarray(result.feasible) & ((gaps > 0) & (held + doubts > 0)).any(-1)
    has_converged = np.asarray(result.status) == Status.CONVERGED
    status = np.where(has_converged, np.int32(Status.STALLED), result.status)
    reason = np.where(has_converged, np.int32(Reason.NONE), result.reason)
    fields = {
        "feasible": result.feasible & ~is_unsure,
        "success": result.success & ~is_unsure,
        "status": np.where(
            is_unsure & np.isin(result.status, _RAN_ITS_COURSE), np.int32(Status.INFEASIBLE), status
        ),
        "reason": np.where(is_unsure, np.int32(Reason.TOO_NOISY), reason),
    }
    terms = dataclasses.replace(result.terms, met_noise=True)
    return dataclasses.replace(result, terms=terms, **jax.device_put(fields))


def _with_traced_aux(result: Result, problem: Problem) -> Result:
    model: Any = problem.functions

    def aux(x: Any) -> Any:
        return model.split(model.function.value(x, *problem.args))[1]

    return dataclasses.replace(
        result, aux=(jax.vmap(aux) if np.ndim(result.fun) else aux)(result.x)
    )


class _Completion:
    def __init__(self, problem: Problem, search: Search) -> None:
        assert search.box is not None
        self._problem, self._box, self._model = problem, search.box, search.model
        self._workers = search.workers
        self._coding = search.model.coding or Coding({}, (), problem.layout, False)

    def of(self, result: Result) -> Result:
        problem, made = self._problem, self._box.table.charged
        if problem.noisy or problem.keep_feasible or problem.has_aux:
            if np.ndim(result.fun):
                runs = [
                    self._of_run(jax.tree.map(lambda leaf, i=i: np.asarray(leaf)[i], result), i)
                    for i in range(len(result.fun))
                ]
                has_aux = all(run.aux is not None for run in runs)
                runs = runs if has_aux else [dataclasses.replace(run, aux=None) for run in runs]
                result = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
            else:
                result = self._of_run(result, 0)
        if made and not problem.noisy and (gaps := disagreement(*self._table(made))).any():
            result = _as_a_lucky_draw(result, gaps[1:])
        terms = dataclasses.replace(result.terms, missing_calls=self._box.table.forgotten)
        return for_the_caller(dataclasses.replace(result, terms=terms)).with_calls(self.history())

    def history(self) -> CallHistory | None:
        if not (made := self._box.table.charged):  # a checkpoint of the first format has none
            return None
        x, values = self._table(made)
        fun, g, h = self._split(values)
        points = self._coding.decode(self._model.layout.unflatten(x))
        return CallHistory(
            points, self._coding.signed(fun), g if g.size else None, h if h.size else None
        )

    def _split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        g, h = np.split(values[..., 1:], [self._model.n_inequalities], axis=-1)
        return values[..., 0], g, h

    def _table(self, calls: list[Call]) -> tuple[np.ndarray, np.ndarray]:
        """The points and their values, with NaN for an objective that was never called."""
        whole = [call for call in calls if not call.objective_alone]
        later = {call.key: call.values[0] for call in calls if call.objective_alone}
        x, values = columns(whole)
        values[:, 0] = [c.values[0] if c.has_fun else later.get(c.key, np.nan) for c in whole]
        values[self._is_barred(values), 0] = np.nan
        return x, values

    def _is_barred(self, values: np.ndarray) -> np.ndarray:
        return (self._split(values)[1] > 0).any(-1) & self._problem.keep_feasible

    def _excess(self, values: np.ndarray, tolerance: Any, doubt: Any = 0) -> np.ndarray:
        _, g, h = self._split(values)
        misses = np.concatenate([g, np.abs(h) - np.asarray(tolerance)], axis=-1)
        return np.maximum(misses + doubt, 0).sum(-1)

    def _of_run(self, result: Result, run: int) -> Result:
        calls = self._box.table.of_run(run)
        if self._problem.keep_feasible and calls:
            result = self._without_barred(result, *self._table(calls))
        if self._problem.noisy:
            result = self._with_means(result, calls)
        if self._problem.has_aux:
            flat = (
                self._model.layout.flatten(result.x)
                if result.coordinates is None
                else result.coordinates
            )
            finding = self._box.aux_at(np.asarray(flat))
            aux = self._workers.finish(finding) if math.isfinite(result.fun) else None
            result = dataclasses.replace(result, aux=aux)
        return result

    def _without_barred(self, result: Result, x: np.ndarray, values: np.ndarray) -> Result:
        """The search counts a barred point as a call of f, with the worst value."""
        is_barred, stats, history = self._is_barred(values), dict(result.stats), result.history
        stats["objective_calls"] -= is_barred.sum(dtype=np.int32)
        stats["objective_calls_at_best"] -= is_barred[: stats["nfev_at_best"]].sum(dtype=np.int32)
        funs = np.where((np.asarray(history.inequalities) > 0).any(-1), np.nan, history.fun)
        result = dataclasses.replace(
            result, stats=stats, history=history._replace(fun=jax.device_put(funs))
        )
        if not (np.asarray(result.inequalities) > 0).any():
            return result
        violations = self._excess(values, result.equality_tol)
        least = np.nan_to_num(violations, nan=np.inf).argmin()
        return self._at(result, x[least], values[least], violations[least])

    def _with_means(self, result: Result, calls: list[Call]) -> Result:
        """Each batch of a noisy search begins with fresh calls at its centre."""
        estimates, spent = [], 0
        for batch, group in itertools.groupby(calls, lambda call: call.batch):
            x, values = self._table(list(group))
            spent += len(x)
            means, errors, counts = _means(values[(x == x[0]).all(1)])
            if (
                batch
                and not np.isnan(errors[1:]).any()
                and (errors[0] >= 0 or self._is_barred(means))
            ):
                estimates.append((spent, x[0], means, errors, counts))
        unknown = jax.device_put(np.full((), np.nan, self._model.dtype))
        result = dataclasses.replace(result, stats=result.stats | {"fun_error": unknown})
        if not estimates:
            return result
        ends, centres, means, errors, counts = map(np.array, zip(*estimates, strict=True))
        # A constraint holds only if its mean shows that. No mean can show that h is 0, though.
        doubts, first = (errors_for_evidence(counts) * errors)[:, 1:], self._model.n_inequalities
        tolerances = np.broadcast_to(result.equality_tol, doubts[:, first:].shape)
        if not self._problem.states_tolerance:
            tolerances, doubts[:, first:] = tolerances + _ERRORS * errors[:, 1 + first :], 0
        violations = self._excess(means, tolerances, doubts)
        is_unsure = violations[-1] > 0 and self._excess(means, tolerances, -doubts)[-1] == 0
        reason = np.int32(Reason.TOO_NOISY) if is_unsure else result.reason
        result = dataclasses.replace(
            result, **jax.device_put({"equality_tol": tolerances[-1], "reason": reason})
        )
        past = np.maximum(np.searchsorted(ends, result.history.nfev, "right") - 1, 0)
        fun, g, h = self._split(means[past])
        fun, g, h, missed = jax.device_put((self._coding.signed(fun), g, h, violations[past]))
        history = result.history._replace(
            x=user_point(self._coding, centres[past]),  # type: ignore[arg-type]
            fun=fun,
            violation=missed,
            inequalities=g,
            equalities=h,
        )
        stats = result.stats | {"fun_error": errors[-1, 0], "nfev_at_best": result.nfev}
        stats["objective_calls_at_best"] = stats["objective_calls"]
        result = dataclasses.replace(result, history=history, stats=stats)
        return self._at(result, centres[-1], means[-1], violations[-1])

    def _at(self, result: Result, x: np.ndarray, values: np.ndarray, violation: Any) -> Result:
        """The result with another point as its answer."""
        fun, g, h = self._split(values)
        success, status = (violation == 0) & np.isfinite(fun), int(result.status)
        if status in _RAN_ITS_COURSE:
            status = Status.BUDGET_SPENT if success else Status.INFEASIBLE
        fields = {"fun": self._coding.signed(fun), "inequalities": g, "equalities": h}
        fields |= {"violation": violation, "feasible": violation == 0, "success": success}
        fields |= {"status": np.int32(status), "coordinates": x if self._coding.moves_x else None}
        point = user_point(self._coding, x)  # type: ignore[arg-type]
        result = dataclasses.replace(result, x=point, **jax.device_put(fields))
        return dataclasses.replace(result, stats=jax.device_put(result.stats))


def _means(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each column's calls that did not fail, their standard errors, and their numbers."""
    counts = (~np.isnan(values)).sum(0).astype(values.dtype)
    with np.errstate(all="ignore"):
        # From the least value, so that the mean of an output without noise is exact.
        least = np.fmin.reduce(values)
        offsets = np.where(values == least, 0, values - least)
        mean = np.nansum(offsets, 0) / counts
        errors = np.sqrt(np.nansum((offsets - mean) ** 2, 0) / (counts - 1) / counts)
    return least + mean, np.where(counts > 1, errors, np.nan), counts
