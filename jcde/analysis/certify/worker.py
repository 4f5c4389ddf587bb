"""The program that runs SCIP. It is a script that imports nothing of jcde, so it starts quickly.

It reads one pickled task from standard input, and writes pickled reports to standard output.
It ends as soon as its standard input is closed.
"""

import math
import os
import pickle
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

import pyscipopt
from pyscipopt import SCIP_EVENTTYPE, SCIP_STAGE
from pyscipopt.scip import buildGenExprObj

_REPORT_EVERY = 0.1  # seconds
_HUGE = 1e15  # SCIP stops near its own infinity, and may take that for the optimum
_SETTINGS = {
    # SCIP would keep the argument of a logarithm or a negative power 1e-9 away from 0.
    "expr/log/minzerodistance": 0.0,
    "expr/pow/minzerodistance": 0.0,
    # It would multiply out the square of a sum, whose terms may then cancel beyond its precision.
    "expr/pow/expandmaxexponent": 1,
    # With coefficients as small as float32's rounding, these cliques exclude feasible points.
    "constraints/linear/extractcliques": False,
}


def build(task: dict[str, Any]) -> tuple[Any, dict[int, Any]]:
    """SCIP's model of a `Formulation`, with its start on offer, and its variables."""
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams(_SETTINGS)
    variables: dict[int, Any] = {}
    expressions: list[Any] = []

    def general(weights: dict[int, float], offset: float) -> Any:
        # Not PySCIPOpt's polynomials, which multiply every product out.
        return sum((w * expressions[k] for k, w in weights.items()), buildGenExprObj(offset))

    def linear(weights: dict[int, float]) -> Any:
        return pyscipopt.quicksum(w * variables[k] for k, w in weights.items())

    for k, (operation, *details) in enumerate(task["expressions"]):
        if operation == "variable":
            lower, upper, is_integer = details
            kind = "C" if not is_integer else "B" if (lower, upper) == (0, 1) else "I"
            variables[k] = model.addVar(lb=_side(lower), ub=_side(upper), vtype=kind)
            expressions.append(buildGenExprObj(variables[k]))
            continue
        first, *others = (general(*argument) for argument in details[1:])
        if operation == "power" and details[0] % 1 and not details[1][0]:
            # A negative constant would have a complex root. Another row excludes that case.
            first = general({}, abs(details[1][1]))
        if operation == "product":
            expressions.append(first * others[0])
        elif operation == "power":
            expressions.append(first ** details[0])
        else:
            expressions.append(
                (abs if operation == "abs" else getattr(pyscipopt, operation))(first)
            )

    start = [(variables[k], value) for k, value in task["start"].items()]
    for weights, lower, upper, switch in task["rows"]:
        lower, upper = _side(lower), _side(upper)
        if switch is not None:
            for sign, side in ((1, upper), (-1, lower)):
                if side is not None:
                    row = sign * linear(weights) <= sign * side
                    slack = model.getSlackVarIndicator(
                        model.addConsIndicator(row, variables[switch])
                    )
                    total = sum(w * task["start"].get(k, 0) for k, w in weights.items())
                    start.append((slack, max(sign * (total - side), 0.0)))
        elif lower is not None or upper is not None:
            total = linear(weights) if weights.keys() <= variables.keys() else general(weights, 0.0)
            model.addCons(pyscipopt.ExprCons(total, lower, upper))
    if any(switch is not None for *_, switch in task["rows"]):
        # With indicator constraints, these cut off the optima of some generated test models.
        model.setParam("misc/allowstrongdualreds", False)
    weights, offset = task["objective"]
    model.setObjective(linear(weights) + offset)
    if task["start"]:
        solution = model.createSol()
        for variable, value in start:
            model.setSolVal(solution, variable, value)
        model.addSol(solution)
    return model, variables


def _side(limit: float) -> float | None:
    return limit if abs(limit) < 1e20 else None


class Reporter(pyscipopt.Eventhdlr):
    """Sends each better point, and the bound from time to time.

    At its time limit SCIP may discard the node that it is working on, and then overstates its
    bound. So `timely_bound` is the last one from before that.
    """

    def __init__(self, variables: dict[int, Any], send: Callable[[dict], None]) -> None:
        self.variables, self.send, self.last = variables, send, -math.inf
        self.timely_bound = -math.inf

    def eventinit(self) -> None:
        self.model.catchEvent(SCIP_EVENTTYPE.BESTSOLFOUND, self)
        self.model.catchEvent(SCIP_EVENTTYPE.DUALBOUNDIMPROVED, self)

    def eventexec(self, event: Any) -> None:
        if event.getType() == SCIP_EVENTTYPE.BESTSOLFOUND:
            self.send(self.best())
        elif self.model.getStage() == SCIP_STAGE.SOLVING and not self.is_late():
            self.timely_bound = self.bound()["bound"]
            if time.monotonic() > self.last + _REPORT_EVERY:
                self.last = time.monotonic()
                self.send(self.bound())

    def is_late(self) -> bool:
        return self.model.getSolvingTime() >= self.model.getParam("limits/time")

    def bound(self) -> dict[str, Any]:
        bound = self.model.getDualbound()
        bound = math.copysign(math.inf, bound) if self.model.isInfinity(abs(bound)) else bound
        bound = -math.inf if bound < -_HUGE else bound
        return {"bound": bound, "seconds": self.model.getSolvingTime()}

    def best(self) -> dict[str, Any]:
        if not self.model.getNSols():
            return {}
        best = self.model.getBestSol()
        solution = {k: self.model.getSolVal(best, v) for k, v in self.variables.items()}
        return {"solution": solution, "fun": self.model.getSolObjVal(best)}


def optimise(task: dict[str, Any], send: Callable[[dict], None]) -> Any:
    """Returns SCIP's model, after a last report with its status."""
    began = time.monotonic()
    model, variables = build(task)
    reporter = Reporter(variables, send)
    model.includeEventhdlr(reporter, "reporter", "")
    model.setParams(task["parameters"])
    model.setParam("limits/time", min(max(task["seconds"] - (time.monotonic() - began), 0), 1e20))
    model.optimizeNogil()
    report = reporter.bound() | reporter.best() | {"status": model.getStatus()}
    # When SCIP gives up without a reason, it reports its incumbent's f as the bound.
    if report["status"] in ("unbounded", "inforunbd", "unknown"):
        report["bound"] = -math.inf
    elif report["status"] == "timelimit" or reporter.is_late():
        report |= {"status": "timelimit", "bound": reporter.timely_bound}
    send(report)
    return model


def main() -> None:
    # SCIP's LP solver prints even when SCIP is quiet.
    reports = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)

    def send(report: dict[str, Any]) -> None:
        pickle.dump(report, reports)
        reports.flush()

    def end_with_parent() -> None:
        os.read(0, 1)
        os._exit(0)

    task = pickle.load(sys.stdin.buffer)
    threading.Thread(target=end_with_parent, daemon=True).start()
    send({"status": "running"})
    _model = optimise(task, send)  # kept, as freeing a large tree takes seconds
    os._exit(0)


if __name__ == "__main__":
    main()
