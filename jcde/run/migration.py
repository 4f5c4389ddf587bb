"""Checkpoints of the formats 1 to 3 under today's names.

The first two named their arrays after the fields of their time, and the third numbered those of the
algorithm's state. The tables here describe those files, so they never change.
"""

import copy
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jcde.algorithms.auto import Auto
from jcde.algorithms.with_local_solves import WithLocalSolves
from jcde.backend.keys import generation_key, run_seed
from jcde.model.padding import Sizes
from jcde.modelling.problem import Problem
from jcde.modelling.resolution import relative_tolerance
from jcde.run import archive
from jcde.run.archive import ASKED, CALLS, Arrays
from jcde.run.runs import Runs
from jcde.run.search import Search
from jcde.run.stored_state import LASTING, by_path
from jcde.status import Reason

_OWN = ".search"


def _names(prefix: str, names: str) -> list[str]:
    return [f"{prefix}{name}" for name in names.split()]


_POINTS = "x fun other_funs g h violation has_fun"
_EDE = [*_names("population.", _POINTS), "first_level"]
_EDEAG = [*_EDE[:-1], "archive", "first_level"]
_PAPERS = {
    "GDE": _POINTS.split(),
    **dict.fromkeys(("EDE", "EDEkr", "DEwCCM"), _EDE),
    "EDEag": _EDEAG,
    "SRSEDEag": [*(f"search.{name}" for name in _EDEAG), "feasible_share"],
}
_SAMPLE = _names("sample.", "unit units has_plateau varies fun salt")
_POPULATION = _names(
    "population.",
    """drawn round.start round.length round.first_size round.first_level members.x members.fun
    members.violation size archive memory""",
)
_FOUND = [*_names("kkt.", "x multipliers optimality"), *_names("optima.", "x fun hits")]
# Auto's arrays in the formats 1 and 2, by today's names.
_RENAMED = {
    **{name: name for name in (*_SAMPLE, *_POPULATION, "local_cost")},
    "gauge.unit": "sample.unit",
    **{
        f"{old}.{name}": f"sampled.{name}"
        for old in ("sample", "own['opening']")
        for name in ("x", "rank")
    },
    "evidence.anchor": "kkt.x",
    "evidence.multipliers": "kkt.multipliers",
    "evidence.width": "width",
}
_CLASSES = (8, 9, 4), (16, 17, 8), (32, 41, 16)  # the sizes that Auto was padded to
_WAITS_FOR_A_TRIAL = 1, 2  # the stages of a local solve, whose trial is 12 places after its stage
_FIRST_PHASE = 3  # of Auto's turns; 0 was the surrogate's


def as_stored(problem: Problem, path: Path) -> Problem:
    """A black box that these formats held in float32 goes on in it, so that its calls still fit."""
    if not (problem.black_box and path.exists()):
        return problem
    header = archive.read(path)[0]
    if (header["notes"].get("ask_tell") or header["settings"]).get("dtype") != "float32":
        return problem
    single = copy.copy(problem)
    tolerance = problem.equality_tol if problem.states_tolerance else relative_tolerance(np.float32)
    with np.errstate(over="ignore"):
        single.lower, single.upper, single.equality_tol = jax.tree.map(
            lambda leaf: np.asarray(leaf, np.float32), (problem.lower, problem.upper, tolerance)
        )
    return single


def migrated(stored: Arrays, version: int, runs: Runs) -> tuple[Arrays, bool]:
    """The arrays, and whether the search will by itself ask for the batch that it waited for."""
    search = runs.search
    own = {name: array for name, array in stored.items() if name.startswith(_OWN)}
    arrays = {name: a for name, a in stored.items() if name.startswith((".seed", ".record"))}
    arrays |= _calls({name.removeprefix(CALLS): array for name, array in stored.items()}, search)
    arrays |= _tolerances(arrays, search)
    has_later_calls = bool(own) and (arrays.get(CALLS + "run", np.zeros(0)) < 0).any()
    algorithm, asked, goes_on = search.algorithm, None, not has_later_calls
    if version == 3:
        own = dict(sorted(own.items(), key=lambda item: int(item[0].rpartition(".")[2])))
    if not own and isinstance(algorithm, WithLocalSolves):
        lasting, goes_on = {}, False
        asked = (
            _first_sample(runs, arrays) if version == 3 and isinstance(algorithm, Auto) else None
        )
    elif not isinstance(algorithm, WithLocalSolves):
        is_paper = type(algorithm).__module__.startswith("jcde.")
        names = _PAPERS.get(type(algorithm).__name__) if is_paper else None
        lasting = dict(zip(names or by_path(runs.shapes.search), own.values(), strict=False))
    elif version < 3:
        short = {name.removeprefix(_OWN).removeprefix(".shared")[1:]: a for name, a in own.items()}
        lasting = {_RENAMED[name]: array for name, array in short.items() if name in _RENAMED}
        varies = np.ones_like(lasting["sample.units"], bool)
        lasting = {"sample.varies": varies, "suggestions.are_over": varies[..., 0]} | lasting
        goes_on = False
    else:
        read = _auto if isinstance(algorithm, Auto) else _local
        lasting, asked = read(list(own.values()), search)
        goes_on &= not np.all(lasting.get("suggestions.are_over", True))
    if asked is not None and not has_later_calls:
        arrays[ASKED] = asked
    return arrays | {LASTING + name: array for name, array in lasting.items()}, goes_on


