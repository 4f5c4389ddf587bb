"""Small problems with known answers. One check joins several uses, since compiling is slow."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jcde
from jcde.algorithms.protocol import Algorithm
from jcde.algorithms.with_local_solves import WithLocalSolves

PRECISIONS = "float32", "float64"
_EVALUATIONS = 60_000  # of a paper's algorithm, whose ε level may take 40,000 to reach 0
_CALLS = 5000  # of a black box
_LINKS = 60


class WrongAnswer(Exception):
    pass


class Check(NamedTuple):
    name: str
    precision: str
    uses: str
    function: Callable[..., None]
    arguments: tuple

    def run(self) -> None:
        with jax.enable_x64(self.precision == "float64"):
            self.function(*self.arguments)


def _expect(what: str, found: Any, expected: Any, within: float = 0) -> None:
    if not np.all(np.abs(np.asarray(found, float) - expected) <= within):
        raise WrongAnswer(f"{what} is {np.asarray(found).tolist()}, but should be {expected}")


def _limits(algorithm: Algorithm, start: list[float], budget: int = _EVALUATIONS) -> dict[str, Any]:
    """Auto and the local solvers stop by themselves, and those leave integers at their start."""
    if not isinstance(algorithm, WithLocalSolves):
        return {"max_evals": budget}
    return {"x0": start} if getattr(algorithm, "is_local", False) else {}


def plain_solves(algorithm: Algorithm) -> None:
    """One run and several, which have drivers of their own outside a transformation."""
    disc = jcde.Problem(lambda x: x.sum(), [-2, -2], 2, inequalities=lambda x: x @ x - 1)
    for runs in (None, 3):
        result = jcde.solve(disc, 0, algorithm, runs=runs, **_limits(algorithm, [0, 0]))
        _expect("success", result.success, True)
        _expect("f", result.fun, -(2**0.5), 1e-4)


def transformed_fits(algorithm: Algorithm) -> None:
    """The nearest point to (p, p, 2.6) with x₀ + x₁ <= 1 and an integer x₂.

    Its products are those that TF32 would round. Without `jit`, the algorithms share the program
    of the derivatives.
    """
    rotation = np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]])
    rows = np.array([[0.7, 0.7, 0], [0.1, -0.1, 0]])

    def least(p: Any) -> tuple[Any, jcde.Result]:
        fit = jcde.Problem.least_squares(
            lambda x, p: rotation @ (x - jnp.array([p, p, 2.6])),
            [-2, -2, 1],
            [2, 2, 4],
            integer=[False, False, True],
            inequalities=lambda x, p: rows @ x - 0.7,
            args=p,
        )
        results = jcde.solve(fit, 0, algorithm, runs=2, **_limits(algorithm, [0, 0, 3]))
        return results.fun.mean(), results

    slopes, results = jax.vmap(jax.grad(least, has_aux=True))(jnp.array([0.25, 1, 1.5]))
    x = np.asarray(results.x)
    _expect("the bytes of a number", x.itemsize, jnp.zeros(()).dtype.itemsize)
    _expect("success", results.success, True)
    _expect("the violation", np.maximum(x @ rows.T - 0.7, 0), 0, 1e-6)
    _expect("the integer", x[..., 2], 3)
    _expect("f", results.fun, [[0.16], [0.66], [2.16]], 1e-4)
    _expect("df/dp", slopes, [0, 2, 4], 1e-2)


def sparse_chain(algorithm: Algorithm) -> None:
    """A chain that rises by p has the least sum of squared steps if they are all equal."""

    def least(p: Any) -> tuple[Any, jcde.Result]:
        chain = jcde.Problem.from_model(
            lambda y, p: (_LINKS * (jnp.diff(y) ** 2).sum(), None, [y[0], y[-1] - p]),
            *(np.full(_LINKS + 1, -3), 3),
            args=p,
        )
        result = jcde.solve(chain, 0, algorithm, x0=np.zeros(_LINKS + 1))
        return result.fun + result.x[_LINKS // 2], result

    slopes, results = jax.vmap(jax.grad(least, has_aux=True))(jnp.array([0.5, 2]))
    _expect("success", results.success, True)
    _expect("f", results.fun, np.array([0.25, 4]), 1e-3)
    _expect("the derivative", slopes, np.array([1.5, 4.5]), 1e-2)


def black_box(algorithm: Algorithm) -> None:
    calls = []

    def model(x: np.ndarray) -> tuple[float, float, None]:
        calls.append(x)
        return float(np.sum((x - 0.25) ** 2)), float(x @ x - 1), None

    problem = jcde.Problem.from_model(model, [-2, -2], 2, black_box=True)
    result = jcde.solve(problem, 0, algorithm, **_limits(algorithm, [0, 0], _CALLS))
    _expect("success", result.success, True)
    _expect("f", result.fun, 0, 1e-4)
    _expect("nfev", result.nfev, len(calls))


def front() -> None:
    """With x from 0 to 2, √f₀ + √f₁ = 2."""
    problem = jcde.Problem(lambda x: (x**2, (x - 2) ** 2), -5, 5)
    found = jcde.pareto_front(problem, max_evals=2000)
    _expect("√f₀ + √f₁", np.sqrt(found.fun).sum(1), 2, 1e-2)
    _expect("each least objective", found.fun.min(0), 0, 1e-2)


def _uses(algorithm: Algorithm) -> dict[str, Callable[[Algorithm], None]]:
    uses: dict[str, Any] = {
        "runs, vmap, grad, a fit, integers": transformed_fits,
        "a black box": black_box,
    }
    if isinstance(algorithm, jcde.InteriorPoint):  # it hands a small fit to SQP
        uses = {"vmap, grad, a sparse model": sparse_chain}
    if type(algorithm) is jcde.GDE or getattr(algorithm, "is_local", False):
        uses["no transformation"] = plain_solves
    return uses


def all_checks() -> list[Check]:
    """The slowest come first, so that no process is left alone with one at the end."""
    kinds = (kind for name in jcde.__all__ if isinstance(kind := getattr(jcde, name), type))
    algorithms = [kind() for kind in kinds if issubclass(kind, Algorithm)]
    algorithms.sort(key=lambda algorithm: not isinstance(algorithm, WithLocalSolves))
    fronts = [Check("pareto_front", precision, "a front", front, ()) for precision in PRECISIONS]
    return fronts + [
        Check(type(algorithm).__name__, precision, uses, function, (algorithm,))
        for algorithm in algorithms
        for uses, function in _uses(algorithm).items()
        for precision in PRECISIONS
    ]
