import csv
import dataclasses
import errno
import json
import os
import random
import shutil
import sys

import jax
import numpy as np
import optax
import pytest

import jcde
from jcde.experiments import CampaignError, load_campaign, run_campaign
from jcde.experiments.campaigns import jobs
from jcde.experiments.campaigns.fingerprint import describe, fingerprint
from jcde.experiments.cli import lookup

G08 = jcde.problems.get("cec2006/g08")


def read_csv(file):
    return list(csv.DictReader(file.read_text("utf-8").splitlines()))


def contents(folder):
    files = (file for file in folder.rglob("*") if file.is_file() and file.name != ".lock")
    return {file.relative_to(folder): file.read_bytes() for file in files}


def numbers(results):
    return {
        (o.algorithm, o.case): json.dumps(vars(o) | {"case": 0}, default=np.ndarray.tolist)
        for o in results.outcomes
    }


@pytest.fixture(scope="module")
def disc(models):
    return lookup.own_problems(f"{models}:disc")[0]


@pytest.fixture(scope="module")
def run(disc):
    def run(out, algorithms=None, problems=(G08, disc), **changes):
        settings = {"runs": 3, "max_evals": 3000, "seed": 4, "workers": 1} | changes
        return run_campaign(algorithms or {"GDE": jcde.GDE()}, problems, out, **settings)

    return run


@pytest.fixture(scope="module")
def whole(run, tmp_path_factory):
    return run(tmp_path_factory.mktemp("whole"))


@pytest.fixture
def copy(whole, tmp_path):
    return shutil.copytree(whole.path, tmp_path / "copy")


def test_the_runs_are_those_of_solve(whole):
    result = jcde.solve(G08, 4, jcde.GDE(), max_evals=3000, runs=3)
    rows = read_csv(whole.path / "runs.csv")
    assert [(row["algorithm"], row["problem"], row["dim"], row["run"]) for row in rows] == [
        ("GDE", name, "2", str(run)) for name in ("cec2006/g08", "disc") for run in range(3)
    ]
    for column in ("fun", "violation", "feasible", "nfev"):
        assert [float(row[column]) for row in rows[:3]] == getattr(result, column).tolist()
    np.testing.assert_array_equal(whole.get("GDE", "g08").x, result.x)

    at_300 = [r for r in read_csv(whole.path / "checkpoints.csv")[:9] if r["checkpoint"] == "300"]
    early = jcde.solve(G08, 4, jcde.GDE(), max_evals=300, runs=3)
    assert [float(row["fun"]) for row in at_300] == early.fun.tolist()
    aimed = jcde.solve(G08, 4, jcde.GDE(), max_evals=3000, runs=3, target=G08.best_known + 1e-4)
    assert [int(row["nfev_to_success"]) for row in rows[:3]] == aimed.nfev.tolist()


def test_violations_are_measured_as_the_suites_say():
    g, h = np.array([2.0, -1, 0.5]), np.array([-0.001, 0.00005])
    for cumulative, triple in ((True, [1, 2, 3]), (False, [1, 1, 1])):
        measures = jobs.violation_measures(g, h, 1e-4, cumulative)
        assert [measures[name] for name in ("violated", "c1", "c2", "c3")] == [3, *triple]
        assert measures["mean_violation"] == pytest.approx(2.501 / 5)


def test_a_finished_campaign_runs_nothing(run, whole, copy, monkeypatch):
    monkeypatch.setattr(jobs.Job, "run", lambda job: pytest.fail("it ran"))
    (copy / "runs.csv").unlink()
    assert numbers(run(copy)) == numbers(whole)
    assert contents(copy) == contents(whole.path)


@pytest.mark.parametrize(
    ("changes", "difference"),
    [
        ({"seed": 5}, "seed was 4 and is now 5"),
        ({"runs": 4}, "runs for cec2006/g08 .* was 3 and is now 4"),
        ({"max_evals": 10}, "max_evals for cec2006/g08 .* was 3000 and is now 10"),
        ({"problems": [G08]}, "the problem disc .* is now left out"),
        ({"algorithms": {"DE": jcde.GDE()}}, "algorithms was GDE and is now DE"),
        ({"algorithms": {"GDE": jcde.GDE(scale_factor=0.5)}}, "scale_factor of GDE was 0.9"),
    ],
)
def test_other_settings_are_refused(run, whole, copy, changes, difference):
    with pytest.raises(CampaignError, match=difference):
        run(copy, **changes)
    assert contents(copy) == contents(whole.path)


def test_a_changed_model_is_refused_but_a_changed_comment_is_not(
    run, whole, copy, models, tmp_path, monkeypatch
):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def resume(source):
        (tmp_path / "model.py").write_text(source)
        return run(copy, problems=[G08, *lookup.own_problems(f"{tmp_path}/model.py:disc")])

    assert numbers(resume("# Moved.\n" + models.read_text())) == numbers(whole)
    with pytest.raises(CampaignError, match=r"of GDE on disc .* has changed"):
        resume(models.read_text().replace("RADIUS = 1.0", "RADIUS = 1.5"))


def test_a_schedule_is_described_by_its_numbers():
    one, same, other = (
        jcde.EDE(epsilon_schedule=optax.linear_schedule(1, 0, steps)) for steps in (50, 50, 60)
    )
    assert describe(one) == describe(same) != describe(other)
    assert fingerprint(one) == fingerprint(same) != fingerprint(other)


