"""Reading a checkpoint of format 1 or 2, whose arrays were named after the fields of its time."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jcde.algorithms.auto.phase import PhaseId
from jcde.algorithms.auto.scheduler import AutoState
from jcde.engine.archive import Arrays
from jcde.engine.programs import State
from jcde.engine.stored_state import OWN, members


def migrated(stored: Arrays, shapes: State, blank: Callable[[], State]) -> Arrays:
    """The stored arrays under today's names. A counter that is new starts at 0."""
    own = {name: array for name, array in stored.items() if name.startswith(OWN)}
    arrays = list(own.values())
    if isinstance(shapes.search, AutoState):
        fresh = jax.tree.map(
            lambda a, s: np.broadcast_to(a, s.shape), blank().search, shapes.search
        )
        short = {n.removeprefix(OWN).removeprefix(".shared"): array for n, array in own.items()}
        arrays = jax.tree.leaves(_auto_state(short, fresh))
    counters = {n: np.zeros(s.shape, s.dtype) for n, s in members(shapes).items() if ".stats" in n}
    record = {name: array for name, array in stored.items() if name not in own}
    return counters | record | {f"{OWN}.{place}": array for place, array in enumerate(arrays)}


def _auto_state(stored: dict[str, Any], fresh: AutoState) -> AutoState:
    """Auto keeps its sample, its scaling, its population and its multipliers.

    A local solve or a tree that was under way begins anew: its best point is in the record.
    """

    def taken(tree: Any, *names: str) -> Any:
        """The tree with its leaves from these arrays, where the file has them."""
        leaves, structure = jax.tree.flatten(tree)
        pairs = zip(names, leaves, strict=True)
        return jax.tree.unflatten(structure, [stored.get(name, leaf) for name, leaf in pairs])

    def fields(prefix: str, names: str) -> list[str]:
        return [f"{prefix}.{name}" for name in names.split()]

    sample = fresh.sample._replace(varies=fresh.sample.varies | True)
    sample = taken(sample, ".gauge.unit", *fields(".sample", "units has_plateau varies fun salt"))
    own, found = dict(fresh.own), fresh.solves.findings
    starts = ".sample" if ".sample.x" in stored else ".own['opening']"
    own[PhaseId.MULTISTART.value] = taken(own[PhaseId.MULTISTART], *fields(starts, "x rank"))
    population = """drawn round.start round.length round.first_size round.first_level members.x
        members.fun members.violation size archive memory"""
    evolution = own[PhaseId.EVOLUTION]
    own[PhaseId.EVOLUTION.value] = evolution._replace(
        population=taken(evolution.population, *fields(".population", population))
    )
    kkt = taken(found.kkt, *fields(".evidence", "anchor multipliers optimality"))
    found = found._replace(kkt=kkt, width=stored.get(".evidence.width", found.width))
    solves = fresh.solves._replace(
        findings=found, cost=stored.get(".local_cost", fresh.solves.cost)
    )
    return fresh._replace(sample=sample, solves=solves, own=own)
