"""`jcde speed device` names what fails, and goes on. No test asserts a time."""

import dataclasses
import math
import os
import time

import pytest

import jcde
from jcde.experiments.speed.device import checks, tables
from jcde.experiments.speed.device.batches import Timed, all_batches
from jcde.experiments.speed.device.checks import Check, WrongAnswer
from jcde.experiments.speed.device.worker import Failure

NEVER = 1e6  # seconds


def rows(capsys):
    lines = capsys.readouterr().out.strip().splitlines()[2:]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def test_every_algorithm_is_checked_in_both_precisions_with_every_use():
    uses = {}
    for check in checks.all_checks():
        uses.setdefault((check.name, check.precision), set()).update(check.uses.split(", "))
    wanted = {"runs", "vmap", "grad", "a fit", "integers", "a black box"}
    for name in "Auto SQP Multistart GDE GDE3 EDE EDEag EDEkr SRSEDEag DEwCCM".split():
        assert uses[name, "float32"] == uses[name, "float64"] >= wanted


@dataclasses.dataclass(frozen=True, kw_only=True)
class Lazy(jcde.GDE):
    def step(self, key, ledger, population):
        return ledger.stop(jcde.Status.CONVERGED), population


def test_a_wrong_answer_does_not_pass():
    with pytest.raises(WrongAnswer, match=r"f is .*, but should be 0"):
        checks.black_box(Lazy())


@pytest.mark.slow
def test_an_error_or_a_crash_is_named_and_the_rest_goes_on(capsys):
    works = {"raises": (math.sqrt, -1), "crashes": (os._exit, 9), "passes": (math.sqrt, 1)}
    given = [Check(name, "float64", "it", work, (x,)) for name, (work, x) in works.items()]
    faults = tables.run_checks(given, 1, False, time.monotonic() + NEVER)
    assert faults == ["raises in float64, with it", "crashes in float64, with it"]
    error, crash, passed = (row[3] for row in rows(capsys))
    assert error.startswith("FAILED: ValueError") and "crashed" in crash and passed == "right"


def test_checks_that_hang_or_come_too_late_do_not_pass(capsys):
    given = [Check(name, "float32", "it", time.sleep, (NEVER,)) for name in ("hangs", "late")]
    assert len(tables.run_checks(given, 1, False, time.monotonic() + 0.2)) == 2
    assert all(row[3].startswith("NOT CHECKED") for row in rows(capsys))


def test_an_accelerator_is_timed_beside_the_cpu(capsys, monkeypatch):
    def call(worker, seconds, work, size):
        if work == "broken":
            raise Failure("no kernel")
        is_cpu = worker._settings[-1]
        return Timed(3, size * 0.01 if is_cpu else 2, 100 * size, size)

    monkeypatch.setattr(tables.Worker, "call", call)
    gpu, end = tables.Device("gpu", "made up", 1), time.monotonic() + 400
    faults = tables.run_timings({"a": "works", "b": "broken"}, (1000, 100_000), gpu, False, end)
    small, large, broken, _ = rows(capsys)
    assert small == ["a", "1,000", "3.0", "2,000", "20,000", "1,000", "10,000", "5"]
    assert large[3] == "20" and large[6] == "not run: it would take about 1,000 s"
    assert broken[3] == "FAILED: no kernel" and faults[0] == "b, in a batch of 1,000"


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 3])
def test_a_batch_counts_its_solves(size):
    found = all_batches()["SQP, the README's example"](size)
    assert found.succeeded == size < found.evaluations


@pytest.mark.parametrize("words", ["device peers", "peers --minutes 1", "--accelerator-path"])
def test_the_device_s_options_are_its_own(words, command):
    assert "only it takes --minutes" in command("speed", *words.split()).err


@pytest.mark.exhaustive
@pytest.mark.parametrize("path", [[], ["--accelerator-path"]])
def test_the_quick_version_passes(path, command):
    ran = command("speed", "device", "--quick", "--minutes", 60, *path)
    assert ran.status == 0 and "All 12 checks passed" in ran.out
    assert len(ran.cells("GDE, g07")) == 5 + 2 * len(path)
