"""A search that cannot fit is refused at once, with advice that suits it."""

import numpy as np
import pytest

import jcde
from jcde.run import memory

resource = pytest.importorskip("resource")


def sphere(dim):
    return jcde.Problem(lambda x: x @ x, -np.ones(dim), 1)


def test_the_local_solver_s_matrices_count(monkeypatch):
    monkeypatch.setattr(memory, "memory_bytes", lambda: 16 * 2**30)
    with pytest.raises(ValueError, match="dense matrices of 20,000 variables"):
        jcde.solve(sphere(20_000), 0, jcde.SQP())


def test_a_limit_on_the_address_space_counts(monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (2**20, -1))
    assert memory.memory_bytes() == 2**20


def test_a_control_group_s_limit_counts(monkeypatch, tmp_path):
    if not memory.Path("/proc/self/cgroup").exists():
        pytest.skip("this system has no control groups")
    (tmp_path / "memory").mkdir()
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        (tmp_path / name).write_text(f"{2**21}\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.memory_bytes() == 2**21
