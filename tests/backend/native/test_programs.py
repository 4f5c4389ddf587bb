"""Whole programs: random ones against XLA, requests, work in place, storage, the foreign call."""

import gc
import re
import threading
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_array_equal

from jcde.backend.compiling import Kept
from jcde.backend.native import foreign, llvm, storage
from jcde.backend.native import program as programs
from jcde.backend.native.requests import ask
from jcde.backend.native.rules import table
from jcde.points import Points

SIDE = 6  # of the matrices, which are large enough to be selected by a branch


def random_block(rng, depth):
    """A function from three integer matrices to three. Integers leave no room for rounding."""

    def index(m):
        return m[0, 0] % (SIDE + 2) - 1

    steps = [
        lambda a, b, c: a + 3 * b,
        lambda a, b, c: a.T - b,
        lambda a, b, c: a[::-1] ^ c,
        lambda a, b, c: jnp.where(a > b, b, c),
        lambda a, b, c: lax.select(a[1, 1] % 2 == 0, b, c),
        lambda a, b, c: a @ b,
        lambda a, b, c: a - b.sum(0, dtype=b.dtype) + c.max(1, keepdims=True),
        lambda a, b, c: lax.dynamic_update_index_in_dim(a, b[index(c)], index(b), 0),
        lambda a, b, c: lax.dynamic_update_slice(a, a[:3, :4] + 1, (index(b), index(c))),
        lambda a, b, c: jnp.concatenate([a[2:], b[:2]]),
        lambda a, b, c: a[b[0] % SIDE],
        lambda a, b, c: lax.cumsum(a, 1),
        lambda a, b, c: a.reshape(4, 9).T.reshape(SIDE, SIDE),
        lambda a, b, c: jnp.sort(a),
        lambda a, b, c: a,
    ]

    def nested():
        first, second, kind = (
            random_block(rng, depth - 1),
            random_block(rng, depth - 1),
            rng.integers(3),
        )
        if kind == 0:
            return lambda *m: lax.cond(m[0].sum() % 2 == 0, first, second, *m)
        if kind == 1:  # the loop also reads what was there before it
            return lambda *m: lax.fori_loop(
                0, m[1][0, 1] % 4, lambda _, c: first(c[0], c[1], c[2] + m[0]), m
            )
        return lambda *m: lax.scan(lambda c, row: (first(c[0] + row, *c[1:]), c[1][0]), m, m[2])[0]

    def simple():
        step = steps[rng.integers(len(steps))]
        return lambda *m: (step(*m),)

    plan, count = [], 3
    for _ in range(rng.integers(1, 6)):
        is_nested = depth and rng.random() < 0.4
        plan.append((nested() if is_nested else simple(), rng.integers(count, size=3)))
        count += 3 if is_nested else 1
    outputs = count - 1 - rng.integers(min(count, 5), size=3)

    def block(*matrices):
        for function, places in plan:
            matrices += tuple(function(*(matrices[place] for place in places)))
        return tuple(matrices[place] for place in outputs)

    return block


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(k, marks=pytest.mark.exhaustive) for k in range(12, 200))]
)
def test_a_generated_program_gives_what_xla_gives(build, run, seed):
    rng = np.random.default_rng(seed)
    function, batches = random_block(rng, 3), rng.integers(-9, 9, (4, 3, SIDE, SIDE), np.int32)
    program, reference = build(function, *batches[0]), jax.jit(function)
    for matrices in batches:
        assert_array_equal(run(program, *matrices), reference(*matrices))


def test_updates_in_loops_and_branches_need_no_second_array(agree):
    def fill(table):
        def visit(i, table):
            doubled = lax.dynamic_update_index_in_dim(table, 2 * table[i] + 1, i + 1, 0)
            return lax.select(i == 5, jnp.maximum(doubled, 3), doubled)

        def step(i, table):
            return lax.cond(i % 3 > 0, visit, lambda _, same: same, i, table)

        return lax.fori_loop(0, 9, step, table)

    table = np.ones((100, 100))
    assert agree(fill, table).size < 1.1 * table.nbytes


def test_memory_is_used_again(agree):
    def chain(a):
        for _ in range(20):
            a = a.T @ a[0] + a
        return a

    assert agree(chain, np.zeros((50, 50))).size < 4 * 50 * 50 * 8


def test_no_bit_depends_on_llvm_s_level(build, run, monkeypatch, dtype):
    def sums(a):
        return a @ a[0], a[:, 0] @ a, (a * a + a).sum(), jnp.exp(a).max(0)

    a, compile = np.random.default_rng(0).normal(size=(37, 29)).astype(dtype), llvm.object_code
    outputs = []
    for level in (0, 3):
        monkeypatch.setattr(llvm, "object_code", lambda text, _, level=level: compile(text, level))
        outputs.append(run(build(sums, a), a))
    jax.tree.map(assert_array_equal, *outputs)


