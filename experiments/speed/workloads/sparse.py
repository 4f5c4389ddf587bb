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
from jcde.experiments.speed import startup
from jcde.experiments.speed.timing import Effort, in_new_process, timed
from jcde.experiments.speed.workloads.measures import Line, cpu_time
from jcde.experiments.speed.workloads.sparse_models import SparseModel, cart_pole, plate, quadrotor

_SAME_FUN, _OTHER_OPTIMUM = 1e-6, 0.1  # the shares by which f may exceed Ipopt's
_BATCH, _QUICK_BATCH = 256, 8
_FUN_OF_200, _FUN_OF_1000 = 59.350588, 58.830605  # Ipopt's, for the cart-pole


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


def _beside_ipopt(model: SparseModel, excess: float, repeats: int) -> tuple[Line, float]:
    theirs, answer = _compiled_time(functools.partial(_ipopt(model), model.goal), repeats)
    solve = functools.partial(_summary, model)
    plain, _ = _compiled_time(functools.partial(solve, model.goal), repeats)
    ours, (fun, nit, converged) = _compiled_time(
        functools.partial(jax.jit(solve), model.goal), repeats
    )
    line = Line(
        f"{model.title}, InteriorPoint",
        f"f = {fun:.8g} in {nit} iterations; {1e3 * ours:.1f} ms under jit ({ours / theirs:.2f}×), "
        f"{1e3 * plain:.1f} ms without ({plain / theirs:.2f}×)",
        f"Ipopt: {answer.fun:.8g} in {answer.iterations}, {1e3 * theirs:.1f} ms",
        "converged at Ipopt's f, in 2× the time under jit",
        bool(converged and fun <= (1 + excess) * answer.fun and ours <= 2 * theirs),
    )
    return line, ours


def _peak_bytes(knots: int) -> int:
    """Those of a process that does nothing else. macOS counts bytes, and Linux kibibytes."""
    _solved(cart_pole(knots), 1.0)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def measure_solves(effort: Effort) -> list[Line]:
    if effort.quick:
        return [_beside_ipopt(cart_pole(40), _SAME_FUN, 1)[0]]
    peak = in_new_process(_peak_bytes, 2000)
    cases = [(model, _SAME_FUN) for model in (*map(cart_pole, (40, 200, 2000)), plate(50))]
    cases.append((quadrotor(100), _OTHER_OPTIMUM))
    lines, seconds = zip(*(_beside_ipopt(*case, effort.repeats) for case in cases), strict=True)
    growth = Line(
        "the cart-pole, from 1,000 to 10,000 variables",
        f"{seconds[2] / seconds[1]:.1f}× the time; the process takes {peak / 1e9:.2f} GB",
        "",
        "15× the time, 2 GB",
        seconds[2] <= 15 * seconds[1] and peak <= 2e9,
    )
    return [*lines, growth]


def measure_batch(effort: Effort) -> list[Line]:
    model = cart_pole(40)
    goals = np.linspace(0.5, 1.5, _QUICK_BATCH if effort.quick else _BATCH)
    ipopt, exact = _ipopt(model), _ipopt(model, tol=1e-12)
    theirs, _ = cpu_time(lambda: list(map(ipopt, goals)), effort.repeats)
    funs, _, slopes = np.array(list(map(exact, goals))).T

    def least(goal: Any) -> Any:
        return _solved(model, goal).fun

    lines = []
    for name, function, expected in ("f", least, funs), ("grad of f", jax.grad(least), slopes):
        ours, found = _compiled_time(
            functools.partial(jcde.batched(function), goals), effort.repeats
        )
        error = np.max(np.abs(found / expected - 1))
        line = Line(
            f"{len(goals)} goals for {model.title}, by batched: {name}",
            f"{ours:.2f} s ({ours / theirs:.2f}×), with a relative error of up to {error:.0e}",
            f"a loop over Ipopt: {theirs:.2f} s",
            "0.5× the time, right to 1e-6",
            bool(ours <= theirs / 2 and error <= 1e-6),
        )
        lines.append(line)
    return lines


def measure_other_algorithms(effort: Effort) -> list[Line]:
    cases = [(cart_pole(200), jcde.Auto(), _FUN_OF_1000), (cart_pole(40), jcde.SQP(), _FUN_OF_200)]
    lines = []
    for model, algorithm, fun in cases[: 1 if effort.quick else None]:
        seconds, result = _compiled_time(functools.partial(_solved, model, 1.0, algorithm), 1)
        is_solved = result.status == jcde.Status.CONVERGED and result.fun <= (1 + _SAME_FUN) * fun
        line = Line(
            f"{model.title}, {type(algorithm).__name__}",
            f"f = {result.fun:.8g} after {result.stats['local_solves']} solve(s), {seconds:.2f} s",
            f"Ipopt: {fun}",
            "converged at Ipopt's f or below, in 60 s",
            bool(is_solved and seconds <= 60),
        )
        lines.append(line)
    return lines


def _first_wait() -> float:
    return timed(lambda: _solved(cart_pole(200), 1.0).fun)[0]


def measure_first_call(effort: Effort) -> list[Line]:
    calls = startup.mutax_wait, _first_wait
    turns = [[in_new_process(c, one_core=False) for c in calls] for _ in range(effort.repeats)]
    theirs, ours = np.min(turns, axis=0)
    line = Line(
        f"the first answer for {cart_pole(200).title}, with an empty cache",
        f"{ours:.1f} s ({ours / theirs:.2f}×)",
        f"mutax's first call: {theirs:.1f} s",
        "5×",
        bool(ours <= 5 * theirs),
    )
    return [line]
