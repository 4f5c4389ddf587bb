"""Constrained problems of CUTEst, as `sif2jax` states them, from their given starts."""

import functools
import importlib
import importlib.util
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

import jcde
from jcde.experiments.speed.timing import Effort
from jcde.experiments.speed.workloads.local_peers import LocalPeers
from jcde.experiments.speed.workloads.measures import Line, cpu_time

_GENERAL, _QUADRATIC = "_constrained_minimisation", "_quadratic_problems"
_LARGE = (_QUADRATIC, "table7", "TABLE7"), (_GENERAL, "aljazzaf", "ALJAZZAF")
_MOST_VARIABLES = 50
_STRIDE, _QUICK_STRIDE = 4, 24  # every problem compiles, so only a sample is solved
_SOLVED = 1e-4  # the relative distance from the least f that any solver found
_MOST_SECONDS = 30


class _Case(NamedTuple):
    problem: jcde.Problem
    peers: LocalPeers
    x0: np.ndarray


def _folder(family: str) -> Path:
    """Makes the family's modules importable one by one: `import sif2jax` builds every problem."""
    for name in ("sif2jax", "sif2jax.cutest", f"sif2jax.cutest.{family}"):
        if name not in sys.modules:
            spec = importlib.util.find_spec(name)
            assert spec is not None
            sys.modules[name] = importlib.util.module_from_spec(spec)
    return Path(sys.modules[name].__path__[0])


def _load(family: str, module: str, name: str) -> Any:
    _folder(family)
    return getattr(importlib.import_module(f"sif2jax.cutest.{family}.{module}"), name)()


def _small_problems(stride: int) -> Iterator[Any]:
    """The small ones among every `stride`-th problem that the package lists."""
    listing = (_folder(_GENERAL) / "__init__.py").read_text(encoding="utf-8")
    for module, name in re.findall(r"^from \.(\w+) import (\w+) as", listing, re.M)[::stride]:
        source = _load(_GENERAL, module, name)
        if source.y0.size <= _MOST_VARIABLES:
            yield source


def _case(source: Any) -> _Case:
    def model(x: Array, _: None = None) -> tuple[Array, Array | None, Array | None]:
        h, g = (None if part is None else ravel_pytree(part)[0] for part in source.constraint(x))
        return jnp.asarray(source.objective(x, source.args), float), None if g is None else -g, h

    x0 = np.asarray(source.y0, float)
    lower, upper = (np.full(x0.shape, b, float) for b in source.bounds or (-np.inf, np.inf))
    problem = jcde.Problem.from_model(model, lower, upper)
    return _Case(problem, LocalPeers(model, lower, upper), np.clip(x0, lower, upper))


def _fun(case: _Case, **options: Any) -> float:
    result = jcde.solve(case.problem, x0=case.x0, max_seconds=_MOST_SECONDS, **options)
    return float(result.fun) if result.success else np.inf


def _are_solved(funs: np.ndarray) -> np.ndarray:
    """The solvers are on the last axis."""
    least = funs.min(-1, keepdims=True)
    return (funs < np.inf) & (funs <= least + _SOLVED * np.maximum(1, np.abs(least)))


def _contest(case: _Case, repeats: int) -> list[tuple[float, float]]:
    """The seconds and the f of Auto, SLSQP and Ipopt."""
    ipopt = case.peers.ipopt(case.x0)
    solvers = (
        lambda: _fun(case),
        lambda: case.peers.slsqp(case.x0).fun,
        lambda: ipopt(case.x0).fun,
    )
    return [cpu_time(solver, repeats) for solver in map(_warmed, solvers)]


def _warmed(solver: Any) -> Any:
    solver()
    return solver


def measure_small(effort: Effort) -> list[Line]:
    stride = _QUICK_STRIDE if effort.quick else _STRIDE
    sources = list(_small_problems(stride))
    outcomes = [_contest(_case(source), effort.repeats) for source in sources]
    seconds, funs = np.moveaxis(np.array(outcomes), -1, 0)
    solved, (_, slsqp, ipopt) = _are_solved(funs).sum(0), np.median(seconds[:, :1] / seconds, 0)
    missed = [sources[i].name for i in np.flatnonzero(~_are_solved(funs)[:, 0])]
    return [
        Line(
            f"{len(funs)} problems of CUTEst with up to {_MOST_VARIABLES} variables, by Auto",
            f"solves {solved[0]}, a median of {slsqp:.1f}× SLSQP's time and {ipopt:.1f}× Ipopt's"
            + f"; misses {', '.join(missed)}" * bool(missed),
            f"SLSQP solves {solved[1]}, and Ipopt {solved[2]}",
        )
    ]


def _large(source: Any) -> Line:
    case = _case(source)
    ipopt = functools.partial(case.peers.ipopt(case.x0), case.x0)
    theirs, answer = cpu_time(_warmed(ipopt))
    ours, fun = cpu_time(_warmed(functools.partial(_fun, case, algorithm=jcde.InteriorPoint())))
    return Line(
        f"CUTEst's {source.name} of {case.problem.dim:,} variables",
        f"f = {fun:.8g}, {1e3 * ours:.0f} ms without `jit` ({ours / theirs:.2f}×)",
        f"Ipopt: {answer.fun:.8g}, {1e3 * theirs:.0f} ms",
    )


def measure_large(effort: Effort) -> list[Line]:
    return [_large(_load(*place)) for place in _LARGE[: 1 if effort.quick else None]]
