"""Auto without each of its parts."""

from typing import get_args

from jcde import Auto, problems
from jcde.algorithms.auto.settings import Part
from jcde.experiments.compare.tables import print_comparison

# Rugged; smooth; with jumps and equalities; with whole variables; with rugged constraints.
PROBLEMS = [
    "cec2006/g02",
    "cec2006/g07",
    "cec2006/g17",
    "engineering/pressure_vessel_discrete",
    "cec2010/C15",
]
_BUDGET = 100_000


def measure(names: list[str], *, seed: int, runs: int = 25, instance: int | None = None) -> None:
    found = [
        problems.get(name, instance=instance if name.startswith("cec2010") else None)
        for name in names
    ]
    variants = {f"no {part}": Auto(without=part) for part in get_args(Part)}
    print_comparison({"Auto": Auto(), **variants}, found, runs, _BUDGET, seed)
