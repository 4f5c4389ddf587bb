"""`jcde results` runs its studies, resumes, and puts their tables into the manual."""

import re
from pathlib import Path

import pytest

from jcde.experiments import manual

PAGES = Path(__file__).resolve().parents[2] / "docs" / "results"
QUICK = ["compare", "cec2006/g24", "--solver", "slsqp", "--runs", "1"]


def place(name, content):
    return f"Before.\n\n<!-- table: {name} -->\n{content}<!-- end -->\n\n"


@pytest.mark.slow
def test_it_resumes_and_fills_the_pages(command, tmp_path, monkeypatch):
    out, page = tmp_path / "out", tmp_path / "page.md"
    out.mkdir()
    (out / "done.md").write_text("| long |\n\n| ε   | b |\n|------|---|\n| 1   | 2 |\n", "utf-8")
    page.write_text(place("done", "old\n") + place("new", "") + place("other", "kept\n"))
    monkeypatch.setattr(manual, "studies", lambda *_: ({"done": ["fails"]}, {"new": QUICK}))
    ran = command("results", out, "--pages", tmp_path)
    assert ran.status == 0 and ran.cells("slsqp")[:2] == ["1/1", "1/1"]
    text = page.read_text("utf-8")
    assert text.startswith(place("done", "\n| ε | b |\n|---|---|\n| 1 | 2 |\n\n"))
    assert "| slsqp | 1/1 |" in text and text.endswith(place("other", "kept\n"))


@pytest.mark.slow
def test_a_study_that_fails_is_named_and_leaves_no_output(tmp_path):
    with pytest.raises(ValueError, match=r"`jcde lst` ended with status 2.*'list'"):
        manual.measure(tmp_path, {"wrong": ["lst"]}, {})
    assert [file.name for file in tmp_path.iterdir()] == ["machine.md"]


def test_figures_of_two_machines_are_not_mixed(command, tmp_path):
    (tmp_path / "machine.md").write_text("| another |\n")
    ran = command("results", tmp_path)
    assert ran.status == 2 and "another machine" in ran.err


@pytest.mark.parametrize("option", ["--minlplib", "--nist", "--pages"])
def test_a_wrong_folder_is_refused_before_anything_is_measured(command, tmp_path, option):
    ran = command("results", tmp_path / "out", option, tmp_path)
    assert ran.status == 2 and str(tmp_path) in ran.err and not list(tmp_path.iterdir())


def test_each_study_has_one_place_in_the_manual():
    text = "".join(page.read_text("utf-8") for page in PAGES.glob("*.md"))
    alone, side_by_side = manual.studies(Path(), Path(), Path())
    places = re.findall(r"<!-- table: (\S+) -->", text)
    assert sorted(places) == sorted(["machine", *alone, *side_by_side])
