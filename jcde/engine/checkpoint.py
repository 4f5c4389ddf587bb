"""Checkpoints: a search's state and the settings that it belongs to, in one file.

Format 2 is a NumPy .npz archive. `header` is JSON, as bytes: the format's name and version, the
settings, the model's values at fixed points, and a SHA-256 of all else. Every other member is one
array of the state, named by its path. Format 1 differs only in those arrays; see `migration`.
"""

import dataclasses
import hashlib
import io
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jcde.backend.files import write_atomically
from jcde.engine import programs
from jcde.engine.migration import from_format_1
from jcde.engine.programs import State
from jcde.engine.search import Search
from jcde.evaluation.model import generic_points
from jcde.evaluation.traced import TracedModel

FORMAT, VERSION = "jcde checkpoint", 2
_X0 = "the digest of x0"  # known to `solve`, but not to a Solver that is handed a state


class CheckpointError(ValueError):
    """A checkpoint that is damaged, or belongs to another solve. The file is left untouched."""


def _digest(*arrays: Any) -> str:
    total = hashlib.sha256()
    for array in map(np.asarray, arrays):
        total.update(f"{array.dtype.str}{array.shape}".encode() + array.tobytes())
    return total.hexdigest()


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
    flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(values)])
    return np.nan_to_num(flat, nan=0.0, posinf=1e30, neginf=-1e30).tolist()


def _named(state: State) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}


def _seal(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> str:
    text = json.dumps([header["settings"], header["values"], sorted(arrays)], sort_keys=True)
    return _digest(
        np.frombuffer(text.encode(), np.uint8), *(arrays[name] for name in sorted(arrays))
    )


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """One file, and the solve that may use it.

    Attributes:
        values: The model's values at fixed points: code cannot be compared, but its effect can.
        is_noisy: Whether the model's values differ from call to call, so that they prove nothing.
    """

    path: Path
    search: Search
    settings: dict[str, str]
    values: list[float]
    is_noisy: Callable[[], bool]

    @classmethod
    def of(
        cls, path: str | os.PathLike, search: Search, runs: int | None = None, x0: Any = None
    ) -> "Checkpoint":
        path = Path(path).expanduser()
        if path.is_dir() or not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
            raise ValueError(f"`checkpoint` must be a file in a writable folder, got {path}")
        model, host = search.model, search.host
        described = _describe_algorithm(search.algorithm) | {
            "max_evals": None if search.task.open_ended else search.max_evals,
            "target": float(search.task.target),
            "runs": runs,
            "dtype": model.dtype,
            "variables": f"{model.dim}, of which {len(model.layout.whole)} whole",
            "constraints": (model.n_inequalities, model.n_equalities),
            "black_box": model.black_box,
            "the digest of the bounds": _digest(model.lower, model.upper)[:12],
            "the digest of equality_tol": _digest(model.equality_tol)[:12],
            "the digest of args": _digest(*search.data)[:12],
        }
        if model.coding is not None:
            described["the statement"] = model.coding.describe()
        if x0 is not None:
            described[_X0] = _digest(x0)[:12]
        settings = {name: str(value) for name, value in described.items()}
        if host is None:
            assert isinstance(model, TracedModel)
            values = [
                model.values(x) for x in generic_points(model.lower, model.upper, model.layout, 8)
            ]
            return cls(path, search, settings, _numbers(values), lambda: False)
        first = _numbers(host.probed[:2])
        return cls(path, search, settings, first, lambda: _numbers(host.call_probe()[:2]) != first)

    def save(self, state: State) -> None:
        arrays = {name: np.asarray(leaf) for name, leaf in _named(state).items()}
        header = {
            "format": FORMAT,
            "version": VERSION,
            "settings": self.settings,
            "values": self.values,
        }
        text = json.dumps(header | {"sha256": _seal(header, arrays)})
        file = io.BytesIO()
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)  # type: ignore[arg-type]
        write_atomically(self.path, file.getvalue())

    def load(self, shapes: State, first_seed: Any = None) -> State:
        """The stored state, which must have the given shapes, and the seed of its first run."""
        header, arrays = self._read()
        stored = header["settings"]
        differences = [
            f"{name} was {stored.get(name, 'unset')} and is now {self.settings.get(name, 'unset')}"
            for name in stored | self.settings
            if stored.get(name) != self.settings.get(name)
            and (name != _X0 or name in stored.keys() & self.settings.keys())
        ]
        if differences:
            raise self._refusal(f"belongs to other settings: {'; '.join(differences)}")
        if not np.allclose(header["values"], self.values, 1e-5, 0) and not self.is_noisy():
            raise self._refusal("belongs to another problem: the functions give other values")
        if first_seed is not None and not np.array_equal(arrays[".seed"].flat[:2], first_seed):
            raise self._refusal("belongs to another key")
        expected = _named(shapes)
        if header["version"] == 1 and _layout(arrays) != _layout(expected):
            blank = _named(self.search.call(programs.blank))
            arrays = from_format_1(
                arrays,
                {name: np.broadcast_to(blank[name], s.shape) for name, s in expected.items()},
            )
        if _layout(arrays) != _layout(expected):
            raise self._refusal("holds the state of another algorithm with the same name")
        leaves = [jax.device_put(arrays[name]) for name in expected]
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    def _read(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        with self.path.open("rb") as file:
            try:
                with np.load(file, allow_pickle=False) as archive:
                    arrays = dict(archive)
                arrays.pop("allow_pickle", None)  # jcde 0.1 on NumPy before 2.2 stored this keyword
                header = json.loads(arrays.pop("header").tobytes())
                version = header["version"] if header["format"] == FORMAT else None
                intact = version in (1, VERSION) and header["sha256"] == _seal(header, arrays)
            except Exception as error:  # zipfile, NumPy and json raise many kinds for bad bytes
                raise self._refusal("is damaged, or is not a checkpoint") from error
        if isinstance(version, int) and version > VERSION:
            raise self._refusal(f"has format {version}, which needs a newer jcde")
        if not intact:
            raise self._refusal("is damaged, or is not a checkpoint")
        return header, arrays

    def _refusal(self, cause: str) -> CheckpointError:
        return CheckpointError(
            f"the checkpoint {self.path} {cause}. It was left untouched; to start afresh, give "
            "another path or delete it"
        )


def _layout(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: (array.shape, array.dtype) for name, array in arrays.items()}
