"""The file of a checkpoint: named arrays and a header, sealed against damage.

It is a NumPy .npz archive. `header` is JSON, as bytes: the format's name and version, what
`checkpoint` puts there, and a SHA-256 of all else. `stored_state` names the arrays. Format 1 had no
`notes`; see also `migration`.
"""

import hashlib
import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from jcde.backend.files import write_atomically

FORMAT, VERSION = "jcde checkpoint", 4
CALLS = "calls."  # begins the names of a black box's table
ASKED = "asked"  # the batch that an AskTell waits for
Arrays = dict[str, np.ndarray]


class CheckpointError(ValueError):
    """A checkpoint that is damaged, or belongs to another solve. The file is left untouched."""


def refusal(path: Path, cause: str) -> CheckpointError:
    return CheckpointError(
        f"the checkpoint {path} {cause}. It was left untouched; to start afresh, give another path "
        "or delete it"
    )


def digest(*arrays: Any) -> str:
    total = hashlib.sha256()
    for array in map(np.asarray, arrays):
        total.update(f"{array.dtype.str}{array.shape}".encode() + array.tobytes())
    return total.hexdigest()


def _seal(header: dict[str, Any], arrays: Arrays) -> str:
    notes = [header["notes"]] if header["version"] > 1 else []
    text = json.dumps(
        [header["settings"], header["values"], sorted(arrays), *notes], sort_keys=True
    )
    return digest(
        np.frombuffer(text.encode(), np.uint8), *(arrays[name] for name in sorted(arrays))
    )


def write(path: Path, header: dict[str, Any], arrays: Arrays) -> None:
    header = {"format": FORMAT, "version": VERSION} | header
    text = json.dumps(header | {"sha256": _seal(header, arrays)})
    file = io.BytesIO()
    np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)  # type: ignore[arg-type]
    write_atomically(path, file.getvalue())


def read(path: Path) -> tuple[dict[str, Any], Arrays]:
    with path.open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            arrays.pop("allow_pickle", None)  # jcde 0.1 on NumPy before 2.2 stored this keyword
            header = json.loads(arrays.pop("header").tobytes())
            version = header["version"] if header["format"] == FORMAT else None
            intact = version in range(1, VERSION + 1) and header["sha256"] == _seal(header, arrays)
        except Exception as error:  # zipfile, NumPy and json raise many kinds for bad bytes
            raise refusal(path, "is damaged, or is not a checkpoint") from error
    if isinstance(version, int) and version > VERSION:
        raise refusal(path, f"has format {version}, which needs a newer jcde")
    if not intact:
        raise refusal(path, "is damaged, or is not a checkpoint")
    return {"notes": {}} | header, arrays
