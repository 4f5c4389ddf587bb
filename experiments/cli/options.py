"""The options that several commands have."""

from typing import Annotated

from typer import Option

from jcde.experiments.campaign import MAX_RUNS

ALGORITHM_HELP = (
    "auto, sqp, multistart, gde, gde3, ede, edeag, srs, dewccm, edekr, or file.py:name. "
    "Settings follow commas: gde,population_size=50,updating=sequential."
)
Seed = Annotated[int, Option(help="The seed of all random numbers.")]
Instance = Annotated[
    int | None, Option(help="Generate CEC2010 or CEC2017 data from this seed, not the official.")
]
Runs = Annotated[int, Option(min=1, max=MAX_RUNS, help="The runs on each problem.")]
