"""What a call costs before and after its search: compiling, its fixed cost, and a late stop."""

import dataclasses

import numpy as np

import jcde
from jcde import problems
from jcde.experiments.speed import first_models, peers, startup
from jcde.experiments.speed.timing import Effort, in_new_process, search
from jcde.experiments.speed.workloads import planner, tower
from jcde.experiments.speed.workloads.measures import Line, cpu_time

_RUN_BUDGET = 50_000


def measure_evaluations(effort: Effort) -> list[Line]:
    # Each case has its goal, a fifth of what version 0.1.0 takes, and its best f, rounded up.
    cases = [
        ("the README's example", first_models.hills(1.5), 6211 // 5, -3.0386),
        ("the planner", planner.problem(planner.DISC), 12_369 // 5, 1.5817),
        ("the tower of 4 storeys", tower.problem(4), 87_006 // 5, 304.68),
    ]
    lines = []
    for name, problem, most, least in cases[: 2 if effort.quick else None]:
        results = [jcde.solve(problem, seed) for seed in range(effort.repeats)]
        evaluations = np.median([result.nfev for result in results])
        worst = max(float(result.fun) if result.success else np.inf for result in results)
        lines.append(
            Line(
                f"no options: {name}, {len(results)} seed(s)",
                f"a median of {evaluations:,.0f} evaluations, the worst f {worst:.6f}",
                "",
                f"{most:,} evaluations, f ≤ {least}",
                bool(evaluations <= most and worst <= least),
            )
        )
    return lines


def measure_first_calls(effort: Effort) -> list[Line]:
    goals = {jcde.SQP(): 1.7, jcde.Multistart(): 2.2, jcde.Auto(): 3.7}
    calls: list[tuple] = [(startup.mutax_wait,), *((startup.batch_wait, m) for m in goals)]
    turns = [[in_new_process(*c, one_core=False) for c in calls] for _ in range(effort.repeats)]
    theirs, *waits = np.min(turns, axis=0)
    return [
        Line(
            f"the first jit(vmap(solve)) of the README's example, {type(method).__name__}",
            f"{ours:.1f} s ({ours / theirs:.2f}×)",
            f"mutax's first call: {theirs:.1f} s",
            f"{goal}×",
            ours <= goal * theirs,
        )
        for (method, goal), ours in zip(goals.items(), waits, strict=True)
    ]


def measure_many_runs(effort: Effort) -> list[Line]:
    effort = dataclasses.replace(effort, evaluations=min(effort.evaluations, _RUN_BUDGET))
    built_in, method = problems.get("cec2006/g07"), jcde.GDE(population_size=peers.MEMBERS)
    # A built-in problem keeps its trace, while a user's function is traced in every call.
    own = jcde.Problem.from_model(lambda x: built_in.functions(x), built_in.lower, built_in.upper)
    cases = {"g07": built_in, "g07 as a user's function": own}
    works = [search(problem, method, effort).work for problem in cases.values()]
    for work in works:
        work()
    works.append(peers.pygmo_de(effort, adaptive=False).work)
    turns = [[np.divide(*cpu_time(work)) for work in works] for _ in range(3 * effort.repeats)]
    *times, theirs = 1e9 * np.min(turns, axis=0)
    lines = []
    for (name, problem), ours in zip(cases.items(), times, strict=True):
        brief = dataclasses.replace(effort, evaluations=2 * peers.MEMBERS)
        fixed, _ = cpu_time(search(problem, method, brief).work, 10)
        lines += [
            Line(
                f"synchronous GDE on {name}, {effort.runs} runs of {effort.evaluations:,}",
                f"{ours:.0f} ns an evaluation ({theirs / ours:.1f}× as fast)",
                f"pygmo's de: {theirs:.0f} ns",
                "6× as fast",
                bool(theirs >= 6 * ours),
            ),
            Line("the same with one generation", f"{1e3 * fixed:.1f} ms", "", "5 ms", fixed < 5e-3),
        ]
    return lines
