"""Fits to simulated data: their times beside SciPy's `least_squares`, and their intervals."""

import functools
import importlib.util
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special
from scipy.optimize import least_squares

import jcde
from jcde import Problem, Real
from jcde.experiments.compare.tables import print_heading, print_row

PROBLEMS = [f"fits/{name}" for name in ("ode", "batch", "rows", "coverage")]
_TRUTH = np.array([2.0, 1.3, 0.5])  # the height, rate and floor of a decay
_LOWER, _UPPER = np.array([0, 0.01, -5]), np.array([10, 10, 5])
_NOISE = 0.05
_STARTS = 20
_RATES = 10
_ROWS = 10**5, 10**6


def measure(names: list[str], *, seed: int, runs: int = 1000) -> None:
    """`runs` is the number of data sets in the batch, and in the count of intervals."""
    print("Times are by the clock, after compiling. `least_squares` has a compiled Jacobian.")
    studies = {"ode": _ode, "batch": _batch, "rows": _rows, "coverage": _coverage}
    for name in names:
        studies[name.partition("/")[2]](runs, seed)


def _timed(function: Callable, *arguments: Any) -> tuple[Any, float]:
    jax.block_until_ready(function(*arguments))
    began = time.perf_counter()
    return jax.device_get(function(*arguments)), time.perf_counter() - began


def _scipy(residuals: Callable, bounds: Any, jobs: list[tuple]) -> tuple[np.ndarray, float]:
    """The sum of squares from each (start, *args), and the seconds for all."""
    values, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
    jax.block_until_ready((values(*jobs[0]), jacobian(*jobs[0])))
    began = time.perf_counter()
    costs = [least_squares(values, x, jacobian, bounds, args=args).cost for x, *args in jobs]
    return 2 * np.array(costs), time.perf_counter() - began


def _decay(x: Any, times: Any, samples: Any) -> Any:
    return x[0] * jnp.exp(-x[1] * times) + x[2] - samples


def _samples(count: int, rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    times = np.linspace(0, 4, rows)
    noise = _NOISE * np.random.default_rng(seed).standard_normal((count, rows))
    return times, np.asarray(_decay(_TRUTH, times, 0)) + noise


def _fit(times: Any, samples: Any, **statement: Any) -> Problem:
    return Problem.least_squares(_decay, _LOWER, _UPPER, args=(times, samples), **statement)


def _chain(rates: Any) -> Any:
    """Every other amount in a chain of first-order reactions, over time."""
    import diffrax

    def change(t: Any, amounts: Any, rates: Any) -> Any:
        return -jnp.diff(rates * amounts, prepend=0)

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(change),
        diffrax.Tsit5(),
        t0=0,
        t1=20,
        dt0=0.01,
        y0=jnp.eye(_RATES)[0],
        args=rates,
        saveat=diffrax.SaveAt(ts=jnp.linspace(0.5, 20, 40)),
        stepsize_controller=diffrax.PIDController(rtol=1e-7, atol=1e-9),
        adjoint=diffrax.ForwardMode(),
    )
    return solution.ys[:, 1::2].ravel()


def _ode(_: int, seed: int) -> None:
    if importlib.util.find_spec("diffrax") is None:
        raise ValueError("The study fits/ode needs diffrax: install it, or name other --problems.")
    random, ends = np.random.default_rng(seed), np.log([0.05, 20])
    clean = _chain(random.uniform(0.3, 3, _RATES))
    samples = clean + 0.002 * random.standard_normal(clean.shape)
    variables = Real(*np.exp(ends), log=True, shape=_RATES)
    problem = Problem.least_squares(lambda rates: _chain(rates) - samples, variables=variables)
    starts = [(start,) for start in random.uniform(ends[0], ends[1], (_STARTS, _RATES))]
    funs, peer_seconds = _scipy(lambda logs: _chain(jnp.exp(logs)) - samples, ends, starts)
    print_heading(f"{_RATES} rates through diffrax", "sum of squares", "seconds")
    for label, algorithm in {"Auto": jcde.Auto(), "Multistart": jcde.Multistart()}.items():
        solve = jax.jit(functools.partial(jcde.solve, problem, algorithm=algorithm))
        result, seconds = _timed(solve, jax.random.key(seed))
        print_row(label, f"{result.fun:.7g}", f"{seconds:.3g}")
    print_row(f"`least_squares`, {_STARTS} starts", f"{funs.min():.7g}", f"{peer_seconds:.3g}")


def _batch(count: int, seed: int) -> None:
    (times, samples), start = _samples(count, 30, seed), np.ones(3)
    funs, peer_seconds = _scipy(_decay, (_LOWER, _UPPER), [(start, times, y) for y in samples])
    print_heading(f"{count:,} fits of 30 rows", "as good as `least_squares`", "seconds")
    for label, algorithm in {"Auto": jcde.Auto(), "SQP": jcde.SQP()}.items():

        def least(y: Any, algorithm: Any = algorithm) -> Any:
            return jcde.solve(_fit(times, y), seed, algorithm, x0=start).fun

        ours, seconds = _timed(jcde.batched(least), samples)
        print_row(f"{label}, batched", np.sum(ours <= funs * (1 + 1e-6)), f"{seconds:.3g}")
    print_row("a loop over `least_squares`", count, f"{peer_seconds:.3g}")


def _rows(_: int, seed: int) -> None:
    print_heading("rows", "`nfev`", "seconds", "working memory, MB", "`least_squares`, s")
    for rows in _ROWS:
        times, (samples,) = _samples(1, rows, seed)
        solve = jax.jit(lambda *data: jcde.solve(_fit(*data), seed, x0=np.ones(3)))
        compiled: Any = solve.lower(times, samples).compile()
        result, seconds = _timed(compiled, times, samples)
        memory = compiled.memory_analysis().temp_size_in_bytes / 1e6
        peer_seconds = _scipy(_decay, (_LOWER, _UPPER), [(np.ones(3), times, samples)])[1]
        cells = f"{rows:,}", f"{result.nfev:,}", f"{seconds:.3g}", f"{memory:.1f}"
        print_row(*cells, f"{peer_seconds:.3g}")


def coverage(constrained: bool, count: int, seed: int) -> np.ndarray:
    """For each parameter of a decay, the share of the 95 % intervals that hold its true value."""
    times, samples = _samples(count, 15, seed)
    known_start = {"equalities": lambda x, *_: x[0] + x[2] - (_TRUTH[0] + _TRUTH[2])}

    def fitted(y: Any) -> tuple[Any, ...]:
        problem = _fit(times, y, **(known_start if constrained else {}))
        result = jcde.solve(problem, seed, x0=np.ones(3), max_evals=200)
        found = jcde.uncertainty(problem, result)
        return result.x, found.standard_errors, found.degrees_of_freedom

    x, errors, freedom = map(np.asarray, jcde.batched(fitted)(samples))
    return np.mean(abs(x - _TRUTH) <= special.stdtrit(freedom, 0.975)[:, None] * errors, axis=0)


def _coverage(count: int, seed: int) -> None:
    print_heading(f"95 % intervals that hold the truth, of {count:,}", "height", "rate", "floor")
    for label, constrained in (("no constraint", False), ("an equality", True)):
        print_row(label, *(f"{100 * share:.1f} %" for share in coverage(constrained, count, seed)))
