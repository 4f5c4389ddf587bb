"""The cache changes no number, whatever state it is in, and never gives an old model's answer."""

import concurrent.futures
import gc
import os
import signal
import subprocess
import sys
import threading
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jcde
from jcde import Problem, solve
from jcde.backend import cache, executables
from jcde.backend.compiling import Kept
from jcde.interfaces.arguments import Plan

CPU = jax.devices("cpu")[0]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JCDE_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def finish_storing():
    for thread in threading.enumerate():
        if thread.name == "jcde compiler":
            thread.join()


def traces_in_a_new_process():
    """How often a small program is traced, after the memory of it is gone."""
    traces = []

    def double(x):
        traces.append(x)
        return {"twice": 2 * x}

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(executables, "_kept", type(executables._kept)())
        program = executables.executable(double, (np.ones(3),), CPU, purpose="", identity="double")
    assert program(np.arange(3.0))["twice"].tolist() == [0, 2, 4]
    finish_storing()
    return len(traces)


def test_a_stored_program_is_not_even_traced(folder):
    assert [traces_in_a_new_process() for _ in range(2)] == [1, 0]
    (entry,) = folder.iterdir()
    assert not (folder.stat().st_mode | entry.stat().st_mode) & 0o077


@pytest.mark.parametrize("algorithm", [jcde.SQP(), jcde.GDE()])
def test_what_stored_programs_give_has_the_type_of_any_other_array(folder, algorithm):
    """JAX 0.12 gives the outputs of a loaded program a layout that equals no other."""
    for _ in range(2):
        Kept.forget_all()
        solver = jcde.Solver(Problem(jnp.sum, [0, 0], 1), algorithm, max_evals=99)
        state = solver.step(solver.init())
        result = solver.result(state)
        finish_storing()
    for array in (result.x, result.fun, state.record.best.x):
        assert jax.typeof(array) == jax.typeof(jnp.ones(array.shape, float))


def test_off_keeps_nothing(monkeypatch, tmp_path):
    monkeypatch.setenv("JCDE_CACHE", "off")
    monkeypatch.chdir(tmp_path)
    assert [traces_in_a_new_process() for _ in range(2)] == [1, 1]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b"?" + b[100:]]
)
def test_a_damaged_entry_is_replaced(folder, damage):
    traces_in_a_new_process()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [traces_in_a_new_process() for _ in range(2)] == [1, 0]


def test_a_read_only_folder_is_still_read(folder, monkeypatch):
    def refuse(*arguments, **options):  # permissions would not stop root
        raise PermissionError(13, "Read-only file system")

    with monkeypatch.context() as patch:
        patch.setattr(cache, "write_atomically", refuse)
        assert [traces_in_a_new_process() for _ in range(2)] == [1, 1]
    traces_in_a_new_process()
    monkeypatch.setattr(os, "utime", refuse)
    assert traces_in_a_new_process() == 0


def test_a_folder_that_cannot_be_made_costs_only_time(folder):
    folder.write_text("a file")
    assert traces_in_a_new_process() == 1


@pytest.mark.skipif(os.name != "posix", reason="modes")
@pytest.mark.parametrize("opened", ["folder", "entry"])
def test_what_others_may_write_is_not_loaded(folder, opened):
    traces_in_a_new_process()
    (folder if opened == "folder" else next(folder.iterdir())).chmod(0o777)
    assert traces_in_a_new_process() == 1


def test_changed_code_or_settings_find_no_old_entry(folder, monkeypatch):
    traces_in_a_new_process()
    with jax.default_matmul_precision("highest"):
        assert traces_in_a_new_process() == 1
    monkeypatch.setattr(cache, "CODE", "edited")
    assert traces_in_a_new_process() == 1


def test_two_writers_leave_one_whole_entry(folder):
    path, payloads = cache.entry("same"), [bytes([i]) * 2**20 for i in range(2)]

    def write_and_read(payload):
        return [cache.write(path, payload) or cache.read(path) in payloads for _ in range(20)]

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        assert np.all(list(pool.map(write_and_read, payloads)))
    assert list(folder.iterdir()) == [path]


def test_the_size_is_bounded_and_other_files_are_spared(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 2500)
    paths = [cache.entry(str(i)) for i in range(3)]
    (folder / "notes").write_bytes(bytes(9000))
    for age, path in enumerate(paths):
        cache.write(path, bytes(1000))
        os.utime(path, (age, age))
    assert sorted(folder.iterdir()) == sorted([*paths[1:], folder / "notes"])


CENTRE = 0.25


def _pulled(x):
    return ((x - CENTRE) ** 2).sum()


@pytest.mark.parametrize(
    "options", [{}, {"algorithm": jcde.GDE(), "max_evals": 3000}], ids=["Auto", "GDE"]
)
def test_changed_constants_and_data_give_the_new_answer(options, monkeypatch):
    def answer(objective, args=()):
        return solve(Problem(objective, [-1, -1], 1, args=args), **options).x

    data = np.zeros(2)

    def fit(x):
        return ((x - data) ** 2).sum()

    for value in (0.25, -0.5):
        monkeypatch.setattr(sys.modules[__name__], "CENTRE", value)
        data[:] = value
        assert_allclose(answer(_pulled), value, atol=1e-4)
        assert_allclose(answer(fit), value, atol=1e-4)
        assert_allclose(answer(lambda x, at: ((x - at) ** 2).sum(), (data,)), value, atol=1e-4)


