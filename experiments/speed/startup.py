"""The waits for a first answer, from the call to the result, with all the cores."""

import functools
import importlib.util
import tempfile
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jcde
from jcde import problems
from jcde.experiments.outcomes import SUCCESS_TOLERANCE
from jcde.experiments.speed import first_models as models
from jcde.experiments.speed.timing import Effort, Table, in_new_process, timed
from jcde.experiments.speed.workloads.sparse_models import cart_pole

Waits = dict[str, float]

_REPEATS = 9  # of a solve that is made again, whose median counts
_PENALTY = 1e3
# Two have no reachable target, and the other two take far more searching than compiling.
_LEFT_OUT = "g02", "g17", "g20", "g22"


def _wait(problem: jcde.Problem, **options: Any) -> float:
    seconds, result = timed(lambda: jcde.solve(problem, **options))
    if not result.success or (options and result.status != jcde.Status.TARGET_REACHED):
        raise RuntimeError(f"a solve that was timed gave no answer:\n{result}")
    return seconds


def _mutax() -> Waits:
    from mutax import differential_evolution

    def penalised(x: Any) -> Any:
        return x[0] + x[1] + _PENALTY * jnp.maximum(models.disc(x), 0)

    seconds, _ = timed(lambda: differential_evolution(penalised, models.BOX).fun)
    return {"peer: the first call of mutax, a DE in JAX": seconds}


def _prototyping() -> Waits:
    edits = {
        "a linear f on a disc, with an empty cache": lambda x: x[0] + 1.5 * x[1],
        "then with another constant": lambda x: x[0] + 0.5 * x[1],
        "then with another formula": lambda x: (x[0] - 1) ** 2 + 9 * (x[1] - x[0] ** 2) ** 2,
    }
    return {name: _wait(models.on_the_disc(objective)) for name, objective in edits.items()}


def _new_process() -> Waits:
    problem = models.on_the_disc(lambda x: jnp.exp(x[0]) + (x[1] - 1) ** 2)
    return {"then with a third formula, in a new process": _wait(problem)}


def _black_box(name: str) -> Waits:
    return {name: _wait(models.on_the_disc(np.sum, black_box=True))}


def _cec2006() -> Waits:
    suite = [problems.get(n) for n in problems.names("cec2006") if not n.endswith(_LEFT_OUT)]
    waits = [_wait(p, target=(p.best_known or 0) + SUCCESS_TOLERANCE) for p in suite]
    return {f"{len(waits)} problems of CEC2006 to their targets, with an empty cache": sum(waits)}


def _integers() -> Waits:
    name = "a floor layout with 12 binary variables, with an empty cache"
    return {name: _wait(models.floor_layout())}


def _trajectory() -> Waits:
    model = cart_pole(200)
    seconds, _ = timed(
        lambda: jcde.solve(model.problem(model.goal), 0, jcde.InteriorPoint(), x0=model.x0).fun
    )
    return {f"{model.title} by `InteriorPoint`, with an empty cache": seconds}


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
    again, scipy = np.median(turns, axis=0)
    gradient(1.0)
    return waits | {
        "the same again": again,
        "peer: the same by SciPy's `differential_evolution`": scipy,
        "`grad` of it, after an edit of a constant": gradient(1.1),
        "`grad` of it, after an edit of its formula": gradient(1, jnp.cos),
    }


def _batch(name: str, is_first: bool) -> Waits:
    def wait(tilt: float) -> float:
        def least(radius: Any) -> Any:
            return jcde.solve(models.hills(radius, tilt)).fun

        batched = jcde.batched(least) if name == "jcde.batched" else jax.jit(jax.vmap(least))
        return timed(lambda: batched(np.linspace(1, 3, 100)))[0]

    row = f"100 of it by `{name}`"
    if is_first:
        return {f"{row}, with an empty cache": wait(1.0), f"{row}, after an edit": wait(1.1)}
    return {f"{row}, in a new process": wait(1.2)}


def _turn(quick: bool) -> Waits:
    """Each group of calls shares a cache, which starts empty; each call has a new process."""
    groups: list[list[tuple]] = [[(_mutax,)]] if importlib.util.find_spec("mutax") else []
    groups.append([(_readme,)])
    for name in ("jit(vmap(solve))", "jcde.batched")[: 1 if quick else None]:
        groups.append([(_batch, name, True), (_batch, name, False)])
    if not quick:
        boxes = "a black box, with an empty cache", "a black box, in a new process"
        groups += [[(_prototyping,), (_new_process,)], [(_black_box, name) for name in boxes]]
        groups += [[(_integers,)], [(_trajectory,)], [(_cec2006,)]]
    waits: Waits = {}
    for group in groups:
        with tempfile.TemporaryDirectory() as cache:
            for call in group:
                waits |= in_new_process(*call, one_core=False, cache=cache)
    return waits


def table(effort: Effort) -> Table:
    turns = [_turn(effort.quick) for _ in range(effort.repeats)]
    return Table(
        "The wait for an answer, with default settings and all the cores. Imports are not counted.",
        ["wait", "seconds"],
        [[name, f"{min(turn[name] for turn in turns):#.3g}"] for name in turns[0]],
    )
