import ctypes
import gc
import mmap
import os
import platform
import signal
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jcde
from jcde.backend.compiling import Kept

jax.config.update("jax_enable_x64", True)
gc.set_threshold(100_000)  # tracing makes many objects, and few of them in cycles
# A job in the background ignores Ctrl-C, and so would the processes that it starts.
signal.signal(signal.SIGINT, signal.default_int_handler)

REFERENCE = Path(__file__).resolve().parents[2] / "shared"
_MEMORY = Path("/proc/self/statm")
_LEAST_GROWTH = 4e8  # bytes between two clearings
_most_bytes = 2.4e9


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile as for a user, slowly")


def pytest_configure(config):
    """Compiling takes most of the tests' time, so it is cut short, here and in new processes."""
    if not hasattr(config, "workerinput"):  # the workers of xdist share their parent's folder
        folder = tempfile.TemporaryDirectory(prefix="jcde-cache-", ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["JCDE_CACHE"] = folder.name
    if config.getoption("optimised"):
        return
    jax.config.update("jax_disable_most_optimizations", True)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    if jax.__version_info__[:2] == (0, 10):  # XLA refuses a flag that it no longer has
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false".strip()


def resident_bytes():
    return int(_MEMORY.read_text().split()[1]) * mmap.PAGESIZE if _MEMORY.exists() else 0


def pytest_runtest_logfinish():
    """JAX keeps every trace and program, which over all the tests comes to many gigabytes."""
    global _most_bytes
    if resident_bytes() > _most_bytes:
        jax.clear_caches()
        Kept.forget_all()
        gc.collect()
        if platform.libc_ver()[0] == "glibc":  # which keeps what its threads have freed
            ctypes.CDLL(None).malloc_trim(0)
        _most_bytes = max(_most_bytes, resident_bytes() + _LEAST_GROWTH)


@pytest.fixture(scope="session")
def shared():
    """The folder of golden values and official data, which may not be redistributed."""
    if not REFERENCE.is_dir():
        pytest.skip("the golden values and the official data are not beside this checkout")
    return REFERENCE


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Both precisions, with JAX's x64 setting to match."""
    jax.config.update("jax_enable_x64", request.param == "float64")
    yield jnp.dtype(request.param)
    jax.config.update("jax_enable_x64", True)


@pytest.fixture
def optimised():
    """Optimised machine code in any case, for long searches, rounding and the compiler itself."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


# Each algorithm is compiled anew for every case. So the usual run has two of them.
ALGORITHMS = ["Auto", "EDEag"] + [
    pytest.param(name, marks=pytest.mark.exhaustive)
    for name in ("GDE", "EDE", "EDEkr", "SRSEDEag", "DEwCCM")
]


@pytest.fixture(params=ALGORITHMS)
def algorithm(request):
    """Every algorithm, with its default settings."""
    return getattr(jcde, request.param)()
