"""Checkpoints: a search's state, and the settings that it belongs to. `archive` has the file."""

import dataclasses
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jcde.algorithms.auto import Auto
from jcde.algorithms.sparse import SparseAuto
from jcde.backend.cache import CODE
from jcde.backend.keys import run_seed
from jcde.blackbox.outputs import called_at
from jcde.model.model import generic_points
from jcde.model.traced import TracedModel
from jcde.points import Points
from jcde.run import archive, programs, stored_state
from jcde.run.archive import ASKED, CALLS, Arrays, digest, refusal
from jcde.run.drivers import InPython, InXLA
from jcde.run.extension import with_budget
from jcde.run.migration import migrated
from jcde.run.programs import State
from jcde.run.runs import Runs
from jcde.run.search import Search

_X0 = "the digest of x0"  # known to `solve`, but not to a Solver that is handed a state


def writable(path: str | os.PathLike) -> Path:
    path = Path(path).expanduser()
    if path.is_dir() or not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise ValueError(f"`checkpoint` must be a file in a writable folder, got {path}")
    return path


def _describe_algorithm(algorithm: Any) -> dict[str, Any]:
    """The algorithm's name, and those of its settings that are not the default."""
    described: dict[str, Any] = {"algorithm": type(algorithm).__name__}
    for field in dataclasses.fields(algorithm) if dataclasses.is_dataclass(algorithm) else ():
        value = getattr(algorithm, field.name)
        if value == field.default:
            continue
        if callable(value):
            # A function's repr changes with the process; a schedule is known by its values.
            steps = (0, 1, 10, 100, 1000)
            is_schedule = field.name.endswith("schedule")
            value = [f"{float(value(t)):.5g}" for t in steps] if is_schedule else "a function"
        described[field.name] = value
    return described


def _numbers(values: Any) -> list[float]:
    """Flat, finite numbers, as JSON needs."""
    flat = np.concatenate([[], *map(np.ravel, jax.tree.leaves(values))])
    return np.nan_to_num(flat, nan=0.0, posinf=1e30, neginf=-1e30).tolist()


