"""Other libraries' solvers. Each makes one attempt, and is started again if it ends by itself."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jcde.experiments.compare.meter import Meter

_MEMBERS = 50
# SLSQP ends a hair outside its constraints as often as inside, which would count as infeasible.
_SLSQP_MARGIN = 1e-9
_POWELL_MARGIN = 1e-6  # likewise, for methods that end less sharply
_POWELL_RADII = 0.25, 1e-6  # the first and the last trust radius


def _scipy_de(meter: Meter, seed: int) -> None:
    from scipy import optimize

    limits = optimize.NonlinearConstraint(lambda x: meter(x)[1:], -np.inf, 0)
    optimize.differential_evolution(
        lambda x: meter(x)[0],
        optimize.Bounds(meter.lower, meter.upper),
        constraints=[limits] if meter.constraints else (),
        maxiter=meter.budget,
        tol=1e-12,
        polish=False,
        rng=seed,
    )


def _slsqp(meter: Meter, seed: int) -> None:
    from scipy import optimize

    limits = {"type": "ineq", "fun": lambda x: -meter(x)[1:] - _SLSQP_MARGIN}
    optimize.minimize(
        lambda x: meter(x)[0],
        np.random.default_rng(seed).uniform(meter.lower, meter.upper),
        method="SLSQP",
        bounds=optimize.Bounds(meter.lower, meter.upper),
        constraints=[limits] if meter.constraints else (),
        options={"maxiter": 200, "ftol": 1e-10},
    )


def _powell(method: str, meter: Meter, seed: int) -> None:
    """COBYLA or COBYQA, in the unit box, since each has one trust radius for all variables."""
    from scipy import optimize

    def values(unit: np.ndarray) -> np.ndarray:
        return meter(meter.lower + unit * (meter.upper - meter.lower))

    limits = optimize.NonlinearConstraint(lambda unit: values(unit)[1:], -np.inf, -_POWELL_MARGIN)
    radii = ("rhobeg", "tol") if method == "COBYLA" else ("initial_tr_radius", "final_tr_radius")
    optimize.minimize(
        lambda unit: values(unit)[0],
        np.random.default_rng(seed).random(len(meter.lower)),
        method=method,
        bounds=optimize.Bounds(np.zeros_like(meter.lower), 1),
        constraints=[limits] if meter.constraints else (),
        options=dict(zip(radii, _POWELL_RADII, strict=True)),
    )


def _pymoo_de(meter: Meter, seed: int) -> None:
    from pymoo.algorithms.soo.nonconvex.de import DE
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Metered(Problem):
        def _evaluate(self, x: np.ndarray, out: dict, *_: object, **__: object) -> None:
            values = np.array([meter(point) for point in x])
            out["F"], out["G"] = values[:, 0], values[:, 1:]

    problem = Metered(len(meter.lower), 1, meter.constraints, xl=meter.lower, xu=meter.upper)
    # Its default crossover rate, 0.2, suits separable problems only.
    minimize(problem, DE(_MEMBERS, F=0.7, CR=0.9), ("n_eval", meter.budget), seed=seed)


def _pygmo(meter: Meter, seed: int) -> None:
    import pygmo

    class Metered:
        def fitness(self, x: np.ndarray) -> np.ndarray:
            # The method refuses a problem with no constraints.
            return meter(x) if meter.constraints else np.append(meter(x), -1)

        def get_bounds(self) -> tuple[np.ndarray, np.ndarray]:
            return meter.lower, meter.upper

        def get_nic(self) -> int:
            return max(meter.constraints, 1)

    inner = pygmo.de(1, ftol=0, xtol=0, seed=seed)
    method = pygmo.cstrs_self_adaptive(meter.budget // _MEMBERS + 1, inner, seed=seed)
    pygmo.algorithm(method).evolve(pygmo.population(Metered(), _MEMBERS, seed=seed))


class Peer(NamedTuple):
    package: str
    attempt: Callable[[Meter, int], None]


PEERS = {
    "scipy-de": Peer("scipy.optimize", _scipy_de),
    "slsqp": Peer("scipy.optimize", _slsqp),
    "pymoo-de": Peer("pymoo.algorithms.soo.nonconvex.de", _pymoo_de),
    "pygmo": Peer("pygmo", _pygmo),
    "cobyla": Peer("scipy.optimize", functools.partial(_powell, "COBYLA")),
    "cobyqa": Peer("scipy.optimize", functools.partial(_powell, "COBYQA")),
}