def test_a_problem_that_raises_loses_no_other_run(command, models, tmp_path):
    problems = f"{models}:broken", f"{models}:disc"
    sizes = "--runs", 3, "--max-evals", 3000, "--workers", 1
    ran = command("bench", *problems, "--algorithm", "gde", *sizes, "--out", tmp_path)
    message = ran.err.splitlines()[-1]
    assert ran.status == 2 and "gde on broken (1D) failed: own_models.py, line " in message
    assert "the mesh is inverted" in message and "holds 1 of 2 jobs" in message
    assert [row["problem"] for row in read_csv(tmp_path / "runs.csv")] == ["disc"] * 3


@pytest.mark.parametrize("writes", range(5))
def test_a_full_disk(run, whole, tmp_path, monkeypatch, writes):
    """The disk fills at the header, at a part or at a table."""
    synced = []

    def fsync(file):
        synced.append(file)
        if len(synced) > writes:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(CampaignError, match=r"Cannot write .*: No space left on device"):
            run(tmp_path)
    saved = contents(tmp_path)
    assert len(saved) == writes
    run(tmp_path)
    assert (tmp_path / "runs.csv").read_bytes() == (whole.path / "runs.csv").read_bytes()
    assert all(contents(tmp_path)[f] == data for f, data in saved.items() if f.suffix != ".csv")


def test_a_damaged_part_is_made_again(run, whole, copy):
    (copy / "parts" / "0-1.json.gz").write_bytes(b"")
    with pytest.raises(CampaignError, match="it will redo GDE on disc"):
        load_campaign(copy)
    run(copy)
    assert (copy / "runs.csv").read_bytes() == (whole.path / "runs.csv").read_bytes()


def test_the_user_s_notes_in_runs_csv_are_kept(run, whole, copy):
    noted = (copy / "runs.csv").read_text().replace("BUDGET_SPENT", "check this", 1)
    (copy / "runs.csv").write_text(noted)
    run(copy)
    assert (copy / "runs.edited-1.csv").read_text() == noted
    assert (copy / "runs.csv").read_bytes() == (whole.path / "runs.csv").read_bytes()


def test_someone_else_s_results_are_not_overwritten(run, tmp_path):
    (tmp_path / "runs.csv").write_text("mine")
    with pytest.raises(CampaignError, match=r"no campaign\.json"):
        run(tmp_path)
    assert (tmp_path / "runs.csv").read_text() == "mine"


def test_format_1_still_opens(sample):
    results = load_campaign(sample)
    assert (results.settings.seed, list(results.settings.algorithms)) == (0, ["gde", "small"])
    assert results.get("gde", "g08").counters["nfev_to_success"][1] == 957
    assert results.get("small", "disc").at()["fun"][2] == -1.414213465469392
    funs = np.concatenate([outcome.at()["fun"] for outcome in results.outcomes])
    assert funs.tolist() == [float(row["fun"]) for row in read_csv(sample / "runs.csv")]


def test_a_later_format_is_named(sample):
    file = sample / "campaign.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"version": 99}))
    with pytest.raises(CampaignError, match=r"version 99.* A newer jcde"):
        load_campaign(sample)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_header_saved_again_by_an_editor_opens(sample, encoding):
    file, before = sample / "campaign.json", numbers(load_campaign(sample))
    file.write_text(json.dumps(json.loads(file.read_text()), indent=4), encoding, newline="\r\n")
    assert numbers(load_campaign(sample)) == before


def test_random_damage_gives_the_right_numbers_or_names_the_file(sample):
    right, intact, chance = numbers(load_campaign(sample)), contents(sample), random.Random(0)
    names, refused = sorted(intact), 0
    for _ in range(600):
        name = chance.choice(names)
        data = intact[name]
        at, noise = chance.randrange(len(data)), chance.randbytes(chance.randint(1, 9))
        damaged = chance.choice(
            [
                data[:at],
                data[:at] + bytes([data[at] ^ 1 << chance.randrange(8)]) + data[at + 1 :],
                data[:at] + noise + data[at:],
                data[:at] + data[at + len(noise) :],
                data[:at] + bytes(len(data) - at),
                intact[chance.choice(names)],
                chance.choice([b"[]", b"null", b"{}", b"[" * 100_000]),
            ]
        )
        (sample / name).write_bytes(damaged)
        try:
            assert numbers(load_campaign(sample)) == right
        except CampaignError as error:
            assert str(name) in str(error)
            refused += 1
        (sample / name).write_bytes(data)
    assert 300 < refused < 600


@pytest.mark.slow
@pytest.mark.parametrize("updating", ["synchronous", "sequential"])
def test_the_example_algorithm(own_algorithm, disc, updating):
    _, algorithm = lookup.find_algorithm(f"{own_algorithm}:CurrentToBest,updating={updating}")
    result = jax.device_get(jcde.solve(disc, 0, algorithm, max_evals=9999))
    assert result.feasible and result.nfev == 9999
    assert result.fun == pytest.approx(-(2**0.5), abs=1e-5)
    with pytest.raises(ValueError, match="`updating` must be"):
        dataclasses.replace(algorithm, updating="both")


def test_the_manual_shows_the_example_as_it_is(own_algorithm):
    page = (own_algorithm.parents[1] / "docs" / "own-algorithm.md").read_text("utf-8")
    source = own_algorithm.read_text("utf-8")
    assert source[source.index("@dataclasses") : source.index("\n\n\nif __name__")] in page
