"""Runs and instances spread over the cores give the same bits for any number of them."""

import dataclasses
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jcde
from jcde import GDE, Problem, Status, solve
from jcde.backend import cores


def _distance(x, centre):
    return ((x - centre) ** 2).sum()


def nearest(centre):
    return Problem(_distance, [-1, -1], 1, args=(centre,))


@pytest.mark.parametrize("runs", [5, 131])
def test_runs_do_not_depend_on_the_threads(runs, monkeypatch, tmp_path):
    options = {"algorithm": GDE(), "max_evals": 3000, "target": 1e-6, "runs": runs}
    results = []
    for threads in "13":
        monkeypatch.setenv("JCDE_THREADS", threads)
        results.append(solve(nearest(0.5), **options))
    solve(nearest(0.5), checkpoint=tmp_path / "c", max_seconds=0, **options)
    results.append(solve(nearest(0.5), checkpoint=tmp_path / "c", **options))
    for result in results[1:]:
        jax.tree.map(assert_array_equal, result, results[0])
    assert_array_equal(results[0].status, [Status.TARGET_REACHED] * runs)
    assert len(set(results[0].fun.tolist())) == runs
    assert results[0].fun[0] == solve(nearest(0.5), **options | {"runs": None}).fun


@dataclasses.dataclass(frozen=True)
class _RandomWalk:
    """Its state has a key and a weak type, which must survive every piece."""

    def default_budget(self, dim):
        return 50

    def init(self, key, ledger, seeds):
        return ledger, (key, 0.5)

    def step(self, key, ledger, state):
        (own, drawn), reach = jax.random.split(state[0]), state[1]
        assert jax.typeof(reach).weak_type
        x = reach * jax.random.uniform(drawn, (1, 2), ledger.model.dtype)
        return ledger.evaluate(x)[0], (own, 0.99 * reach)


def test_a_run_does_not_depend_on_how_many_there_are_and_may_keep_any_arrays():
    few, many = (solve(nearest(0.2), 0, _RandomWalk(), runs=runs) for runs in (3, 40))
    assert_array_equal(few.x, many.x[:3])
    assert len(set(many.fun.tolist())) == 40 and many.fun.max() < 0.02


def test_the_work_really_is_on_several_threads():
    together = threading.Barrier(3)
    assert sorted(cores.on_threads(lambda _: together.wait(60), range(3), 3)) == [0, 1, 2]


def test_the_number_of_threads(monkeypatch):
    monkeypatch.delenv("JCDE_THREADS", raising=False)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert cores.thread_count() == 1
    with cores.limited_to(7):
        assert cores.thread_count() == 7
    monkeypatch.setenv("JCDE_THREADS", "0")
    with pytest.raises(ValueError, match="JCDE_THREADS must be an integer"):
        solve(nearest(0.5), 0, GDE(), runs=2)


def test_batched_solves_give_what_vmap_gives(capsys):
    def answer(centre):
        return solve(nearest(centre), 0, GDE(), max_evals=3000)

    centres = np.linspace(-2, 2, 71)
    result = jcde.batched(answer, progress=True)(centres)
    jax.tree.map(assert_array_equal, result, jax.jit(jax.vmap(answer))(centres))
    assert_allclose(result.x[:, 0], centres.clip(-1, 1), atol=1e-4)
    assert "71 instances" in capsys.readouterr().err


def _mixed(key, tree, scale, *, shift):
    return {"sum": tree["a"].sum() * scale + tree["b"] + shift, "key": jax.random.fold_in(key, 1)}


@pytest.mark.slow
@pytest.mark.parametrize("count", [0, 1, 2, 130])
def test_batched_takes_vmap_s_axes(count, dtype):
    in_axes = 0, {"a": -1, "b": None}, None
    tree = {"a": np.arange(3.0 * count).reshape(3, count), "b": jnp.ones(2)}
    arguments, named = (
        (jax.random.split(jax.random.key(0), count), tree, 2),
        {"shift": jnp.arange(count)},
    )
    ours, theirs = (f(_mixed, in_axes)(*arguments, **named) for f in (jcde.batched, jax.vmap))
    assert_array_equal(ours["sum"], theirs["sum"], strict=True)
    assert (ours["key"] == theirs["key"]).all()


def test_batched_keeps_its_pieces_within_the_memory(monkeypatch):
    monkeypatch.setattr("jcde.interfaces.batched.memory_bytes", lambda: 16 * 30_000)
    counts = []
    monkeypatch.setattr(
        "jcde.run.scheduler.on_threads",
        lambda run, pieces, _: counts.append(len(pieces)) or map(run, pieces),
    )
    ramps = jcde.batched(lambda x: x * jnp.arange(1000.0))(np.arange(1000.0))
    assert counts == [334] and ramps[999, 2] == 1998


def test_batched_reads_each_program_once(monkeypatch):
    read = []
    monkeypatch.setattr("jcde.interfaces.batched.waits_for_threads", read.append)
    weights = jnp.arange(1000.0)
    total = jcde.batched(lambda x: (x.sum() * weights).sum())
    for shape, programs in [((3, 1), 1), ((3, 1), 1), ((5, 1), 1), ((3, 2), 2), ((3, 1), 2)]:
        assert_allclose(total(np.ones(shape)), np.full(shape[0], 499_500 * shape[1]))
        assert len(read) == programs


def _in_numpy(x):
    return jax.pure_callback(np.negative, x, x, vmap_method="sequential")


@pytest.mark.parametrize(("negative", "expected"), [(jnp.negative, 3), (_in_numpy, 1)])
def test_batched_keeps_a_callback_on_one_thread_in_every_call(negative, expected, monkeypatch):
    monkeypatch.setenv("JCDE_THREADS", "3")
    used = []
    monkeypatch.setattr(
        "jcde.run.scheduler.on_threads",
        lambda run, firsts, threads: used.append(threads) or map(run, firsts),
    )
    negatives = jcde.batched(negative)
    for _ in range(2):
        assert_array_equal(negatives(np.arange(4.0)), -np.arange(4.0))
    assert used == [expected] * 2


def test_batched_inside_a_transformation_and_its_mistakes():
    square = jcde.batched(jnp.square)
    assert_allclose(jax.grad(lambda x: square(x).sum())(jnp.arange(3.0)), [0, 2, 4])
    with pytest.raises(ValueError, match="inconsistent sizes"):
        jcde.batched(jnp.add)(np.ones(3), np.ones(4))
