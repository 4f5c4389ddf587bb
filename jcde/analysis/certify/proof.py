"""`certify`, and the runs of SCIP behind one proof."""

import dataclasses
import math
import time
from typing import Any

import numpy as np

from jcde.analysis.certify.certificate import Certificate
from jcde.analysis.certify.definitions import Relaxation
from jcde.analysis.certify.formulation import Formulation, TooManyDecades
from jcde.analysis.certify.incumbent import TOLERANCE, Incumbent
from jcde.analysis.certify.polish import aim_at_zero, polish, solve_from
from jcde.analysis.certify.progress import Display, gap_display
from jcde.analysis.certify.scip import FINEST_TOLERANCE, Report, require_scip, run_scip
from jcde.analysis.certify.singularities import Singularity
from jcde.analysis.certify.translation import translate
from jcde.analysis.certify.verdict import judge
from jcde.interfaces.solve import solve
from jcde.modelling.checks import check_number
from jcde.modelling.problem import Problem
from jcde.result import Result
from jcde.status import Status

_SEARCH_SHARE = 1 / 3  # of `max_seconds`, at most, for the first solve
_POLE_SHARE, _POLE_NODES = 0.2, 1000
_TOLERANCE_GAP = 0.01  # up to which a gap that SCIP leaves is put down to its tolerance
_SINGULAR_SHARE = 0.2  # of `max_seconds`, kept for the runs near singularities
_HUGE = 1e15  # a variable that has got so far was on its way to SCIP's infinity
_AUDIT_SECONDS, _AUDIT_NODES = 1.0, 20
_LARGEST_OBJECTIVE = 1e3  # that SCIP gets unscaled
_RESCALING = 0.01  # when the objective's scale falls by this factor, SCIP runs again


def certify(
    problem: Problem,
    result: Result | None = None,
    *,
    gap: float = 1e-4,
    max_seconds: float = 60,
    progress: bool = False,
) -> Certificate:
    """Prove that a result is the global optimum, or find a better one, or bound how far off it is.

    The model's trace is translated for the global solver SCIP, which the extra `certify` installs.
    The proof rests on floating-point tolerances, not on exact arithmetic. At the time limit, and
    on Ctrl-C, the bound so far is returned. Unless the problem states an `equality_tol`, the bound
    is for h = 0, and a result that gains by missing an equality is replaced.

    Args:
        problem: A problem that JAX traces, with one objective.
        result: Its answer from `solve`; of several runs the best is taken. Without it the problem
            is solved first, in at most a third of the time.
        gap: The relative distance from the answer to the bound that counts as a proof.
        max_seconds: Stop after about this long, not counting compiling and the last local solve.
        progress: Show the gap closing, on standard error.

    Raises:
        ValueError: The model holds an operation that cannot be translated, or is too large.
        ImportError: PySCIPOpt is not installed.
    """
    if not isinstance(result, Result | None):
        raise TypeError(f"`result` must be a jcde.Result or None, got {result!r}")
    check_number("gap", gap, 0)
    if max_seconds != math.inf:
        check_number("max_seconds", max_seconds, 0)
    require_scip()
    translation = translate(problem)
    is_interrupted = False
    if result is None:
        began, share = time.monotonic(), _SEARCH_SHARE * max_seconds
        result = solve(problem, max_seconds=share, progress=progress)
        max_seconds -= min(time.monotonic() - began, share)
        is_interrupted = bool(result.status == Status.INTERRUPTED)
    while np.ndim(result.fun):
        result = result.best()
    relaxation = Relaxation(translation)
    incumbent = Incumbent(translation, relaxation, result)
    if is_interrupted or incumbent.fault is not None:
        report = Report("userinterrupt" if is_interrupted else "starting")
        return judge(incumbent, report, gap, translation)
    with gap_display(progress) as display:
        runs = _Runs(incumbent, relaxation, gap, max_seconds, display)
        report = runs.prove()
    return judge(incumbent, report, gap, runs.relaxation.translation)


