"""A stopped solve resumes to the same bits, and a wrong or damaged file is refused untouched."""

import io
import json
import shutil
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_array_equal

import jcde
from jcde import CheckpointError, Problem, Status, solve

SAMPLES = Path(__file__).parents[1] / "samples" / "checkpoints-1"


def model(x, total):
    return x @ x, None, x.sum() - total


def simplex(total=1.0, upper=1.0, **options):
    return Problem.from_model(model, np.zeros(3), upper, args=(total,), **options)


SETTINGS = {"key": 3, "algorithm": jcde.EDEag(), "max_evals": 4000}


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "search.npz"
    assert solve(simplex(), checkpoint=path, max_seconds=0, **SETTINGS).status == Status.TIME_LIMIT
    return path


@pytest.mark.slow
def test_a_file_written_on_an_old_numpy_opens(saved):
    """Before 2.2, NumPy stored the keyword `allow_pickle` as one more array."""
    with np.load(saved) as archive:
        assert "allow_pickle" not in archive
    with zipfile.ZipFile(saved, "a") as archive, archive.open("allow_pickle.npy", "w") as member:
        np.save(member, False)
    assert solve(simplex(), checkpoint=saved, **SETTINGS).nfev == SETTINGS["max_evals"]


def test_twenty_generations_and_twenty_more_in_a_new_process(tmp_path):
    script = """
import sys, jax, jcde, numpy as np
jax.config.update("jax_enable_x64", True)
problem = jcde.Problem.from_model(lambda x, t: (x @ x, None, x.sum() - t), np.zeros(3), 1, args=1.0)
solver = jcde.Solver(problem, jcde.EDEag(), max_evals=4000)
state = solver.init(3)
for _ in range(20):
    state = solver.step(state)
solver.save(sys.argv[1], state)
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "half.npz"], check=True)
    solver = jcde.Solver(simplex(), jcde.EDEag(), max_evals=4000)
    resumed, straight = solver.load(tmp_path / "half.npz"), solver.init(3)
    for generation in range(40):
        straight = solver.step(straight)
        resumed = solver.step(resumed) if generation < 20 else resumed
    assert straight.record.generation == 40
    jax.tree.map(assert_array_equal, resumed, straight)


@pytest.mark.exhaustive
def test_a_killed_solve_resumes_to_the_same_bits(tmp_path):
    script = """
import sys, time, jax, jcde, numpy as np
jax.config.update("jax_enable_x64", True)
def model(x, total):
    time.sleep(0.02)
    return x @ x, None, x.sum() - total
