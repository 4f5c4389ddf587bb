"""The options that several commands have."""

import contextlib
from typing import Annotated, Any

from typer import BadParameter, Option

from jcde.experiments.campaign import MAX_RUNS


def count(most: int, help: str) -> Any:
    """An option for a positive integer, which may be written as 1e5."""

    def parse(text: str) -> int:
        with contextlib.suppress(ValueError):
            if (number := float(text)).is_integer() and 1 <= number <= most:
                return int(number)
        raise BadParameter(f"it must be an integer from 1 to {most:,}, got {text!r}.")

    return Option(parser=parse, metavar="N", help=help)


ALGORITHM_HELP = (
    "auto, sqp, interiorpoint, multistart, gde, gde3, ede, edeag, srs, dewccm, edekr, or "
    "file.py:name. Settings follow commas: gde,population_size=50,updating=sequential."
)
Seed = Annotated[int, Option(help="The seed of all random numbers.")]
Instance = Annotated[
    int | None, Option(help="Generate CEC2010 or CEC2017 data from this seed, not the official.")
]
Runs = Annotated[int, count(MAX_RUNS, "The runs on each problem.")]
