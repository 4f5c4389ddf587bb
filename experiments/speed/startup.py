"""The waits for a first answer, from the call to the result, with all the cores."""

import functools
import importlib.util
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jcde
from jcde import problems
from jcde.experiments.outcomes import SUCCESS_TOLERANCE
from jcde.experiments.speed import first_models as models
from jcde.experiments.speed.timing import Effort, Table, in_new_process, timed

Waits = dict[str, float]

_PEER = "mutax's first call"
_AGAIN, _AGAIN_BY_SCIPY = "the same again", "the same by SciPy's differential_evolution"
_REPEATS = 9  # of these two, whose median counts
_PENALTY = 1e3
# Two have no reachable target, and the other two take far more searching than compiling.
_LEFT_OUT = "g02", "g17", "g20", "g22"


def _wait(problem: jcde.Problem, **options: Any) -> float:
    seconds, result = timed(lambda: jcde.solve(problem, **options))
    if not result.success or (options and result.status != jcde.Status.TARGET_REACHED):
        raise RuntimeError(f"a solve that was timed gave no answer:\n{result}")
    return seconds


def mutax_wait() -> float:
    from mutax import differential_evolution

    def penalised(x: Any) -> Any:
        return x[0] + x[1] + _PENALTY * jnp.maximum(models.disc(x), 0)

    return timed(lambda: differential_evolution(penalised, models.BOX).fun)[0]


def _mutax() -> Waits:
    return {_PEER: mutax_wait()}


def _scipy() -> Waits:
    from scipy.optimize import NonlinearConstraint, differential_evolution

    limit = NonlinearConstraint(models.disc, -np.inf, 0)
    with warnings.catch_warnings(action="ignore"):  # its polishing remarks on a linear f
        seconds, _ = timed(
            lambda: differential_evolution(np.sum, models.BOX, constraints=limit, rng=0)
        )
    return {"SciPy's differential_evolution": seconds}


def _prototyping() -> Waits:
    slope = 2.5
    edits = {
        "the very first solve, with an empty cache": lambda x: x[0] + 1.5 * x[1],
        "a new lambda with another constant": lambda x: x[0] + 0.5 * x[1],
        "a new lambda with a constant closed over": lambda x: x[0] + slope * x[1],
        "another formula of the same sizes": lambda x: (
            (x[0] - 1) ** 2 + 9 * (x[1] - x[0] ** 2) ** 2
        ),
    }
    waits = {name: _wait(models.on_the_disc(objective)) for name, objective in edits.items()}
    return waits | {"a formula that needs evolution": _wait(models.on_the_disc(models.rugged))}


def _new_process() -> Waits:
    problem = models.on_the_disc(lambda x: jnp.exp(x[0]) + (x[1] - 1) ** 2)
    return {"a new process, with a formula never seen": _wait(problem)}


def _black_box(name: str) -> Waits:
    return {name: _wait(models.on_the_disc(np.sum, black_box=True))}


def _cec2006() -> Waits:
    suite = [problems.get(n) for n in problems.names("cec2006") if not n.endswith(_LEFT_OUT)]
    waits = [_wait(p, target=(p.best_known or 0) + SUCCESS_TOLERANCE) for p in suite]
    return {f"{len(waits)} problems of CEC2006 to their targets, with an empty cache": sum(waits)}


def _costly(name: str, build: Callable[[], jcde.Problem]) -> Waits:
    return {f"{name}, with an empty cache": _wait(build())}


def _costly_alone(name: str, build: Callable[[], jcde.Problem]) -> Waits:
    problem = build()
    x = np.asarray(problem.lower)
    seconds, _ = timed(
        lambda: (jax.jit(problem.evaluate)(x), jax.jit(jax.jacrev(problem.evaluate))(x))
    )
    return {f"{name}: jit of its values and its Jacobian alone": seconds}