problem = jcde.Problem.from_model(model, np.zeros(3), 1, args=1.0, black_box=True)
jcde.solve(problem, 3, jcde.GDE(), max_evals=30_000, checkpoint=sys.argv[1])
"""
    path = tmp_path / "search.npz"
    with subprocess.Popen([sys.executable, "-c", script, path]) as process:
        while process.poll() is None and not (path.exists() and np.load(path)[".record.nfev"] > 60):
            time.sleep(0.1)
        process.kill()
    assert 60 < np.load(path)[".record.nfev"] < 30_000
    resumed, straight = (
        solve(simplex(black_box=True), 3, jcde.GDE(), max_evals=30_000, checkpoint=file)
        for file in (path, None)
    )
    jax.tree.map(assert_array_equal, resumed, straight)


def test_a_finished_checkpoint_gives_its_result_again(saved):
    straight = solve(simplex(), **SETTINGS)
    for _ in range(2):
        jax.tree.map(assert_array_equal, solve(simplex(), checkpoint=saved, **SETTINGS), straight)
    assert [file.name for file in saved.parent.iterdir()] == [saved.name]


@pytest.mark.parametrize(
    ("problem", "changes", "message"),
    [
        (simplex(), {"key": 4}, "another key"),
        (simplex(), {"max_evals": 5000}, "max_evals was 4000 and is now 5000"),
        (simplex(), {"runs": 2}, "runs was None and is now 2"),
        (simplex(), {"target": 0.5}, "target was -inf"),
        (simplex(), {"x0": [0, 0, 1]}, "x0"),
        (simplex(), {"algorithm": jcde.GDE()}, "algorithm was EDEag and is now GDE"),
        (simplex(), {"algorithm": jcde.EDEag(scale_factor=0.6)}, "scale_factor"),
        (
            simplex(),
            {"algorithm": jcde.EDEag(epsilon_schedule=optax.linear_schedule(1, 0, 9))},
            "epsilon_schedule",
        ),
        (simplex(total=1.5), {}, "args"),
        (simplex(upper=2.0), {}, "bounds"),
        (simplex(equality_tol=0.1), {}, "equality_tol"),
        (
            Problem.from_model(lambda x, t: (x[0], None, x.sum() - t), np.zeros(3), 1, args=1.0),
            {},
            "another problem",
        ),
    ],
)
def test_other_settings_are_refused(saved, problem, changes, message):
    before = saved.read_bytes()
    with pytest.raises(CheckpointError, match=message):
        solve(problem, checkpoint=saved, **SETTINGS | changes)
    assert saved.read_bytes() == before


def test_random_damage_gives_the_right_result_or_a_refusal(saved):
    whole, expected = saved.read_bytes(), solve(simplex(), **SETTINGS)
    rng, refused = np.random.default_rng(0), 0
    for trial in range(60):
        place, damaged = rng.integers(len(whole)), bytearray(whole)
        if trial % 3:
            damaged[place] ^= 1 << rng.integers(8)
        else:
            del damaged[place if trial else 0 :]
        saved.write_bytes(damaged)
        try:
            jax.tree.map(
                assert_array_equal, solve(simplex(), checkpoint=saved, **SETTINGS), expected
            )
        except CheckpointError as error:
            assert "damaged" in str(error) and saved.read_bytes() == damaged
            refused += 1
    assert refused > 40


def test_a_later_format_is_refused(saved):
    header = json.dumps({"format": "jcde checkpoint", "version": 5}).encode()
    file = io.BytesIO()
    np.savez(file, header=np.frombuffer(header, np.uint8))
    saved.write_bytes(file.getvalue())
    with pytest.raises(CheckpointError, match="needs a newer jcde"):
        solve(simplex(), checkpoint=saved, **SETTINGS)


def test_a_full_disk_does_not_lose_the_search(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.warns(UserWarning, match="No space left"):
        assert solve(simplex(), checkpoint=tmp_path / "search.npz", **SETTINGS).nfev == 4000
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["Auto", "GDE", "EDE", "EDEag", "SRSEDEag", "DEwCCM", "EDEkr"])
def test_samples_of_format_1_still_open(name, tmp_path):
    """Each sample is `Solver(simplex(), algorithm, max_evals=4000)`, three steps from key 3."""
    path = shutil.copy(SAMPLES / f"{name}.npz", tmp_path)
    solver = jcde.Solver(simplex(), getattr(jcde, name)(), max_evals=4000)
    state = solver.load(path)
    assert state.record.generation == 3
    assert_array_equal(solver.result(state).x, np.load(path)[".record.best.x"])
    assert jax.eval_shape(solver.step, state).record.nfev.shape == ()


@pytest.mark.smoke
def test_auto_s_sample_of_format_1_resumes_with_its_points_counts_and_history(tmp_path):
    path, stored = shutil.copy(SAMPLES / "Auto.npz", tmp_path), np.load(SAMPLES / "Auto.npz")
    solver = jcde.Solver(simplex(), max_evals=4000)
    solver.save(tmp_path / "again.npz", solver.load(path))
    again = np.load(tmp_path / "again.npz")
    for name in (name for name in stored if name.startswith(".record")):
        assert_array_equal(again[name], stored[name])
    assert_array_equal(again["lasting.sampled.x"], stored[".search.sample.x"])
    assert_array_equal(again["lasting.population.archive"], stored[".search.population.archive"])
    result = solve(simplex(), 3, max_evals=4000, checkpoint=path)
    assert result.nfev == 4000 and abs(result.fun - 1 / 3) < 1e-5


@pytest.mark.parametrize(
    ("version", "name", "options"),
    [
        *((version, "Auto", {}) for version in (2, 3, 4)),
        *((version, "Auto-black-box", {"black_box": True}) for version in (2, 3, 4)),
        pytest.param(
            2, "Auto-whole", {"integer": [True, False, False]}, marks=pytest.mark.exhaustive
        ),
    ],
)
def test_samples_of_later_formats_resume(version, name, options, tmp_path):
    """Made as those of format 1 were."""
    path = shutil.copy(SAMPLES.with_name(f"checkpoints-{version}") / f"{name}.npz", tmp_path)
    state = jcde.Solver(simplex(**options), max_evals=4000).load(path)
    assert state.record.generation == 3
    assert_array_equal(state.record.history.fun, np.load(path)[".record.history.fun"])
    result = solve(simplex(**options), 3, max_evals=4000, checkpoint=path)
    assert result.nfev == 4000 and abs(result.fun - (0.5 if "whole" in name else 1 / 3)) < 1e-5


def test_the_sample_of_a_saved_ask_tell_goes_on():
    search = jcde.AskTell.load(SAMPLES.with_name("checkpoints-2") / "AskTell.npz")
    told = 0
    while not search.done:
        points = search.ask()
        told += len(points)
        search.tell([(x["a"] - 0.2) ** 2 + len(x["metal"]) for x in points])
    assert told < search.result().nfev == 200
    assert search.result().x == {"a": pytest.approx(0.2, abs=1e-5), "metal": "tin"}


def test_a_black_box_that_fails_at_its_first_point_is_still_compared(tmp_path):
    def moved_to(centre):
        def objective(x):
            return (x[0] - centre) ** 2 if x[0] > 4.5 else np.nan

        return Problem(objective, [0.0], 5, black_box=True)

    options = {"x0": [4.8], "max_evals": 20, "checkpoint": tmp_path / "search.npz"}
    assert solve(moved_to(4.6), **options).stats["failures"] > 0
    with pytest.raises(CheckpointError, match="another problem"):
        solve(moved_to(4.9), **options)
