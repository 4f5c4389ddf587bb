"""Ipopt and SLSQP on a jcde problem, with exact derivatives that JAX has compiled."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import Bounds, minimize

FEASIBLE = 1e-6  # the violation that a peer's answer may have
_ITERATIONS = 1000


class Answer(NamedTuple):
    """`fun` is infinite if the last point is infeasible."""

    fun: float
    jacobians: int


def _remembering(function: Callable) -> Callable:
    """The solvers ask for f and the constraints apart, but one call gives both."""
    compiled = jax.jit(function)
    last: list[Any] = [None, None, None]

    def call(x: np.ndarray, data: Any) -> np.ndarray:
        if last[0] != x.tobytes() or last[1] is not data:
            last[:] = x.tobytes(), data, np.asarray(compiled(x, data))
        return last[2]

    return call


class LocalPeers:
    """`model(x, data)` gives (f, g, h) of a flat x. `data` is an example of the later data."""

    def __init__(self, model: Callable, lower: Any, upper: Any, data: Any = None) -> None:
        self.lower, self.upper = (np.array(bound, float).ravel() for bound in (lower, upper))

        def parts(x: Array, data: Any) -> list[Array]:
            return [jnp.zeros(0) if part is None else jnp.ravel(part) for part in model(x, data)]

        def values(x: Array, data: Any) -> Array:
            return jnp.concatenate(parts(x, data))

        _, g, h = jax.eval_shape(parts, self.lower, data)
        self.g, self.h = slice(1, 1 + g.size), slice(1 + g.size, None)
        self.floors = np.concatenate([np.full(g.size, -np.inf), np.zeros(h.size)])
        is_wide = 2 * (1 + g.size + h.size) < self.lower.size
        self.values = _remembering(values)
        self.jacobian = _remembering((jax.jacrev if is_wide else jax.jacfwd)(values))
        self.hessian = jax.jit(jax.hessian(lambda x, data, weights: weights @ values(x, data)))

    def _answer(self, x: np.ndarray, data: Any, jacobians: int) -> Answer:
        values = self.values(x, data)
        violation = np.concatenate([values[self.g], np.abs(values[self.h])]).max(initial=0)
        is_feasible = violation <= FEASIBLE and np.isfinite(values[0])
        return Answer(float(values[0]) if is_feasible else np.inf, jacobians)

    def slsqp(self, x0: Any, data: Any = None) -> Answer:
        def constraint(kind: str, rows: slice) -> dict[str, Any]:
            return {
                "type": kind,
                "fun": lambda x: -self.values(x, data)[rows],
                "jac": lambda x: -self.jacobian(x, data)[rows],
            }

        result = minimize(
            lambda x: self.values(x, data)[0],
            np.ravel(x0),
            jac=lambda x: self.jacobian(x, data)[0].copy(),
            method="SLSQP",
            bounds=Bounds(self.lower, self.upper),
            constraints=[constraint("ineq", self.g), constraint("eq", self.h)],
            options={"maxiter": _ITERATIONS, "ftol": 1e-8},
        )
        return self._answer(result.x, data, result.njev)

    def ipopt(self, near: Any, data: Any = None) -> Callable[..., Answer]:
        """A solver of `(x0, data)`. Its sparsity is that of a random point `near` this one."""
        import ipyopt

        rng, count = np.random.default_rng(0), len(self.floors)
        generic = np.clip(np.ravel(near), self.lower + 0.1, self.upper - 0.1)
        generic = generic + rng.uniform(-0.05, 0.05, generic.shape)
        first = np.nonzero(self.jacobian(generic, data)[1:])
        second = np.nonzero(np.tril(self.hessian(generic, data, rng.uniform(1, 2, 1 + count))))
        now = {"data": data, "jacobians": 0}

        def gradient(x: np.ndarray, out: np.ndarray) -> None:
            now["jacobians"] += 1
            out[:] = self.jacobian(x, now["data"])[0]

        def constraints(x: np.ndarray, out: np.ndarray) -> None:
            out[:] = self.values(x, now["data"])[1:]

        def jacobian(x: np.ndarray, out: np.ndarray) -> None:
            out[:] = self.jacobian(x, now["data"])[1:][first]

        def hessian(x: np.ndarray, multipliers: np.ndarray, of_f: float, out: np.ndarray) -> None:
            out[:] = np.asarray(self.hessian(x, now["data"], np.append(of_f, multipliers)))[second]

        make: Any = ipyopt.Problem
        solver = make(
            *(len(generic), self.lower, self.upper, count, self.floors, np.zeros(count)),
            *(first, second, lambda x: float(self.values(x, now["data"])[0])),
            *(gradient, constraints, jacobian, hessian),
            ipopt_options={
                "print_level": 0,
                "sb": "yes",
                "max_iter": _ITERATIONS,
                "constr_viol_tol": FEASIBLE / 10,  # which also caps how far it relaxes the bounds
                "honor_original_bounds": "no",
            },
        )

        def solve(x0: Any, data: Any = None) -> Answer:
            now.update(data=data, jacobians=0)
            x = solver.solve(np.array(x0, float).ravel())[0]
            return self._answer(x, data, now["jacobians"])

        return solve
