"""Checkpoints: a search's state, and the settings that it belongs to. `archive` has the file."""

import dataclasses
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jcde.algorithms.auto import Auto
from jcde.engine import archive, programs, stored_state
from jcde.engine.archive import Arrays, digest, refusal
from jcde.engine.extension import with_budget
from jcde.engine.migration import migrated
from jcde.engine.programs import State
from jcde.engine.search import Search
from jcde.evaluation.model import generic_points
from jcde.evaluation.traced import TracedModel

_CALLS = "calls."  # starts the names of a black box's journal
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
    def of(
        cls, path: Path, search: Search, runs: int | None = None, x0: Any = None
    ) -> "Checkpoint":
        model, host = search.model, search.host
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
        if host is not None:
            described |= host.traits
        if model.coding is not None:
            described["the statement"] = model.coding.describe()
        if x0 is not None:
            # How many probes a black box needed may differ from one process to the next.
            described[_X0] = digest(np.delete(x0, range(1, len(host.probe) if host else 1), 0))[:12]
        settings = {name: str(value) for name, value in described.items()}
        if host is None:
            assert isinstance(model, TracedModel)
            values = [
                model.values(x) for x in generic_points(model.lower, model.upper, model.layout, 8)
            ]
            return cls(path, search, settings, _numbers(values), lambda: False)
        first = _numbers(host.probed[:2])

        def is_noisy() -> bool:
            point, values = host.last_probed
            return host.is_noisy or _numbers(host.call_once(point)[:2]) != _numbers(values[:2])

        point, values = host.last_probed
        return cls(path, search, settings, first, is_noisy, _numbers((point, values[:2])))

    def save(self, state: State | None, **notes: Any) -> None:
        """Without a state, the file has only a black box's calls, and the search starts again."""
        arrays = {} if state is None else jax.device_get(stored_state.members(state))
        if self.search.host is not None:
            journal = self.search.host.journal
            arrays |= {_CALLS + name: array for name, array in journal.arrays().items()}
            notes |= {"first_error": journal.first_error, "working": self.working}
        header = {"settings": self.settings, "values": self.values, "notes": notes}
        archive.write(self.path, header, arrays)

    def load(self, shapes: State, first_seed: Any = None) -> State | None:
        """The stored state, which must have the given shapes, and the seed of its first run."""
        header, members = archive.read(self.path)
        arrays = {name: array for name, array in members.items() if not name.startswith(_CALLS)}
        old_budget = self._check(header, arrays)
        if (
            arrays
            and first_seed is not None
            and not np.array_equal(arrays[".seed"].flat[:2], first_seed)
        ):
            raise refusal(self.path, "belongs to another key")
        state = self._state(arrays, shapes, header["version"]) if arrays else None
        if self.search.host is not None:
            journal = self.search.host.journal
            calls = {name.removeprefix(_CALLS): array for name, array in members.items()}
            journal.restore(calls, 0 if state is None else int(state.record.nfev.sum()))
            journal.first_error = header["notes"].get("first_error") or journal.first_error
        if state is not None and old_budget is not None:
            state = with_budget(state, old_budget, self.search.max_evals)
        return jax.device_put(state)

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

    def _extends(self, stored: str, arrays: Arrays) -> bool:
        """The papers' algorithms plan by their budget, so only Auto can take another."""
        if self.search.task.open_ended or not isinstance(self.search.algorithm, Auto):
            return False
        least = np.max(arrays.get(".record.nfev", 0)) if stored == "None" else int(stored) + 1
        return bool(self.search.max_evals >= least)

    def _state(self, arrays: Arrays, shapes: State, version: int) -> State:
        expected = stored_state.members(shapes)
        if version < archive.VERSION:
            arrays = migrated(arrays, shapes, lambda: self.search.call(programs.blank))
        if _layout(arrays) != _layout(expected):
            raise refusal(self.path, "holds the state of another algorithm with the same name")
        return stored_state.state_of(arrays, shapes)


def _layout(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: (array.shape, array.dtype) for name, array in arrays.items()}
