"""The folder in which compiled programs are kept between processes.

An entry is machine code, so it is read only from a folder that no one else can write to, and only
if its digest is right. Whatever goes wrong here costs time, and nothing else.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import platform
import re
from pathlib import Path

import jax
import jaxlib
import numpy as np
import platformdirs

from jcde.backend.files import write_atomically

MAX_BYTES = 2**29
_SUFFIX = ".program"
_DIGEST_BYTES = 32
_OTHERS_MAY_WRITE = 0o022


def _digest_of_the_code() -> str:
    package = Path(__file__).parents[1]
    files = sorted(package.rglob("*.py"))
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest()


# Taken on import, since the files may be edited while this process goes on with the old code.
CODE = _digest_of_the_code()


@functools.cache
def _machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    first = cpuinfo.read_text().partition("\n\n")[0] if cpuinfo.exists() else platform.processor()
    stable = re.sub(r"(?im)^(cpu mhz|bogomips).*$", "", first)
    versions = jax.__version__, jaxlib.__version__, np.__version__
    return repr((platform.machine(), stable, *versions, importlib.metadata.version("optax")))


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # on Windows a user's own folders are private already
        return True
    return status.st_uid == os.getuid() and not status.st_mode & _OTHERS_MAY_WRITE


def _jax_s_setting() -> str | None:
    """A user who has moved or switched off JAX's own cache means ours too."""
    values = jax.config.values
    if not values["jax_enable_compilation_cache"]:
        return "off"
    folder = values["jax_compilation_cache_dir"]
    return os.path.join(folder, "jcde") if folder and "://" not in folder else None


def entry(key: str) -> Path | None:
    """The file for a program, which need not exist; None if there is no cache to be trusted."""
    setting = os.environ.get("JCDE_CACHE") or _jax_s_setting()
    if setting is not None and setting.lower() == "off":
        return None
    try:
        default = platformdirs.user_cache_path("jcde") / "programs"
        folder = Path(setting).expanduser().absolute() if setting else default
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if not _is_private(folder.stat()):
            return None
    except (OSError, RuntimeError):  # the latter if there is no home folder
        return None
    name = hashlib.sha256("\0".join([CODE, _machine(), key]).encode()).hexdigest()
    return folder / (name + _SUFFIX)


def _seal(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def read(path: Path) -> bytes | None:
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            seal, payload = file.read(_DIGEST_BYTES), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # the entries that were used last are the last to go
    return payload if seal == _seal(path, payload) else None


def write(path: Path, payload: bytes) -> None:
    with contextlib.suppress(OSError):
        write_atomically(path, _seal(path, payload) + payload, mode=0o600)
        _trim(path.parent)


def _trim(folder: Path) -> None:
    """Delete the entries that were used longest ago, and what killed writers left."""
    found = []
    for path in [*folder.glob(f"*{_SUFFIX}"), *folder.glob(f".*{_SUFFIX}.*.tmp")]:
        with contextlib.suppress(OSError):  # another writer may be trimming too
            status = path.stat()
            found.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(found, reverse=True):
        total += size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)
