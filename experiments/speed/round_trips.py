"""How often a search on an accelerator must ask the host which way to go. It is counted, not timed.

On a GPU, XLA reads back the condition of each branch, and of each turn of a loop of unknown length.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun, primitives

import jcde
from jcde import problems
from jcde.algorithms.protocol import Algorithm
from jcde.backend.branches import rewritten
from jcde.backend.tracing import accelerator_path
from jcde.experiments.speed.timing import Effort, Table

_PAPERS = jcde.GDE, jcde.EDE, jcde.EDEag, jcde.SRSEDEag, jcde.DEwCCM, jcde.EDEkr
_PROBLEM = "cec2006/g05"  # few variables and hard equalities, so that repairs are frequent


def counting_tests(function: Callable[[], Any]) -> tuple[Any, int]:
    """What the function returns, and how many conditions it tests on the way."""
    tests: list[None] = []

    def counted(work: Callable) -> Callable:
        def call(*operands: Any) -> Any:
            jax.debug.callback(lambda: tests.append(None))
            return work(*operands)

        return call

    def replacement(equation: Any) -> Callable | None:
        primitive, params = equation.primitive, equation.params
        if primitive is primitives.while_p:  # one test for each turn, and one to leave
            body = params["body_jaxpr"]
            body = jax.make_jaxpr(counted(jaxpr_as_fun(body)))(*body.in_avals)
            params = params | {"body_jaxpr": body}
        elif primitive is not primitives.cond_p:
            return None
        return counted(lambda *operands: primitive.bind(*operands, **params))

    closed, shape = jax.make_jaxpr(function, return_shape=True)()
    jaxpr = rewritten(closed.jaxpr, replacement)
    outputs = jax.jit(lambda consts: jax.core.eval_jaxpr(jaxpr, consts))(closed.consts)
    jax.block_until_ready(outputs)
    jax.effects_barrier()
    return jax.tree.unflatten(jax.tree.structure(shape), outputs), len(tests)


def per_generation(
    problem: jcde.Problem, algorithm: Algorithm, max_evals: int, runs: int | None
) -> tuple[jcde.Result, float]:
    """A solve on the accelerators' path, and its tests for each generation of its longest run."""
    with accelerator_path():
        result, tests = counting_tests(
            lambda: jcde.solve(problem, 0, algorithm, max_evals=max_evals, runs=runs)
        )
    return result, tests / int(np.max(result.nit))


def table(effort: Effort) -> Table:
    problem, rows = problems.get(_PROBLEM), []
    for kind in _PAPERS[:1] if effort.quick else (*_PAPERS, jcde.Auto):
        algorithm = kind(updating="synchronous")
        counts = (per_generation(problem, algorithm, 20_000, n)[1] for n in (None, effort.runs))
        rows.append([kind.__name__, *(f"{count:.1f}" for count in counts)])
    return Table(
        f"Tests of a condition in a synchronous generation on an accelerator ({_PROBLEM}).",
        ["algorithm", "one run", f"{effort.runs} runs"],
        rows,
    )