def _readme() -> Waits:
    """The README's example: at first, again, by SciPy's DE, and its derivative after an edit."""
    from scipy.optimize import NonlinearConstraint, differential_evolution

    def by_scipy(seed: int) -> Any:
        disc = NonlinearConstraint(lambda x: x @ x - 1.5**2, -np.inf, 0)
        return differential_evolution(
            lambda x: np.sum(x**2 / 8 + np.sin(3 * x)) - x[0],
            [(-3, 3)] * 2,
            constraints=disc,
            rng=seed,
        ).fun

    def gradient(*edits: Any) -> float:
        return timed(lambda: jax.grad(lambda r: jcde.solve(models.hills(r, *edits)).fun)(1.5))[0]

    waits = {"the README's example, with an empty cache": _wait(models.hills(1.5))}
    with warnings.catch_warnings(action="ignore"):
        solvers = lambda seed: jcde.solve(models.hills(1.5), seed), by_scipy
        turns = [
            [timed(functools.partial(s, seed))[0] for s in solvers] for seed in range(_REPEATS)
        ]
    waits[_AGAIN], waits[_AGAIN_BY_SCIPY] = np.median(turns, axis=0)
    gradient(1.0)
    name = "`grad` of it outside `jit`, after an edit of"
    return waits | {
        f"{name} a constant": gradient(1.1),
        f"{name} its formula": gradient(1, jnp.cos),
    }


def batch_wait(algorithm: Any = None, tilt: float = 1.0, mapping: Callable | None = None) -> float:
    def least(radius: Any) -> Any:
        return jcde.solve(models.hills(radius, tilt), 0, algorithm).fun

    batched = mapping(least) if mapping else jax.jit(jax.vmap(least))
    return timed(lambda: batched(np.linspace(1, 3, 100)))[0]


def _batch(name: str, is_first: bool) -> Waits:
    wait = functools.partial(batch_wait, mapping=jcde.batched if name == "batched" else None)
    name = f"100 of the README's example by {name}"
    if is_first:
        return {f"{name}, with an empty cache": wait(), f"{name}, after an edit": wait(tilt=1.1)}
    return {f"{name}, in a new process": wait(tilt=1.2)}


def _turn(quick: bool) -> Waits:
    """Each group of calls shares a cache, which starts empty; each call has a new process."""
    groups: list[list[tuple]] = [[(_mutax,)]] if importlib.util.find_spec("mutax") else []
    groups += [[(_scipy,)], [(_prototyping,), (_new_process,)], [(_readme,)]]
    groups.append(
        [
            (_black_box, f"a black box{when}")
            for when in (", with an empty cache", " in a new process")
        ]
    )
    if not quick:
        costly = {"a ten-bar truss": models.ten_bar_truss}
        if importlib.util.find_spec("diffrax"):
            costly["a diffrax fit"] = models.reaction_fit
        groups += [[(_costly, *model), (_costly_alone, *model)] for model in costly.items()]
        groups += [[(_costly, "a floor layout with 12 binary variables", models.floor_layout)]]
        for name in ("jit(vmap(solve))", "batched"):
            groups.append([(_batch, name, True), (_batch, name, False)])
        groups.append([(_cec2006,)])
    waits: Waits = {}
    for group in groups:
        with tempfile.TemporaryDirectory() as cache:
            for call in group:
                waits |= in_new_process(*call, one_core=False, cache=cache)
    return waits


def table(effort: Effort) -> Table:
    turns = [_turn(effort.quick) for _ in range(effort.repeats)]
    best = {name: min(turn[name] for turn in turns) for name in turns[0]}
    return Table(
        "The wait for an answer, with default settings and all the cores. Imports are not counted.",
        ["wait", "seconds", "of mutax's"],
        [
            [name, f"{seconds:.2f}", f"{seconds / best[_PEER]:.2f}×" if _PEER in best else ""]
            for name, seconds in best.items()
        ]
        + [
            [
                "the same again, over SciPy's",
                "",
                f"{best[_AGAIN] / best[_AGAIN_BY_SCIPY]:.2f}× SciPy's",
            ]
        ],
    )
