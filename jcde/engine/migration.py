"""Reading the state in a checkpoint of format 1 as today's state."""

import numpy as np

from jcde.algorithms.auto.plan import STRATEGIES
from jcde.engine.archive import Arrays

# Auto's members by their old names. A solve that was under way is not taken up again: its best
# point is in the record. None marks what has no place today.
_AUTO = {
    ".search.sample.x": ".search.own['opening'].x",
    ".search.sample.rank": ".search.own['opening'].rank",
    ".search.descent": None,
    ".search.polishing": None,
    ".search.local_debt": None,
    ".search": ".search.shared",
}


def from_format_1(stored: Arrays, blank: Arrays) -> Arrays:
    """The stored arrays under today's names, and those of a blank state where there are none."""
    if ".search.local_debt" not in stored:
        return {name: blank[name] for name in blank if name.startswith(".record.stats")} | stored
    arrays = dict(blank)
    for name, array in stored.items():
        old = next((start for start in _AUTO if name.startswith(start)), "")
        if (new := _AUTO.get(old, "")) is not None:
            arrays[new + name.removeprefix(old)] = array
    # Evolution can take a turn in any state, and the plan goes on from there.
    arrays[".search.turn"] = np.full_like(
        blank[".search.turn"], list(STRATEGIES).index("evolution")
    )
    return arrays