class Stored(NamedTuple):
    """What a checkpoint holds, besides a black box's calls.

    Attributes:
        state: None if the search was saved before it had one.
        is_own: Whether this very code wrote it, so that the search goes on as it would have.
        asked: The batch that an `AskTell` waited for, if the file tells.
        asks_again: Whether the search comes to that batch by itself.
    """

    state: State | None
    is_own: bool
    asked: np.ndarray | None
    asks_again: bool


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """One file, and the solve that may use it.

    Attributes:
        values: The model's values at fixed points: code cannot be compared, but its effect can.
        is_noisy: Whether the model's values differ from call to call, so that they prove nothing.
        working: A point at which a black box works, followed by its values there.
    """

    path: Path
    search: Search
    settings: dict[str, str]
    values: list[float]
    is_noisy: Callable[[], bool]
    working: list[float] | None = None

    @classmethod
    def of(cls, path: Path, search: Search, runs: int | None, with_x0: bool) -> "Checkpoint":
        model, box = search.model, search.box
        described = _describe_algorithm(search.algorithm) | {
            "max_evals": None if search.task.open_ended else search.max_evals,
            "target": float(search.task.target),
            "runs": runs,
            "dtype": model.dtype,
            "variables": f"{model.dim}, of which {len(model.layout.integer_places)} whole",
            "constraints": (model.n_inequalities, model.n_equalities),
            "black_box": model.black_box,
            "the digest of the bounds": digest(model.lower, model.upper)[:12],
            "the digest of equality_tol": digest(model.equality_tol)[:12],
            "the digest of args": digest(*search.data)[:12],
        }
        if search.task.optima:
            described["optima"] = search.task.optima
        if box is not None:
            traits = "noisy", "keep_feasible", "derivatives"
            described |= {name: True for name in traits if getattr(box.problem, name)}
        if model.coding is not None:
            described["the statement"] = model.coding.describe()
        if with_x0:
            # How many probes a black box needed may differ from one process to the next.
            later_probes = range(1, len(box.first_points) if box else 1)
            described[_X0] = digest(np.delete(search.x0, later_probes, 0))[:12]
        settings = {name: str(value) for name, value in described.items()}
        if box is None:
            assert isinstance(model, TracedModel)
            values = [
                model.values(x) for x in generic_points(model.lower, model.upper, model.layout, 8)
            ]
            return cls(path, search, settings, _numbers(values), lambda: False)
        first, (point, last) = _numbers(box.probes[0][1][:2]), box.probes[-1]

        def is_noisy() -> bool:
            again = box.table.is_noisy or search.workers.finish(called_at(box.call, point))
            return again is True or _numbers(again[:2]) != _numbers(last[:2])

        return cls(path, search, settings, first, is_noisy, _numbers((point, last[:2])))

    def save(
        self, state: State | None, asked: Any = None, is_own: bool = True, **notes: Any
    ) -> None:
        """Without a state, the file has only a black box's calls, and the search starts again."""
        arrays = {} if state is None else stored_state.arrays_of(jax.device_get(state), self.search)
        arrays |= {} if asked is None else {ASKED: np.array(asked)}
        if self.search.box is not None:
            table = self.search.box.table
            arrays |= {CALLS + name: array for name, array in table.arrays().items()}
            notes |= {"first_error": table.first_error, "working": self.working}
        notes["code"] = CODE if is_own else None
        header = {"settings": self.settings, "values": self.values, "notes": notes}
        archive.write(self.path, header, arrays)

    def load(self, runs: Runs, checks_key: bool = True, may_call: bool = True) -> Stored:
        """A black box's table gets the stored calls."""
        (header, arrays), search = archive.read(self.path), self.search
        old_budget, state = self._check(header, arrays), None
        if header["version"] == archive.VERSION or search.box is None:
            self._check_best(arrays, may_call)
        if ".seed" in arrays and checks_key:
            seed = jax.jit(run_seed)(runs.words, np.uint32(0))
            if arrays[".seed"].flat[0] != np.asarray(seed)[0]:
                raise refusal(self.path, "belongs to another key")
        is_own, asks_again = header["notes"].get("code") == CODE, False
        if header["version"] < archive.VERSION:
            arrays, asks_again = migrated(arrays, header["version"], runs)
        if ".seed" in arrays:
            axis = () if runs.count is None else (runs.count,)
            shapes = jax.tree.map(lambda like: like.update(shape=axis + like.shape), runs.shapes)
            found = stored_state.state_of(arrays, shapes, search, self._blank, is_own)
            if found is None:
                raise refusal(self.path, "holds the state of another algorithm with the same name")
            state, is_own = found[0], is_own and found[1]
            if old_budget is not None:
                state = with_budget(state, old_budget, search.max_evals)
        if search.box is not None:
            table = search.box.table
            table.load({name.removeprefix(CALLS): array for name, array in arrays.items()})
            table.first_error = header["notes"].get("first_error") or table.first_error
            whole = sum(not call.objective_alone for call in table.charged)
            table.forgotten = max(int(np.sum(arrays.get(".record.nfev", 0))) - whole, 0)
        return Stored(state, is_own, arrays.get(ASKED), is_own or asks_again)

    def _blank(self) -> State:
        if not self.search.is_generated:
            return InXLA(self.search, programs.blank)()
        driver = InPython(self.search, programs.blank)
        driver.wait()
        return self.search.workers.finish(driver.run(None))

    def _check(self, header: dict[str, Any], arrays: Arrays) -> int | None:
        """Refuse the file of another solve. Returns its budget if this one only searches longer."""
        stored, old_budget = header["settings"], None
        if self._extends(stored["max_evals"], arrays):
            is_open = stored["max_evals"] == "None"
            default = self.search.algorithm.default_budget(self.search.model.dim)
            old_budget = default if is_open else int(stored["max_evals"])
            stored = stored | {"max_evals": self.settings["max_evals"]}
        differences = [
            f"{name} was {stored.get(name, 'unset')} and is now {self.settings.get(name, 'unset')}"
            for name in stored | self.settings
            if stored.get(name) != self.settings.get(name)
            and (name != _X0 or name in stored.keys() & self.settings.keys())
        ]
        if differences:
            spent = int(np.max(arrays.get(".record.nfev", 0)))
            advice = f" (it has spent {spent:,}; only Auto can go on, and with a larger budget)"
            advice *= any(line.startswith("max_evals") for line in differences)
            raise refusal(self.path, f"belongs to other settings: {'; '.join(differences)}{advice}")
        pairs, dim = [(header["values"], self.values)], self.search.model.dim
        if (working := header["notes"].get("working")) and working[:dim] == (self.working or [])[
            :dim
        ]:
            pairs.append((working, self.working or []))
        agree = all(len(old) == len(new) and np.allclose(old, new, 1e-5, 0) for old, new in pairs)
        if not agree and not self.is_noisy():
            raise refusal(self.path, "belongs to another problem: the functions give other values")
        return old_budget

    def _check_best(self, arrays: Arrays, may_call: bool) -> None:
        """An edit of the model may show only where the search has got to."""
        search, model = self.search, self.search.model
        if ".seed" not in arrays or not may_call:
            return
        fields: Any = {name: arrays[f".record.best.{name}"] for name in Points._fields}
        best = jax.tree.map(lambda rows: rows[(0,) * fields["fun"].ndim], Points(**fields))
        if not best.violation < np.inf or (search.box is not None and search.box.problem.noisy):
            return
        if search.box is None:
            assert isinstance(model, TracedModel)
            now = np.concatenate(model.values(best.x))
        else:
            called = called_at(search.box.call, np.asarray(model.rounded(best.x)))
            now = search.box.outputs.row(search.workers.finish(called), search.box.barred_fun)[0]
        stored = np.array(_numbers((best.fun, best.g, best.h)))
        # Near an optimum, values are small differences of terms that have the usual sizes.
        seen = self.values if self.working is None else self.working[model.dim :]
        usual = np.median(np.abs(np.resize(seen, (8, len(stored)))), axis=0)
        rounding = np.finfo(model.dtype).eps ** 0.6 * usual
        if not np.allclose(_numbers(now), stored, 1e-5, rounding) and not self.is_noisy():
            raise refusal(
                self.path,
                "belongs to another problem: the functions give other values at its best point",
            )

    def _extends(self, stored: str, arrays: Arrays) -> bool:
        """The papers' algorithms plan by their budget, so only Auto can take another."""
        if self.search.task.open_ended or not isinstance(self.search.algorithm, Auto | SparseAuto):
            return False
        least = np.max(arrays.get(".record.nfev", 0)) if stored == "None" else int(stored) + 1
        return bool(self.search.max_evals >= least)
