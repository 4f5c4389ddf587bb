"""Nanoseconds an evaluation on CEC2006 g07, for jcde and for other libraries' DE."""

import functools
import importlib.util
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jcde
from jcde import problems
from jcde.experiments.speed.timing import (
    Contender,
    Effort,
    Table,
    floor,
    in_new_process,
    race,
    search,
)

MEMBERS = 40
PENALTY = 1e3


def _scipy(problem: jcde.Problem, effort: Effort) -> Contender:
    """Vectorised, on jcde's own compiled g07, which is faster than NumPy's."""
    from scipy.optimize import NonlinearConstraint, differential_evolution

    evaluate = jax.jit(jax.vmap(problem.evaluate))
    padded = np.zeros((MEMBERS, problem.dim))

    def values(columns: np.ndarray, part: int) -> np.ndarray:
        # SciPy's batches vary in size, and each new size would compile.
        points = np.atleast_2d(columns.T)
        padded[: len(points)] = points
        return np.asarray(evaluate(padded)[part])[: len(points)].T

    def work() -> int:
        result = differential_evolution(
            lambda x: values(x, 0),
            np.stack([problem.lower, problem.upper], axis=1),
            constraints=NonlinearConstraint(lambda x: values(x, 1), -np.inf, 0),
            popsize=MEMBERS // problem.dim,
            maxiter=effort.evaluations // (4 * MEMBERS),
            tol=0,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=0,
        )
        return (result.nit + 1) * MEMBERS

    return Contender(work, lambda: evaluate(padded))


def evosax_de(problem: jcde.Problem, runs: int, evaluations: int) -> Contender:
    """With a penalty, and all runs in one compiled program."""
    from evosax.algorithms import DifferentialEvolution

    strategy = DifferentialEvolution(MEMBERS, problem.lower)
    settings = strategy.default_params
    generations = evaluations // MEMBERS

    @jax.vmap
    def fitness(x: Array) -> Array:
        f, g, _ = problem.evaluate(x)
        return f + PENALTY * jnp.maximum(g, 0).sum()

    def generation(state: Any, key: Array) -> tuple[Any, None]:
        x, state = strategy.ask(key, state, settings)
        x = jnp.clip(x, problem.lower, problem.upper)
        return strategy.tell(key, x, fitness(x), state, settings)[0], None

    def run(key: Array) -> Array:
        x = jax.random.uniform(key, (MEMBERS, problem.dim), float, problem.lower, problem.upper)
        state = strategy.init(key, x, fitness(x), settings)
        return lax.scan(generation, state, jax.random.split(key, generations))[0].best_fitness

    keys = jax.random.split(jax.random.key(0), runs)
    compiled = functools.cache(lambda: jax.jit(jax.vmap(run)).lower(keys).compile())

    def work() -> int:
        compiled()(keys).block_until_ready()
        return runs * MEMBERS * (generations + 1)

    return Contender(work, compiled)


def pygmo_de(effort: Effort, *, adaptive: bool) -> Contender:
    """All in C++, on pygmo's own g07."""
    import pygmo

    generations = effort.evaluations // MEMBERS
    problem = pygmo.cec2006(7)
    method = pygmo.de(1 if adaptive else generations, ftol=0, xtol=0, seed=0)
    if adaptive:
        method = pygmo.cstrs_self_adaptive(generations, method, seed=0)
    else:
        problem = pygmo.unconstrain(problem, "weighted", [PENALTY] * 8)

    def work() -> int:
        population = pygmo.algorithm(method).evolve(pygmo.population(problem, MEMBERS, seed=0))
        return population.problem.get_fevals()

    return Contender(work)


def _measure(effort: Effort) -> Table:
    # A built-in problem keeps its trace, while a user's function is traced in every call.
    g07 = problems.get("cec2006/g07")
    problem = jcde.Problem.from_model(lambda x: g07.functions(x), g07.lower, g07.upper)
    contenders = {"SciPy differential_evolution": _scipy(problem, effort)}
    if importlib.util.find_spec("evosax"):
        contenders["evosax DE"] = evosax_de(problem, effort.runs, effort.evaluations // 10)
    if importlib.util.find_spec("pygmo"):
        contenders["pygmo cstrs_self_adaptive"] = pygmo_de(effort, adaptive=True)
        contenders["pygmo de"] = pygmo_de(effort, adaptive=False)
    peers = list(contenders)
    ours = {
        "jcde EDEag": jcde.EDEag(),
        "jcde GDE, sequential": jcde.GDE(population_size=MEMBERS, updating="sequential"),
        "jcde GDE, synchronous": jcde.GDE(population_size=MEMBERS),
    }
    contenders |= {name: search(problem, algorithm, effort) for name, algorithm in ours.items()}
    contenders["the model alone, with no search"] = floor(problem, effort)

    timings = race(contenders, 3 * effort.repeats)
    fastest = timings["jcde GDE, synchronous"].nanoseconds
    rows = [
        [name, f"{ns:,.0f}", f"{ns / fastest:.1f}×", f"{compiling:.1f}" if compiling else ""]
        for name, (ns, compiling) in timings.items()
    ]
    missing = "" if len(peers) == 4 else " Install jcde's extra `peers` for evosax and pygmo."
    columns = ["who", "ns an evaluation", "of synchronous GDE's", "compiling, s"]
    return Table(f"CEC2006 g07: the time of the whole search.{missing}", columns, rows)


def table(effort: Effort) -> Table:
    return in_new_process(_measure, effort)
