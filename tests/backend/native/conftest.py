"""Generated code is run between pages that crash the process, in memory that is full of NaN."""

import ctypes
import mmap

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jcde.backend.native import program as programs
from jcde.backend.native.requests import without_keys


def guarded(size):
    pages, page = -(-size // mmap.PAGESIZE) + 2, mmap.PAGESIZE
    whole = np.frombuffer(mmap.mmap(-1, pages * page), np.uint8)
    whole[:] = 0xFF
    protect = ctypes.CDLL(None).mprotect
    for start in (0, (pages - 1) * page):
        assert not protect(ctypes.c_void_p(whole.ctypes.data + start), ctypes.c_size_t(page), 0)
    block = whole[-page - size : -page]
    block[:4] = 0
    return block


@pytest.fixture(autouse=True)
def guard(monkeypatch):
    monkeypatch.setattr(programs, "new_memory", guarded)


def generated(function, *arguments):
    program, assemble = programs.generate(function, *arguments)
    assemble()
    return program


def output_of(program, *arguments):
    with pytest.raises(StopIteration) as end:
        next(program.run(*arguments))
    return end.value.value


@pytest.fixture
def build():
    return generated


@pytest.fixture
def run():
    return output_of


@pytest.fixture
def agree():
    """Checks that a function gives what XLA gives, and leaves so many equations to XLA."""

    def check(function, *arguments, roundings=0, requests=0):
        program = generated(function, *arguments)
        assert len(program.equations) == requests, list(program.equations)
        ours, theirs = output_of(program, *arguments), jax.jit(function)(*arguments)
        assert jax.tree.structure(ours) == jax.tree.structure(theirs)
        for k, (a, b) in enumerate(zip(without_keys(ours), without_keys(theirs), strict=True)):
            if roundings and b.dtype.kind == "f":
                tolerance = roundings * np.finfo(b.dtype).eps
                assert_allclose(a, b, tolerance, tolerance, err_msg=f"output {k}", strict=True)
            else:
                assert_array_equal(a, b, err_msg=f"output {k}", strict=True)
        return program

    return check
