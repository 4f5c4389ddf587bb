"""A campaign's folder, format 1.

campaign.json        the settings, with a checksum
parts/A-C.json.gz    the `Outcome` of algorithm A on case C, saved as soon as it is finished
runs.csv             one row a run       } written from the parts, and never read back,
checkpoints.csv      and one a checkpoint } so that a spreadsheet cannot change a result
"""

import contextlib
import dataclasses
import functools
import gzip
import hashlib
import json
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jcde.backend.files import write_atomically
from jcde.experiments.outcomes import Case, Outcome

FORMAT, VERSION = "jcde campaign", 1
_MAX_BYTES = 2**30
_BAD_JSON = (ValueError, KeyError, TypeError, AttributeError, RecursionError)


class CampaignError(ValueError):
    """A campaign could not be run, saved or read. The message says why, and what to do."""


@dataclasses.dataclass(frozen=True)
class Settings:
    """All that decides a campaign's numbers. `algorithms` maps labels to classes and settings."""

    seed: int
    precision: str
    algorithms: dict[str, dict[str, str]]
    cases: tuple[Case, ...]

    @functools.cached_property
    def checksum(self) -> str:
        return _checksum(self.as_json())

    def as_json(self) -> dict[str, Any]:
        settings = dataclasses.asdict(self)
        for case in settings["cases"]:
            if not case["maximize"]:
                del case["maximize"]  # as the first release wrote it, whose checksums must hold
        return settings

    def differences(self, new: "Settings") -> Iterator[str]:
        def compare(was: dict, now: dict, owner: str = "") -> Iterator[str]:
            for name in was | now:
                if was.get(name) != now.get(name):
                    yield f"{name}{owner} was {was.get(name)} and is now {now.get(name)}"

        def outline(settings: Settings) -> dict[str, Any]:
            return {
                "seed": settings.seed,
                "precision": settings.precision,
                "the list of algorithms": ", ".join(settings.algorithms),
            }

        yield from compare(outline(self), outline(new))
        for label in filter(new.algorithms.__contains__, self.algorithms):
            yield from compare(self.algorithms[label], new.algorithms[label], f" of {label}")
        was, now = ({str(case): vars(case) for case in s.cases} for s in (self, new))
        for name in was | now:
            if name in was and name in now:
                yield from compare(was[name], now[name], f" for {name}")
            else:
                yield f"the problem {name} is {'new' if name in now else 'now left out'}"
        if list(was) != list(now):
            yield "the order or the dimensions of the problems differ"


@dataclasses.dataclass(frozen=True)
class Results:
    """A campaign's finished work, by algorithm and then by case, and the command that began it."""

    path: Path
    settings: Settings
    command: str
    outcomes: list[Outcome]

    def get(self, algorithm: str, problem: str, dim: int | None = None) -> Outcome:
        """One outcome. The problem's name may be the full one or the short."""
        found = [
            outcome
            for outcome in self.outcomes
            if outcome.algorithm == algorithm
            and problem in (outcome.case.problem, outcome.case.name)
            and dim in (None, outcome.case.dim)
        ]
        if len(found) != 1:
            raise KeyError(f"{len(found)} outcomes match {algorithm!r}, {problem!r} and {dim=}")
        return found[0]


def load_campaign(path: str | os.PathLike) -> Results:
    """What a campaign has finished so far."""
    path = Path(path)
    settings, command = _read_header(path)
    folder = Folder(path, settings)
    parts = (folder.read(label, case) for label in settings.algorithms for case in settings.cases)
    return Results(path, settings, command, [part[0] for part in parts if part])


