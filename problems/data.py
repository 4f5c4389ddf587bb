"""The organisers' shifts, matrices and tables, from the folder `JCDE_DATA` or a cached download.

Nothing is parsed before its checksum is known to be right: `loadmat` can crash the interpreter
on a damaged file, and returns wrong numbers from others.
"""

import hashlib
import io
import os
import re
import tarfile
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jcde.problems.definition import Matrix, Shift, Table
from jcde.problems.sources import SOURCES

_FOLDER_IN_ZIP = {
    "cec2017": "CEC2017 Matlab-Sept-2024/CEC2017 Pure Matlab",
    "cec2020": "Software/CEC2020/input data",
}


class DataError(ValueError):
    """The official data of a suite could not be had. The message says why, and what to do."""


def load(suite: str, items: Sequence[Shift | Matrix | Table], dim: int) -> list[np.ndarray]:
    """Return the official arrays of one problem, in float64."""
    folder = os.environ.get("JCDE_DATA")
    archive = None if folder else _download(suite)
    arrays = []
    for item in items:
        file = item.file.format(dim=dim)
        variable = item.variable.format(dim=dim) if isinstance(item, Matrix) else "o"
        if archive and suite == "cec2010":
            array = _from_c_source(archive, file, variable, dim)
        else:
            content = _read_zipped(suite, archive, file) if archive else _read_checked(suite, file)
            array = _from_text(content) if isinstance(item, Table) else _from_mat(content, variable)
        arrays.append(array.ravel()[:dim] if isinstance(item, Shift) else array)
    return arrays


def _error(suite: str, cause: str, remedy: str) -> DataError:
    kind = Path(next(iter(SOURCES[suite].files))).suffix
    generating = (
        "; or pass instance=k to generate data from the seed k (results are then not comparable "
        "with published ones)"
    )
    return DataError(
        f"The official {suite} data is not available: {cause}. Either {remedy}; or set JCDE_DATA "
        f"to a folder that holds the organisers' {kind} files in {suite}/"
        f"{'' if suite == 'cec2020' else generating}."
    )


def _read_checked(suite: str, file: str) -> bytes:
    path = Path(os.path.expanduser(os.environ["JCDE_DATA"]), suite, file)
    remedy = "unset JCDE_DATA to download it"
    try:
        content = path.read_bytes()
    except OSError as error:
        raise _error(suite, f"cannot read {path} ({error.strerror})", remedy) from None
    if hashlib.sha256(content).hexdigest()[:16] != SOURCES[suite].files[file]:
        cause = f"{path} is damaged or is not the organisers' file (wrong checksum)"
        raise _error(suite, cause, remedy)
    return content


def _download(suite: str) -> Path:
    """Return the suite's archive in the user's cache, fetching it if it is absent or damaged."""
    import pooch  # slow to import, and most problems need no data

    source = SOURCES[suite]
    path = Path(pooch.os_cache("jcde"), source.archive)
    try:
        pooch.retrieve(source.url, f"sha256:{source.sha256}", path.name, path.parent)
    except OSError as error:  # the errors of requests too, whose own text runs to many lines
        cause = f"the download to the cache failed ({error.strerror or type(error).__name__})"
    except ValueError:
        cause = "the download is damaged (wrong checksum)"
    else:
        return path
    raise _error(suite, cause, f"try again, or save {source.url} as {path}")


def _from_mat(content: bytes, variable: str) -> np.ndarray:
    from scipy.io import loadmat  # slow to import

    return np.asarray(loadmat(io.BytesIO(content))[variable], np.float64)


def _from_text(content: bytes) -> np.ndarray:
    return np.loadtxt(io.BytesIO(content))


def _read_zipped(suite: str, archive: Path, file: str) -> bytes:
    with zipfile.ZipFile(archive) as members:
        return members.read(f"{_FOLDER_IN_ZIP[suite]}/{file}")


def _from_c_source(archive: Path, file: str, variable: str, dim: int) -> np.ndarray:
    """Read what a CEC2010 .mat file holds from the organisers' C code.

    The .mat files are published only in a RAR archive, which Python cannot open.
    """
    with tarfile.open(archive) as members:
        member = members.extractfile("eDEa-2010.0430/CEC2010/fcnsuite.c")
        assert member is not None  # the checksum fixes the archive's content
        text = member.read().decode("ascii")
    number = int(re.findall(r"\d+", file)[0])
    declaration = "double o[30]" if variable == "o" else f"[{dim}][{dim}]"
    start = text.index(f"{declaration} = ", text.index(f"\nC{number:02} ("))
    numbers = text[text.index("{", start) + 1 : text.index("}", start)].split(",")
    values = np.array([float(number) for number in numbers])
    return values if variable == "o" else values.reshape(dim, dim)
