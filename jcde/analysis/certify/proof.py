"""`certify`, and the runs of SCIP behind one proof."""

import dataclasses
import math
import time
from typing import Any

import numpy as np

from jcde.analysis.certify.certificate import Certificate
from jcde.analysis.certify.definitions import Relaxation
from jcde.analysis.certify.formulation import Formulation
from jcde.analysis.certify.incumbent import TOLERANCE, Incumbent
from jcde.analysis.certify.polish import polish
from jcde.analysis.certify.progress import Display, gap_display
from jcde.analysis.certify.scip import FINEST_TOLERANCE, Report, require_scip, run_scip
from jcde.analysis.certify.translation import translate
from jcde.analysis.certify.verdict import judge
from jcde.interfaces.solve import solve
from jcde.ledger import Status
from jcde.modelling.checks import check_number
from jcde.modelling.problem import Problem
from jcde.result import Result

_SEARCH_SHARE = 1 / 3  # of `max_seconds`, at most, for the first solve
_POLE_SHARE, _POLE_NODES = 0.2, 1000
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
    on Ctrl-C, the bound so far is returned.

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
        return judge(incumbent, Report("userinterrupt" if is_interrupted else "starting"), gap)
    with gap_display(progress) as display:
        report = _Runs(incumbent, relaxation, gap, max_seconds, display).prove()
    return judge(incumbent, report, gap)


@dataclasses.dataclass
class _Runs:
    """`total` has the best bound of the runs so far, their seconds, and why they ended."""

    incumbent: Incumbent
    relaxation: Relaxation
    gap: float
    max_seconds: float
    display: Display
    total: Report = dataclasses.field(default_factory=Report)

    def prove(self) -> Report:
        try:
            self._rule_out_poles()
            self._bound({})
            if self.total.is_finished and self.incumbent.gap(self.total.bound) > self.gap:
                # SCIP's point may owe its f to the tolerance.
                self._bound({"numerics/feastol": FINEST_TOLERANCE})
            if self.total.is_finished or self.total.status == "infeasible":
                self._audit()
        except KeyboardInterrupt:
            self.total.status = "userinterrupt"
        return self.total

    @property
    def _start(self) -> np.ndarray:
        return self.incumbent.flat.with_logs(self.incumbent.point)

    @property
    def _scale(self) -> float:
        """SCIP's tolerances are absolute, so a small or a huge objective is brought nearer to 1."""
        size = self.incumbent.size(self.incumbent.fun)
        return min(size, max(1.0, size / _LARGEST_OBJECTIVE))

    def _run(self, task: dict, parameters: dict, most: float = math.inf, **more: Any) -> Report:
        seconds = max(min(self.max_seconds - self.total.seconds, most), 0)
        report = run_scip(task, parameters, seconds, **more)
        self.total.seconds += report.seconds
        return report

    def _rule_out_poles(self) -> None:
        """Stand-ins at poles slow SCIP down, so they go if no feasible point can need them."""
        translation, at_a_pole = self.incumbent.translation, self.relaxation.at_a_pole()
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
        # SCIP's own points are a little infeasible, so half of the gap is kept for polishing them.
        gaps = {
            "limits/gap": self.gap / 2,
            "limits/absgap": self.gap / 2 * incumbent.size(0) / scale,
        }

        def show(report: Report) -> None:
            fun = min(incumbent.fun, report.fun * scale)
            bound = max(total.bound, report.bound * scale)
            self.display(incumbent.sign * fun, incumbent.sign * bound, incumbent.gap(bound, fun))

        report = self._run(formulation.task(), parameters | gaps, show=show)
        # A first f that was far off has a scale that hides the differences near the optimum.
        is_too_coarse = incumbent.size(report.fun * scale) < _RESCALING * scale
        total.bound = max(total.bound, (report.bound - TOLERANCE * is_too_coarse) * scale)
        total.status, total.error = report.status, report.error
        self._adopt(formulation, report, scale)
        if report.is_finished and self._scale < _RESCALING * scale:
            self._bound(parameters)

    def _adopt(self, formulation: Formulation, report: Report, scale: float) -> None:
        flat, fun = self.incumbent.flat, report.fun * scale
        if report.solution is not None and self.incumbent.gap(fun) > min(self.gap / 2, TOLERANCE):
            point = flat.without_logs(formulation.point(report.solution, self._start))
            polish(self.incumbent, flat.inside(point), fun, self.gap / 2)
        report.raise_if_interrupted()

    def _audit(self) -> None:
        """With an incumbent, a wrong cut looks like a proof. So SCIP also begins without it.

        A claim of infeasibility had none, and is tried again without presolving.
        """
        incumbent, scale = self.incumbent, self._scale
        formulation = Formulation(self.relaxation, self._start, scale)
        parameters = {"limits/totalnodes": _AUDIT_NODES, "limits/gap": self.gap / 2}
        if self.total.status == "infeasible":
            parameters["presolving/maxrounds"] = 0
        report = self._run(formulation.task() | {"start": {}}, parameters, _AUDIT_SECONDS)
        if report.bound * scale > incumbent.fun + incumbent.tolerance:
            self.total.bound = report.bound * scale
        if report.fun * scale < self.total.bound - incumbent.tolerance:
            self._adopt(formulation, report, scale)
        report.raise_if_interrupted()