def _tolerances(arrays: Arrays, search: Search) -> Arrays:
    """Their runs had one fixed tolerance, which now serves as the guess."""
    if ".seed" not in arrays:
        return {}
    runs, model = arrays[".record.nfev"].shape, search.model
    tolerance = np.broadcast_to(model.equality_tol, (*runs, model.n_equalities))
    parts = {
        "equality_tol": tolerance,
        "guess": tolerance,
        "measured_at": np.full(runs, -1, np.int32),
    }
    return {f".record.tolerances.{name}": np.array(part) for name, part in parts.items()}


def _first_sample(runs: Runs, arrays: Arrays) -> Any:
    """The points that Auto drew after one call in format 3, if it drew them from the whole box."""
    search, model = runs.search, runs.search.model
    lower, upper, sizes = np.asarray(model.lower), np.asarray(model.upper), Sizes.of(model)
    least = np.maximum(lower, -upper)
    is_narrow = np.all(np.maximum(upper, -lower) / 1e4 <= np.where(least > 0, least, 1))
    if not is_narrow or len(search.x0) > 1 or len(arrays.get(CALLS + "x", ())) > 1:
        return None
    width = next((c[0] for c in _CLASSES if all(np.less_equal(sizes, c))), model.dim)
    key = generation_key(run_seed(jnp.asarray(runs.words), jnp.uint32(0)), 0)
    shares = np.asarray(jax.random.uniform(key, (32, width), model.dtype))[:, : model.dim]
    return (lower + shares * (upper - lower))[1 : search.max_evals // 8 + 1]


def _trial(arrays: list[np.ndarray], stage: int) -> Any:
    return arrays[stage + 12][None] if np.isin(arrays[stage], _WAITS_FOR_A_TRIAL).all() else None


def _auto(arrays: list[np.ndarray], search: Search) -> tuple[Arrays, Any]:
    """What lasts of Auto's state in format 3, and the points that it waited for."""
    has_integers, turn = search.model.has_integers, arrays[0]
    relaxes = has_integers and not search.model.black_box
    width = 62 + has_integers + 4 * relaxes
    population = len(arrays) - 17 - 3 * (getattr(search.algorithm, "updating", "") == "sequential")
    groups = {
        4 + relaxes: _SAMPLE,
        width: ["width", *_FOUND],
        width + 16: ["local_cost"],
        population - 18: ["sampled.x", "sampled.rank"],
        population: _POPULATION,
    }
    lasting = {name: arrays[k] for at, names in groups.items() for k, name in enumerate(names, at)}
    lasting |= {"suggestions.are_over": turn > 0, "suggestions.were_made": turn > 0}
    if np.all(turn >= _FIRST_PHASE):
        return lasting, arrays[2][arrays[3]]
    return lasting, _trial(arrays, 10 + relaxes) if np.all(turn == 1) else None


def _local(arrays: list[np.ndarray], search: Search) -> tuple[Arrays, Any]:
    """Likewise for `SQP` and `Multistart`."""
    found = arrays[51 + search.model.has_integers :]
    lasting = dict(zip([*_FOUND, "is_optimum", "restoring", "periodic"], found, strict=False))
    lasting |= dict(zip(("starts", "solves", "unit"), arrays, strict=False))
    lasting["reason"] = np.where(lasting["is_optimum"], Reason.NO_GAIN, Reason.NONE).astype(
        np.int32
    )
    return lasting | {"iterate.x": arrays[4]}, _trial(arrays, 3)


def _calls(old: Arrays, search: Search) -> Arrays:
    """A black box's log, the free points that it lacks, and the calls since the state, as a table.

    An old row had flags after its values, the last for f. An old key had a byte after its point,
    which was 1 for a call of f alone.
    """
    if search.box is None:
        return {}
    model, rows = search.model, list[tuple]()
    heads = old.get("log.entries", np.zeros((0, 4), int))
    runs, batches, alone = np.repeat(heads[:, :3], heads[:, 3], axis=0).T
    rows += zip(
        old.get("log.x", ()), old.get("log.rows", ()), alone == 1, runs, batches, strict=True
    )
    logged = {search.box.table.key(row[0]) for row in rows}
    for part, run in (("seen", 0), ("prepaid", -1)):
        for key, row in zip(old.get(f"{part}.keys", ()), old.get(f"{part}.rows", ()), strict=True):
            x = np.frombuffer(bytes(key), model.dtype, model.dim)
            if run or x.tobytes() not in logged:
                is_alone = key[x.nbytes] == 1
                if "keys_in_units" in old and model.coding is not None:
                    x = np.asarray(model.coding.encode(x[None])[0], model.dtype)
                rows.append((x, row, is_alone, run, 0))
    # The keys of the aux end with that byte too.
    table = {n: a[:-1] if n.endswith(".0") else a for n, a in old.items() if n.startswith("aux.")}
    if rows:
        x, flagged, is_alone, runs, batches = map(np.array, zip(*rows, strict=True))
        table |= {
            "x": x,
            "values": flagged[:, : model.signature.count],
            "has_fun": flagged[:, -1] > 0,
        }
        table |= {"objective_alone": is_alone, "run": runs, "batch": batches}
    return {CALLS + name: array for name, array in table.items()}
