"""Going on from a checkpoint that other code wrote, without calling a black box twice.

Such code rounds differently, so its calls since the state would never be asked for again, but only
points beside them. They are charged first, and the search goes on with other random numbers.
"""

import functools

import numpy as np

from jcde.blackbox.calls import Waits
from jcde.blackbox.table import columns
from jcde.run import programs
from jcde.run.answers import ByBlackBox
from jcde.run.checkpoint import Stored
from jcde.run.drivers import InPython
from jcde.run.runs import Pieces, Runs
from jcde.status import Status


def resumed(runs: Runs, stored: Stored) -> Waits[Pieces | None]:
    """The state to go on from, or None to start."""
    search, pieces = runs.search, stored.state and runs.split(stored.state)
    if search.box is None or stored.is_own:
        return pieces
    table = search.box.table
    given = set() if pieces else set(map(table.key, np.asarray(search.x0)))
    calls = [call for call in table.uncharged if not call.objective_alone and call.key not in given]
    if pieces and calls:
        pieces = yield from _charged(runs, pieces, columns(calls)[0])
    elif calls:  # they take the places in the first sample that they had
        pieces = yield from runs.start(np.concatenate([search.x0, columns(calls)[0]]))
    table.allow_for_rounding()
    return pieces


def _charged(runs: Runs, pieces: Pieces, x: np.ndarray) -> Waits[Pieces]:
    search = runs.search
    x, answers = search.padded(x), ByBlackBox(search)
    charging = InPython(search, programs.charge, x[:1], pieces[0].record)
    charging.wait()
    # Which run made a call is not stored, so the first that has budget left gets it.
    for point in x:
        run = int(np.argmax(runs.statuses(pieces) == Status.RUNNING))
        answer = functools.partial(answers, run=run, seed=None)
        record = yield from charging.run(answer, point[None], pieces[run].record)
        pieces[run] = pieces[run]._replace(record=record)
    # The first word stays, by which a checkpoint knows its key.
    return [state._replace(seed=state.seed + np.array([0, 1], np.uint32)) for state in pieces]
