"""Reading and downloading the organisers' data, with made-up data on a loopback server."""

import hashlib
import io
import tarfile
import threading
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pooch
import pytest
from scipy.io import savemat

from jcde import problems
from jcde.problems.sources import SOURCES

SHIFT = np.linspace(-1, 1, 30)
MATRIX = np.arange(100.0).reshape(10, 10) / 7  # not symmetric, so that a transposition shows
NAMES = ["cec2010/C06", "cec2017/C02"]


def mat(**variables: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    savemat(buffer, variables)
    return buffer.getvalue()


FILES = {
    "cec2010": {"Function6.mat": mat(o=SHIFT), "Function6_M_10D.mat": mat(M=MATRIX)},
    "cec2017": {"Function2.mat": mat(o=SHIFT, M_10=MATRIX)},
    "cec2020": {"FunctionRM_feed.txt": b"  1.5e+00  -0.0e+00\r\n3\t4\r\n"},
}


def tar_of_c_source() -> bytes:
    def braces(array: np.ndarray) -> str:
        return "{" + ",\t\r\n ".join(map(str, array.ravel())) + "};\r\n"

    text = (
        f"void\r\nC05 (double *x)\r\n{{ double o[30] = {braces(-SHIFT)}}}\r\n"
        f"void\r\nC06 (double *x)\r\n{{ double o[30] = {braces(SHIFT)}"
        f"double M1[10][10] = {braces(MATRIX)}}}\r\n"
    ).encode()
    member = tarfile.TarInfo("eDEa-2010.0430/CEC2010/fcnsuite.c")
    member.size = len(text)
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        archive.addfile(member, io.BytesIO(text))
    return buffer.getvalue()


def zip_of(suite: str, folder: str) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for file, content in FILES[suite].items():
            archive.writestr(f"{folder}/{file}", content)
    return buffer.getvalue()


@dataclass
class Site:
    """What the server sends for each suite, and what it was asked for."""

    archives: dict[str, bytes]
    status: int | None = 200  # None drops the connection
    requests: list[str] = field(default_factory=list)


@pytest.fixture(autouse=True)
def site(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Iterator[Site]:
    """Put a loopback server, made-up checksums and an empty cache in place of the real ones."""
    state = Site(
        {
            "cec2010": tar_of_c_source(),
            "cec2017": zip_of("cec2017", "CEC2017 Matlab-Sept-2024/CEC2017 Pure Matlab"),
            "cec2020": zip_of("cec2020", "Software/CEC2020/input data"),
        }
    )

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            state.requests.append(self.path)
            if state.status is not None:
                self.send_response_only(state.status)
                self.end_headers()
                self.wfile.write(state.archives[self.path[1:]])

    monkeypatch.delenv("JCDE_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch, "os_cache", lambda project: tmp_path / "cache" / project)
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        for suite, archive in state.archives.items():
            source = replace(
                SOURCES[suite],
                url=f"http://127.0.0.1:{server.server_port}/{suite}",
                sha256=hashlib.sha256(archive).hexdigest(),
                files={k: hashlib.sha256(v).hexdigest()[:16] for k, v in FILES[suite].items()},
            )
            monkeypatch.setitem(SOURCES, suite, source)
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield state
        server.shutdown()
        thread.join()


@pytest.fixture
def folder(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Path:
    for suite, files in FILES.items():
        (tmp_path / suite).mkdir()
        for file, content in files.items():
            (tmp_path / suite / file).write_bytes(content)
    monkeypatch.setenv("JCDE_DATA", str(tmp_path))
    return tmp_path


def assert_loads(name: str) -> None:
    shift, matrix = problems.get(name).args
    np.testing.assert_array_equal(shift, SHIFT[:10])
    np.testing.assert_array_equal(matrix, MATRIX)


def assert_refuses(name: str, cause: str) -> None:
    with pytest.raises(problems.DataError, match=f"{cause}.*JCDE_DATA.*instance=k") as caught:
        problems.get(name)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("name", NAMES)
def test_downloads_once(name: str, site: Site) -> None:
    assert_loads(name)
    assert_loads(name)
    assert len(site.requests) == 1


@pytest.mark.parametrize("name", NAMES)
def test_a_damaged_cache_is_replaced(name: str, site: Site, tmp_path: Path) -> None:
    assert_loads(name)
    (cached,) = (tmp_path / "cache" / "jcde").iterdir()
    cached.write_bytes(cached.read_bytes()[:-9])
    assert_loads(name)
    assert len(site.requests) == 2


def test_a_damaged_download_is_not_kept(site: Site, tmp_path: Path) -> None:
    site.archives["cec2010"] = b"<html>Sign in to this network</html>"
    assert_refuses("cec2010/C06", "download is damaged")
    assert not list((tmp_path / "cache" / "jcde").iterdir())


@pytest.mark.parametrize("status", [None, 404])
def test_offline_and_the_ways_out(status: int | None, site: Site, tmp_path: Path) -> None:
    site.status = status
    cached = tmp_path / "cache" / "jcde" / "cec2017.zip"
    assert_refuses("cec2017/C02", "download to the cache failed.* as .*cec2017.zip")
    assert problems.get("cec2017/C02", instance=0).dim == 10
    cached.write_bytes(site.archives["cec2017"])
    assert_loads("cec2017/C02")
    assert len(site.requests) == 1


def test_a_cache_that_cannot_be_written(tmp_path: Path) -> None:
    (tmp_path / "cache").touch()
    assert_refuses("cec2010/C06", "download to the cache failed")


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.usefixtures("folder")
def test_a_folder_needs_no_download(name: str, site: Site) -> None:
    assert_loads(name)
    assert not site.requests


def test_tables_from_a_folder_and_from_a_download(
    folder: Path, site: Site, monkeypatch: pytest.MonkeyPatch
) -> None:
    np.testing.assert_array_equal(problems.get("cec2020/RC51").args, [[[1.5, 0], [3, 4]]])
    (folder / "cec2020" / "FunctionRM_feed.txt").write_text("1.5 0\n3 5\n")
    with pytest.raises(problems.DataError, match=r"is damaged.*\.txt files in cec2020/\.$"):
        problems.get("cec2020/RC51")

    monkeypatch.delenv("JCDE_DATA")
    assert problems.get("cec2020/RC15").dim == 7
    assert not site.requests
    np.testing.assert_array_equal(problems.get("cec2020/RC51").args, [[[1.5, 0], [3, 4]]])


def test_missing_and_misshapen_files(folder: Path, site: Site) -> None:
    path = folder / "cec2010" / "Function6_M_10D.mat"
    path.write_bytes(mat(M=MATRIX[:9]))
    assert_refuses("cec2010/C06", "Function6_M_10D.mat is damaged or is not the organisers'")
    path.unlink()
    assert_refuses("cec2010/C06", "cannot read .*Function6_M_10D.mat")
    assert not site.requests


def test_random_damage_is_always_noticed(folder: Path) -> None:
    path = folder / "cec2017" / "Function2.mat"
    intact = path.read_bytes()
    random = np.random.default_rng(0)
    for place in random.integers(len(intact), size=100):
        flipped = bytearray(intact)
        flipped[place] ^= 1 << int(random.integers(8))
        for content in (bytes(flipped), intact[:place]):
            path.write_bytes(content)
            assert_refuses("cec2017/C02", "Function2.mat is damaged")