@dataclasses.dataclass(frozen=True)
class Folder:
    """The parts of one campaign."""

    path: Path
    settings: Settings

    def _file(self, label: str, case: Case) -> Path:
        numbers = list(self.settings.algorithms).index(label), self.settings.cases.index(case)
        return self.path / "parts" / "{}-{}.json.gz".format(*numbers)

    def save(self, outcome: Outcome, code: str) -> None:
        """Keep an outcome, with the fingerprint of the user's code that gave it."""
        file = self._file(outcome.algorithm, outcome.case)
        content = vars(outcome) | {"case": [self.settings.checksum, file.name], "code": code}
        text = json.dumps(content, default=np.ndarray.tolist)
        write(file, gzip.compress(text.encode(), mtime=0))

    def read(self, label: str, case: Case) -> tuple[Outcome, str] | None:
        """What `save` was given, or None if it has not been called."""
        file = self._file(label, case)
        if not file.exists():
            return None
        try:
            content = json.loads(gzip.decompress(_read(file)))  # gzip has a checksum
            if content.pop("case") != [self.settings.checksum, file.name]:
                raise ValueError("it belongs elsewhere")
            code = content.pop("code")
            for group in ("counters", "history"):
                content[group] = {name: np.array(rows) for name, rows in content[group].items()}
            arrays = {name: np.array(content[name]) for name in ("marks", "x")}
            return Outcome(case=case, **content | arrays), code
        except (OSError, EOFError, zlib.error, *_BAD_JSON) as error:
            raise CampaignError(
                f"{file} is damaged ({error}). Run the campaign's command again: it will redo "
                f"{label} on {case}, and keep the rest."
            ) from error


@contextlib.contextmanager
def open_folder(path: Path, settings: Settings, command: str) -> Iterator[Folder]:
    """A new campaign's folder, or one with the same settings, for this process alone."""
    import filelock

    try:
        path.mkdir(parents=True, exist_ok=True)
        held = filelock.FileLock(path / ".lock").acquire(timeout=0)
    except filelock.Timeout as error:
        raise CampaignError(
            f"Another process is using {path}. Wait for it to end, or use another folder."
        ) from error
    except OSError as error:
        raise CampaignError(f"Cannot use {path} as a folder: {error.strerror}.") from error
    with held:
        if (path / "campaign.json").exists():
            _check_same(path, _read_header(path)[0], settings)
        elif (path / "runs.csv").exists() or any(path.glob("parts/*")):
            raise CampaignError(
                f"{path} holds results but no campaign.json: restore that, or use another folder."
            )
        else:
            content = {"settings": settings.as_json(), "command": command}
            header = {"format": FORMAT, "version": VERSION, "checksum": _checksum(content)}
            write(path / "campaign.json", json.dumps(header | content, indent=1).encode())
        yield Folder(path, settings)


def write(file: Path, data: bytes) -> None:
    try:
        file.parent.mkdir(exist_ok=True)
        write_atomically(file, data)
    except OSError as error:
        raise CampaignError(
            f"Cannot write {file}: {error.strerror}. What was saved before is safe; mend this, "
            "and run the same command again."
        ) from error


def _check_same(path: Path, old: Settings, new: Settings) -> None:
    difference = next(old.differences(new), None)
    if difference:
        raise CampaignError(
            f"{path} holds a campaign with other settings: {difference}. "
            "Repeat its settings to resume it, or use another folder."
        )


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16]


def _read(file: Path) -> bytes:
    if file.stat().st_size > _MAX_BYTES:
        raise ValueError("it is larger than 1 GiB")
    return file.read_bytes()


def _read_header(path: Path) -> tuple[Settings, str]:
    file = path / "campaign.json"
    if not file.is_file():
        fault = "it has no campaign.json" if path.is_dir() else "there is no such folder"
        raise CampaignError(f"{path} is not a campaign's folder: {fault}.")
    try:
        header = json.loads(_read(file))
        found = header["format"], header["version"]
        if found == (FORMAT, VERSION):
            content = {name: header[name] for name in ("settings", "command")}
            if header["checksum"] != _checksum(content):
                raise ValueError("its checksum does not match")
            cases = tuple(
                Case(**case | {"checkpoints": tuple(case["checkpoints"])})
                for case in header["settings"]["cases"]
            )
            return Settings(**header["settings"] | {"cases": cases}), header["command"]
    except _BAD_JSON as error:
        raise CampaignError(
            f"{file} is damaged or was edited ({error}). Restore it: the campaign's command "
            "writes the same file into an empty folder."
        ) from error
    raise CampaignError(
        f"{file} has the format {found[0]!r}, version {found[1]!r}, but this jcde reads "
        f"{FORMAT!r}, version {VERSION}. A newer jcde may read it."
    )