@dataclasses.dataclass
class _Runs:
    """`total` has the best bound of the runs so far, their seconds, and why they ended.

    That bound does not yet hold near the singularities in `unchecked`.
    """

    incumbent: Incumbent
    relaxation: Relaxation
    gap: float
    max_seconds: float
    display: Display
    total: Report = dataclasses.field(default_factory=Report)
    unchecked: list[Singularity] = dataclasses.field(default_factory=list)

    def prove(self) -> Report:
        incumbent, total, by_intervals = self.incumbent, self.total, self.relaxation.objective.lower
        try:
            aim_at_zero(incumbent)
            self._challenge()  # the better the answer, the better the scaling suits the optimum
            self._attempt()
            is_beaten = total.bound > incumbent.least_seen + incumbent.tolerance
            misses = is_beaten and np.any(incumbent.result.equalities)
            if incumbent.translation.aims_at_zero and (misses or total.bound == math.inf):
                # A point may be feasible although none near it has h = 0, as with rounded data.
                widened = incumbent.translation.with_band(incumbent.allowed_miss)
                self.relaxation = Relaxation(widened)
                total.bound, self.unchecked = -math.inf, []
                self._attempt()
        except KeyboardInterrupt:
            total.status = "userinterrupt"
        total.bound = by_intervals if self.unchecked else max(total.bound, by_intervals)
        return total

    def _attempt(self) -> None:
        try:
            self._run_all()
        except TooManyDecades as reason:
            self.total.status, self.total.error = "decades", str(reason)
            self.total.bound = -math.inf
        self._challenge()

    def _run_all(self) -> None:
        total = self.total
        self._rule_out_poles()
        self._bound({})
        if total.is_finished or total.status == "infeasible":
            self._audit(presolves=False)
        if total.is_finished:
            self._audit(presolves=True)
        if total.is_finished and self.gap < self.incumbent.gap(total.bound) <= _TOLERANCE_GAP:
            # At its finest tolerance SCIP errs more often, so that may not close a wide gap.
            self._bound({"numerics/feastol": FINEST_TOLERANCE})
        self._bound_singularities()

    @property
    def _start(self) -> np.ndarray:
        return self.incumbent.flat.with_logs(self.incumbent.point)

    @property
    def _scale(self) -> float:
        """SCIP's tolerances are absolute, so a small or a huge objective is brought nearer to 1."""
        size = self.incumbent.size(self.incumbent.fun)
        return min(size, max(1.0, size / _LARGEST_OBJECTIVE))

    @property
    def _gaps(self) -> dict[str, float]:
        """SCIP's own points are a little infeasible, so half of the gap is kept for polishing."""
        absolute = self.gap / 2 * self.incumbent.size(0) / self._scale
        return {"limits/gap": self.gap / 2, "limits/absgap": absolute}

    def _run(self, task: dict, parameters: dict, most: float = math.inf, **more: Any) -> Report:
        seconds = max(min(self.max_seconds - self.total.seconds, most), 0)
        report = run_scip(task, parameters, seconds, **more)
        self.total.seconds += report.seconds
        return report

    def _rule_out_poles(self) -> None:
        """Stand-ins at poles slow SCIP down, so they go if no feasible point can need them."""
        translation, at_a_pole = self.relaxation.translation, self.relaxation.at_a_pole()
        if at_a_pole.is_constant:
            return
        task = Formulation(Relaxation(translation, ~at_a_pole), self._start, 1.0).task()
        task["objective"] = {}, 0.0
        report = self._run(task, {"limits/nodes": _POLE_NODES}, _POLE_SHARE * self.max_seconds)
        report.raise_if_interrupted()
        if report.status == "infeasible":
            self.relaxation = Relaxation(translation, at_a_pole)

    def _bound(self, parameters: dict[str, Any]) -> None:
        incumbent, scale, total = self.incumbent, self._scale, self.total
        formulation = Formulation(self.relaxation, self._start, scale)
        formulation.avoid_singularities()
        share = 1 - _SINGULAR_SHARE * bool(formulation.singularities)
        most = share * self.max_seconds - total.seconds

        def show(report: Report) -> None:
            fun = min(incumbent.fun, report.fun * scale)
            bound = max(total.bound, report.bound * scale)
            self.display(incumbent.sign * fun, incumbent.sign * bound, incumbent.gap(bound, fun))

        report = self._run(formulation.task(), parameters | self._gaps, most, show=show)
        # A first f that was far off has a scale that hides the differences near the optimum.
        is_too_coarse = incumbent.size(report.fun * scale) < _RESCALING * scale
        if (bound := (report.bound - TOLERANCE * is_too_coarse) * scale) > total.bound:
            total.bound, self.unchecked = bound, formulation.singularities
        total.status, total.error = report.status, report.error
        self._adopt(formulation, report, scale)
        if report.is_finished and self._scale < _RESCALING * scale:
            self._bound(parameters)

    def _bound_singularities(self) -> None:
        """Lower the bound so that it also holds where SCIP cannot follow a function."""
        incumbent, total = self.incumbent, self.total
        while self.unchecked and total.bound > -math.inf:
            scale, began = self._scale, time.monotonic()
            formulation = Formulation(self.relaxation, self._start, scale, self.unchecked[-1])
            enough = min(total.bound, incumbent.fun - self.gap / 2 * incumbent.size(incumbent.fun))
            limits = self._gaps | {"limits/dual": float(np.clip(enough / scale, -1e20, 1e20))}
            if formulation.hides_huge_values:
                report = self._run_to_a_modest_optimum(formulation)
            else:
                formulation.cut_off(total.bound / scale)
                report = self._run(formulation.task() | {"start": {}}, limits)
            self.max_seconds -= time.monotonic() - began - report.seconds  # there may be hundreds
            total.bound = min(total.bound, report.bound * scale)
            self.unchecked.pop()
            if report.bound * scale < enough:
                is_cut_short = report.status in ("timelimit", "memlimit", "failed")
                total.status = report.status if is_cut_short else "singular"
                total.error = report.error
                if formulation.has_endless_range:  # SCIP may stop on the way to an infinite gain
                    total.bound = -math.inf
            self._adopt(formulation, report, scale)

    def _run_to_a_modest_optimum(self, formulation: Formulation) -> Report:
        """SCIP sees no gain beyond its infinity, so a bound holds only if f does not lead there."""
        report = self._run(formulation.task() | {"start": {}}, self._gaps)
        largest = max(map(abs, (report.solution or {}).values()), default=0)
        if report.status != "infeasible" and not (report.is_finished and largest < _HUGE):
            report.bound = -math.inf
        return report

    def _challenge(self) -> None:
        if (better := self.incumbent.challenge()) is not None:
            solve_from(self.incumbent, better)

    def _adopt(self, formulation: Formulation, report: Report, scale: float) -> None:
        flat, fun = self.incumbent.flat, report.fun * scale
        if report.solution is not None and self.incumbent.gap(fun) > min(self.gap / 2, TOLERANCE):
            point = flat.without_logs(formulation.point(report.solution, self._start))
            polish(self.incumbent, flat.inside(point), fun, self.gap / 2)
        report.raise_if_interrupted()

    def _audit(self, presolves: bool) -> None:
        """A short run without the incumbent, behind which a wrong cut looks like a proof.

        Without presolving SCIP may find what that has cut off, but its own bound is less sure.
        """
        incumbent, scale, total = self.incumbent, self._scale, self.total
        formulation = Formulation(self.relaxation, self._start, scale)
        if formulation.singularity_at_start() is None:  # the answer must not be left out
            formulation.avoid_singularities()
        limits = {"limits/totalnodes": _AUDIT_NODES, "presolving/maxrounds": -1 if presolves else 0}
        report = self._run(formulation.task() | {"start": {}}, self._gaps | limits, _AUDIT_SECONDS)
        bound, fun = report.bound * scale, report.fun * scale
        if presolves and bound > incumbent.fun + incumbent.tolerance:
            total.status, total.bound, self.unchecked = "refuted", bound, []
        elif fun < total.bound - incumbent.tolerance:
            if fun < total.bound - self.gap * incumbent.size(fun):
                total.status, total.bound = "inconsistent", -math.inf
            self._adopt(formulation, report, scale)
        report.raise_if_interrupted()
