"""What the other cores add, to many runs and to many instances."""

import os

import jax
import numpy as np

import jcde
from jcde import problems
from jcde.backend import cores
from jcde.experiments.speed.first_models import hills
from jcde.experiments.speed.timing import Contender, Effort, Table, in_new_process, race, search


def _measure(effort: Effort) -> dict[str, float]:
    os.environ.pop("JCDE_THREADS", None)
    g07, radii = problems.get("cec2006/g07"), np.linspace(1, 3, 8 * effort.runs)
    counts = jcde.batched(lambda radius: jcde.solve(hills(radius)).nfev)

    def instances() -> int:
        return int(np.sum(jax.device_get(counts(radii))))

    tenfold = Effort(10 * effort.runs, effort.evaluations, effort.quick)
    contenders = {
        f"GDE on g07, {effort.runs} runs": search(g07, jcde.GDE(population_size=40), effort),
        f"GDE on g07, {tenfold.runs} runs": search(g07, jcde.GDE(population_size=40), tenfold),
        f"Auto on g07, {effort.runs} runs": search(g07, jcde.Auto(), effort),
        f"batched, {len(radii)} instances of the README's example": Contender(instances, instances),
    }
    return {name: timing.nanoseconds for name, timing in race(contenders, effort.repeats).items()}


def table(effort: Effort) -> Table:
    one, every = (in_new_process(_measure, effort, one_core=pinned) for pinned in (True, False))
    return Table(
        f"One core against all {cores.available()}, with nothing set.",
        ["work", "ns an evaluation on one", "on all", "gain"],
        [[n, f"{one[n]:,.0f}", f"{every[n]:,.0f}", f"{one[n] / every[n]:.2f}×"] for n in one],
    )