@pytest.mark.slow
def test_constants_inside_calls_rules_and_callbacks_are_seen():
    def kinds(c):
        @jax.custom_jvp
        def shifted(x):
            return x - c

        shifted.defjvp(lambda x, dx: (shifted(*x), *dx))
        yield jax.jit(lambda x: (x - c) ** 2)
        yield lambda x: jax.lax.fori_loop(0, 1, lambda _, y: y - np.full(3, c).mean(), x) ** 2
        table = np.full(3, c)
        yield jax.jit(lambda x: ((x - table) ** 2).sum())
        yield lambda x: shifted(x) ** 2
        yield lambda x: jax.pure_callback(lambda y: y - c, x, x, vmap_method="sequential") ** 2

    for c in (0.25, -0.5):
        for objective in kinds(c):
            assert_allclose(solve(Problem(objective, -1, 1), target=1e-10).x, c, atol=1e-4)


def test_an_edited_constant_and_an_equal_lambda_compile_nothing(caplog):
    def answer(c):
        return solve(Problem(lambda x: jax.nn.softplus(x).sum() - c * x[0], [-1, -1], 1)).x[0]

    answer(0.4)
    before = set(executables._kept._items)
    with jax.log_compiles():
        x = answer(0.6)
    assert x == pytest.approx(np.log(1.5), abs=1e-6)
    assert set(executables._kept._items) == before and "Compiling" not in caplog.text


SCRIPT = """
import jax, jax.numpy as jnp, numpy as np, jcde
jax.config.update("jax_enable_x64", True)
def bowl(x):
    return jnp.linalg.solve(jnp.diag(2 + x), jnp.ones(2)).sum() + x @ x
result = jcde.solve(jcde.Problem(bowl, [-1, -1], 1, inequalities=lambda x: x.sum() - 0.1))
assert result.success
print([np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(result)])
"""


@pytest.mark.exhaustive
def test_an_empty_and_a_full_cache_give_the_same_bits(folder):
    environment = os.environ | {"JAX_LOG_COMPILES": "1"}
    empty, full = (
        subprocess.run(
            [sys.executable, "-c", SCRIPT],
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        )
        for _ in range(2)
    )
    assert empty.stdout == full.stdout
    assert "XLA compilation" in empty.stderr and "XLA compilation" not in full.stderr


@pytest.mark.slow
def test_ctrl_c_while_compiling_is_a_clean_keyboard_interrupt(folder):
    environment = os.environ | {"JAX_LOG_COMPILES": "1"}
    with subprocess.Popen(
        [sys.executable, "-c", SCRIPT], env=environment, stderr=subprocess.PIPE, text=True
    ) as process:
        assert any("Finished jaxpr to MLIR" in line for line in process.stderr)
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.stderr.read()
    assert process.returncode == -signal.SIGINT


def test_a_long_wait_is_named_with_progress_on(capsys, monkeypatch):
    monkeypatch.setattr("jcde.run.progress._LONG_WAIT", 0)
    solve(Problem(lambda x: jnp.cosh(x - 0.125) + jnp.arctan(x) ** 4, -1, 1), progress=True)
    assert "jcde is compiling the model" in capsys.readouterr().err


@pytest.mark.exhaustive
def test_a_program_from_jax_s_own_cache_does_not_spoil_ours(folder, tmp_path):
    script = """
import jax, jax.numpy as jnp, numpy as np
from jcde.backend.executables import executable
ones, CPU = np.ones(3, np.float32), jax.devices()[0]
sine = executable(lambda x: jnp.sin(0 * x), (ones,), CPU, purpose="", identity="sine")
assert sine(ones).sum() == 0
"""
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for cache_folder in (tmp_path / "first", folder, folder):
        environment["JCDE_CACHE"] = str(cache_folder)
        subprocess.run([sys.executable, "-c", script], env=environment, check=True)


@pytest.mark.skipif(threading.current_thread() is not threading.main_thread(), reason="signals")
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_ctrl_c_that_python_drops_while_tracing_is_raised_after_it(folder):
    def drops_it(x):
        weakref.finalize(set(), signal.raise_signal, signal.SIGINT)
        return x

    with pytest.raises(KeyboardInterrupt):
        executables.executable(drops_it, (np.ones(1),), CPU, purpose="", identity="drops it")


def test_programs_that_differ_only_in_which_argument_they_read(folder):
    pair = np.ones(1), np.zeros(1)
    for function, expected in [(lambda a, b: -a, -1), (lambda a, b: -b, 0)]:
        program = executables.executable(function, pair, CPU, purpose="", identity=function)
        assert program(*pair) == expected
        finish_storing()


def test_an_ordinary_model_is_known_in_any_process_and_one_with_a_callback_is_not():
    def identity(objective):
        return Plan(Problem(objective, [0, 0], 1)).search().model.identity

    assert isinstance(identity(lambda x: jax.nn.relu(jnp.where(x > 0, x, jnp.sort(x))).sum()), str)
    assert not isinstance(identity(lambda x: jax.pure_callback(np.sum, x[0], x)), str)


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="this system lists no maps")
def test_the_programs_of_dropped_models_free_their_memory_maps(monkeypatch):
    def maps_after(*powers):
        for power in powers:
            solve(Problem(lambda x, power=power: jnp.sum(x**power), [1, 1], 2), max_evals=99)
        finish_storing()
        gc.collect()
        return Path("/proc/self/maps").read_text().count(" r-xp ")

    monkeypatch.setattr(executables, "_kept", Kept())
    monkeypatch.setattr(executables._kept, "_SIZE", 2)
    # A model that is kept has about ten maps. Another thread may add one of its own meanwhile.
    assert maps_after(11, 12) + 3 > maps_after(13, 14, 15)
