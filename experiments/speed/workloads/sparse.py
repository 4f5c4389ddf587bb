"""Trajectories and a plate of up to 10,000 variables, beside Ipopt with CasADi's derivatives."""

import functools
import resource
import sys
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jcde
from jcde.experiments.speed.timing import Effort, in_new_process
from jcde.experiments.speed.workloads.measures import Line, cpu_time
from jcde.experiments.speed.workloads.sparse_models import SparseModel, cart_pole, plate, quadrotor

_BATCH, _QUICK_BATCH = 256, 8


class _Answer(NamedTuple):
    """`slope` is the derivative of f by the goal."""

    fun: float
    iterations: int
    slope: float


def _ipopt(model: SparseModel, **options: Any) -> Callable[[float], _Answer]:
    import casadi

    x, goal = casadi.SX.sym("x", len(model.x0)), casadi.SX.sym("goal")
    math = types.SimpleNamespace(sin=casadi.sin, cos=casadi.cos, sum=casadi.sum1)
    f, g, h = model.values(x, goal, math)
    rows = casadi.vertcat(*g, *h)
    floors = np.where(np.arange(rows.numel()) < sum(part.numel() for part in g), -np.inf, 0)
    settings: Any = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", **options}}
    solver = casadi.nlpsol("peer", "ipopt", {"x": x, "p": goal, "f": f, "g": rows}, settings)

    def solve(goal: float) -> _Answer:
        found = solver(x0=model.x0, p=goal, lbx=model.lower, ubx=model.upper, lbg=floors, ubg=0)
        report = solver.stats()
        fun = float(found["f"]) if report["success"] else np.inf
        return _Answer(fun, report["iter_count"], -float(found["lam_p"]))

    return solve


def _solved(model: SparseModel, goal: Any, algorithm: Any = None) -> jcde.Result:
    return jcde.solve(model.problem(goal), 0, algorithm or jcde.InteriorPoint(), x0=model.x0)


def _summary(model: SparseModel, goal: Any) -> tuple[Any, Any, Any]:
    result = _solved(model, goal)
    return result.fun, result.nit, result.status == jcde.Status.CONVERGED


def _compiled_time(work: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    work()
    return cpu_time(work, repeats)


def _beside_ipopt(model: SparseModel, repeats: int) -> Line:
    theirs, answer = _compiled_time(functools.partial(_ipopt(model), model.goal), repeats)
    solve = functools.partial(_summary, model)
    plain, _ = _compiled_time(functools.partial(solve, model.goal), repeats)
    ours, (fun, nit, converged) = _compiled_time(
        functools.partial(jax.jit(solve), model.goal), repeats
    )
    return Line(
        model.title,
        f"f = {fun:.8g}{'' if converged else ', not converged,'} in {nit} iterations; "
        f"{1e3 * ours:.1f} ms under `jit` ({ours / theirs:.2f}×), {1e3 * plain:.0f} ms without",
        f"Ipopt: {answer.fun:.8g} in {answer.iterations}; {1e3 * theirs:.1f} ms",
    )


def _peak_bytes(knots: int) -> int:
    """Those of a process that does nothing else. macOS counts bytes, and Linux kibibytes."""
    _solved(cart_pole(knots), 1.0)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def measure_solves(effort: Effort) -> list[Line]:
    if effort.quick:
        return [_beside_ipopt(cart_pole(40), 1)]
    peak = in_new_process(_peak_bytes, 2000)
    memory = Line(
        f"the memory of a process for {cart_pole(2000).title}", f"{peak / 1e9:.1f} GB", ""
    )
    models = *map(cart_pole, (40, 200, 2000)), plate(50), quadrotor(100)
    return [*(_beside_ipopt(model, effort.repeats) for model in models), memory]


def measure_batch(effort: Effort) -> list[Line]:
    model = cart_pole(40)
    goals = np.linspace(0.5, 1.5, _QUICK_BATCH if effort.quick else _BATCH)
    ipopt, exact = _ipopt(model), _ipopt(model, tol=1e-12)
    theirs, _ = cpu_time(lambda: list(map(ipopt, goals)), effort.repeats)
    funs, _, slopes = np.array(list(map(exact, goals))).T

    def least(goal: Any) -> Any:
        return _solved(model, goal).fun

    lines = []
    for name, function, expected in ("f", least, funs), ("`grad` of f", jax.grad(least), slopes):
        ours, found = _compiled_time(
            functools.partial(jcde.batched(function), goals), effort.repeats
        )
        error = np.max(np.abs(found / expected - 1))
        line = Line(
            f"{len(goals)} goals for {model.title}, by `batched`: {name}",
            f"{ours:.2f} s ({ours / theirs:.2f}×), with a relative error of up to {error:.0e}",
            f"a loop over Ipopt: {theirs:.2f} s",
        )
        lines.append(line)
    return lines


def measure_other_algorithms(effort: Effort) -> list[Line]:
    cases = [(cart_pole(200), jcde.Auto()), (cart_pole(40), jcde.SQP())]
    lines = []
    for model, algorithm in cases[: 1 if effort.quick else None]:
        solve = functools.partial(_solved, model, model.goal, algorithm)
        seconds, result = _compiled_time(solve, 1)
        line = Line(
            f"{model.title}, by `{type(algorithm).__name__}`",
            f"f = {result.fun:.8g}, {jcde.Status(int(result.status)).name} after "
            f"{result.stats['local_solves']} solve(s); {seconds:.2f} s",
            f"Ipopt: {_ipopt(model)(model.goal).fun:.8g}",
        )
        lines.append(line)
    return lines
