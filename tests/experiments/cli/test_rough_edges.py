"""Counts, unreadable files, encodings and threads on the command line."""

import io
import json
import sys

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from jcde.experiments import cli


def test_a_budget_may_be_written_with_an_exponent(command):
    ran = command("solve", "cec2006/g08", "--algorithm", "gde", "--max-evals", "1e3", "--json")
    assert json.loads(ran.out)["nfev"] == 1000


@pytest.mark.parametrize("option", ["--max-evals", "--runs"])
@pytest.mark.parametrize(
    "start",
    ["solve no/such", "bench no/such --algorithm gde --out .", "compare no/such", "assess no"],
)
def test_every_command_reads_counts_alike(start, option, command):
    assert "Unknown" in command(*start.split(), option, "2.5e1").err
    for text in ("2.5", "0", "1e99", "nan", "many"):
        ran = command(*start.split(), option, text)
        assert ran.status == 2 and option in ran.err and f"got {text!r}" in ran.err


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("p = 1".encode("utf-16"), "save it as UTF-8"),
        ("p = 'café'".encode("latin-1"), "line 1: (unicode error)"),
        (b"# coding: none\np = 1", "unknown encoding"),
        (b"if 1:\np = 1", "line 2: expected an indented block"),
        (b"p = " + b"-" * 100_000 + b"1", "too deeply nested"),
        (b"p = " + b"1 + " * 100_000 + b"1", "too long"),
    ],
    ids=range(6),
)
def test_a_file_that_python_cannot_read_gives_one_line(source, words, command, tmp_path):
    (tmp_path / "model.py").write_bytes(source)
    ran = command("solve", f"{tmp_path / 'model.py'}:p")
    assert ran.status == 2 and ran.err.count("\n") == 1
    assert "model.py" in ran.err and words in ran.err


def test_redirected_output_may_hold_any_letter(monkeypatch):
    file = io.BytesIO()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(file, "cp1252"))  # as on Windows
    arguments = "solve cec2006/g08 --algorithm gde,label=εDE --max-evals 100"
    assert cli.main(arguments.split()) == 0
    assert "by εDE" in file.getvalue().decode()


def test_a_study_with_no_data_to_generate_refuses_an_instance(command):
    assert "does not take --instance" in command("assess", "cec2006", "--instance", 1).err


def test_a_comparison_gives_blas_one_thread(command, monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    during = []
    monkeypatch.setattr(
        "jcde.experiments.cli.compare.print_comparison", lambda *_: during.append(threads())
    )
    import scipy.linalg  # noqa: F401

    with threadpool_limits(2):
        command("compare", "cec2006/g08", "--solver", "slsqp")
        assert during == [{1}] and threads() == {2}
