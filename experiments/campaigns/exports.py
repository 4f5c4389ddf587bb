"""A campaign's runs as CSV, for spreadsheets and data frames."""

import csv
import io
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from jcde.experiments.folder import write
from jcde.experiments.outcomes import Outcome
from jcde.status import Status


def csv_bytes(rows: Iterable[Sequence[Any]]) -> bytes:
    """UTF-8 CSV, with numbers in full. Text that a spreadsheet would run gains a leading '."""

    def cell(value: Any) -> Any:
        if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
            return f"'{value}"
        return int(value) if isinstance(value, bool) else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in rows)
    return text.getvalue().encode()


def _rows(outcome: Outcome, columns: dict[str, list]) -> Iterator[dict[str, Any]]:
    case = outcome.case
    names = {"algorithm": outcome.algorithm, "problem": case.problem, "dim": case.dim}
    for run in range(case.runs):
        yield names | {"run": run} | {name: values[run] for name, values in columns.items()}


def _point(outcome: Outcome, nfev: int | None) -> dict[str, list]:
    values = outcome.at(nfev)
    return {name: values[name].tolist() for name in ("fun", "violation", "feasible", *values)}


def _run_rows(outcome: Outcome) -> Iterator[dict[str, Any]]:
    counters = {name: values.tolist() for name, values in outcome.counters.items()}
    counters["status"] = [Status(code).name for code in counters["status"]]
    for name in ("nfev_to_success", "nfev_fd_to_success"):
        counters[name] = [None if math.isnan(count) else int(count) for count in counters[name]]
    return _rows(outcome, _point(outcome, None) | counters)


def _checkpoint_rows(outcome: Outcome) -> Iterator[dict[str, Any]]:
    for nfev in outcome.case.checkpoints:
        yield from _rows(
            outcome, {"checkpoint": [nfev] * outcome.case.runs} | _point(outcome, nfev)
        )


def _tables(outcomes: Sequence[Outcome]) -> Iterator[tuple[str, bytes]]:
    for name, rows_of in (("runs.csv", _run_rows), ("checkpoints.csv", _checkpoint_rows)):
        rows = [row for outcome in outcomes for row in rows_of(outcome)]
        header = list(dict.fromkeys(column for row in rows for column in row))
        yield name, csv_bytes([header, *([row.get(column) for column in header] for row in rows)])


def is_edited(file: Path, fresh: bytes) -> bool:
    """Whether the file says something that the saved runs do not. It may lack rows and columns."""
    if not file.is_file() or (old := file.read_bytes()) == fresh:
        return False
    try:
        was, now = (list(csv.DictReader(io.StringIO(data.decode()))) for data in (old, fresh))
    except (UnicodeError, csv.Error):
        return True
    columns = list(was[0]) if was else []
    known = {tuple(row.get(column) for column in columns) for row in now}
    return any(None in row or tuple(row.values()) not in known for row in was)


def export(path: Path, outcomes: Sequence[Outcome]) -> None:
    """Write runs.csv and checkpoints.csv. A file that the user has changed is moved aside."""
    for name, data in _tables(outcomes) if outcomes else ():
        file = path / name
        if is_edited(file, data):
            spare = (file.with_suffix(f".edited-{n}.csv") for n in itertools.count(1))
            file.rename(next(name for name in spare if not name.exists()))
        write(file, data)


def edited_exports(path: Path, outcomes: Sequence[Outcome]) -> list[Path]:
    return [path / name for name, data in _tables(outcomes) if is_edited(path / name, data)]