def test_subnormal_numbers_are_zero_as_in_xla_but_only_inside(agree):
    tiny = np.finfo(float).tiny
    agree(lambda a, b: a / b > 0, np.full(3, tiny), np.full(3, 4.0))
    assert tiny / np.float64(4) > 0


class Halved(NamedTuple):
    numbers: Any
    offset: Any


def _asking(x):
    """The steps until a sum is below 1, where only the driver can halve, and only XLA can sort."""

    def step(loop):
        half = ask(Halved(loop[1], loop[0]), jax.ShapeDtypeStruct(x.shape, x.dtype))
        return loop[0] + 1, jnp.sort(half)

    steps, rest = lax.while_loop(lambda loop: loop[1].sum() >= 1, step, (np.int32(0), x))
    return {"steps": steps, "best": Points(rest, *[None] * 6)}


def _answered(program, x):
    requests, offsets = program.run(x), []
    while True:
        try:
            name, (numbers, offset), (answer,) = next(requests)
        except StopIteration as end:
            assert offsets == list(range(end.value["steps"]))
            return end.value
        assert name == "Halved"
        answer[...] = numbers / 2
        offsets.append(int(offset))


X = np.array([9.0, 3, 4])


@pytest.mark.smoke
def test_both_drivers_answer_a_request_inside_a_loop(build):
    program = build(_asking, X)
    foreign.register(program)
    in_xla = jax.jit(lambda x: foreign.call(program, lambda by, _, x, __: x / by, 2.0, x))
    for output in (_answered(program, X), in_xla(X)):
        assert output["steps"] == 5 and output["best"].x.tolist() == [3 / 32, 4 / 32, 9 / 32]
    assert not re.search(rf"u8\[{program.size}\]\S* copy\(", in_xla.lower(X).compile().as_text())


def test_a_stored_program_is_neither_traced_nor_compiled(monkeypatch, tmp_path):
    monkeypatch.setenv("JCDE_CACHE", str(tmp_path))
    monkeypatch.setattr(storage, "_kept", Kept())
    first = storage.program(_asking, (X,), "asking")
    for thread in threading.enumerate():
        if thread.name == "jcde compiler":
            thread.join()
    monkeypatch.setattr(storage, "_kept", Kept())
    monkeypatch.setattr(storage, "generate", None)
    stored = storage.program(_asking, (X,), "asking")
    assert stored is not first and (stored.digest, stored.shapes) == (first.digest, first.shapes)
    jax.tree.map(assert_array_equal, _answered(stored, X), _answered(first, X))


def test_a_request_inside_an_equation_with_no_rule_is_refused():
    def in_a_solve(x):
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return lax.custom_linear_solve(lambda y: y, x, lambda _, y: ask(Halved(y, y), like))

    with pytest.raises(NotImplementedError, match="custom_linear_solve"):
        programs.generate(in_a_solve, X)


@pytest.mark.smoke
def test_xla_accepts_the_handlers_and_refuses_one_that_expects_other_structures(monkeypatch):
    assert programs.is_usable()
    monkeypatch.setattr(foreign, "_RUNTIME", foreign._RUNTIME.replace(", 168", ", 999"))
    monkeypatch.setattr(foreign, "_TRIAL", "jcde_other_trial")
    assert not programs.is_usable.__wrapped__()


def test_a_jax_with_other_loops_is_left_to_xla(monkeypatch):
    monkeypatch.delitem(table._RULES, "scan")
    assert not programs.is_usable.__wrapped__()


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="this system lists no maps")
def test_a_dropped_program_frees_its_code(build, run):
    def executable_bytes():
        for thread in threading.enumerate():  # one that ends meanwhile would free other code
            if thread.name == "jcde compiler":
                thread.join()
        gc.collect()
        # Bytes, since the system joins maps that lie side by side.
        ranges = re.findall(r"(\w+)-(\w+) r-xp ", Path("/proc/self/maps").read_text())
        return sum(int(end, 16) - int(start, 16) for start, end in ranges)

    run(build(lambda a: a + 1, X), X)
    before = executable_bytes()
    kept = [build(lambda a, k=k: a + k, X) for k in range(5)]
    assert [run(program, X)[0] for program in kept] == [9, 10, 11, 12, 13]
    assert executable_bytes() > before
    del kept
    assert executable_bytes() <= before
