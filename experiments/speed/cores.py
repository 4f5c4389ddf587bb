"""What the other cores add, to many runs and to many instances."""

import os
import time

import jax
import numpy as np

import jcde
from jcde import problems
from jcde.backend import cores
from jcde.experiments.speed.first_models import hills
from jcde.experiments.speed.timing import (
    Contender,
    Effort,
    Table,
    in_new_process,
    on_one_core,
    race,
    search,
    timed,
)


def _measure(effort: Effort) -> list[list[str]]:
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
    return [[name, *_gain(contender, effort.repeats)] for name, contender in contenders.items()]


def _gain(contender: Contender, repeats: int) -> list[str]:
    pinned = Contender(on_one_core()(contender.work))
    timings = race({"one": pinned, "all": contender}, repeats)
    one, every = (timing.nanoseconds for timing in timings.values())
    # Cores that slow each other, as a shared machine's do, lower the gain but not this.
    began = time.process_time()
    seconds, _ = timed(contender.work)
    busy = (time.process_time() - began) / seconds
    return [f"{one:,.0f}", f"{every:,.0f}", f"{one / every:.2f}×", f"{busy:.2f}"]


def table(effort: Effort) -> Table:
    return Table(
        f"One core against all {cores.available()}, with nothing set.",
        ["work", "ns an evaluation on one", "on all", "gain", "cores busy"],
        in_new_process(_measure, effort, one_core=False),
    )
