"""Writing files so that a crash leaves the old content or the new, and never a part."""

import os
import uuid
from pathlib import Path


def write_atomically(path: str | os.PathLike, data: bytes, mode: int = 0o666) -> None:
    """The umask applies to `mode`, as for any new file."""
    path = Path(path)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
