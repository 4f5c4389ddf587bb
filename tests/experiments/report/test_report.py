import csv
import html.parser
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

from jcde.experiments import CampaignError, load_campaign, report
from jcde.experiments.campaigns.exports import export
from jcde.experiments.report import write_report
from jcde.experiments.report.table import Table

NAMES = ["<script>", "=1+1", "a_b%", r"$\frac{&#~^", '"a,b" --[x]']


class Page(html.parser.HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.tags, self.texts, self.addresses = [], [], []
        self.feed(file.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("href", "src")]

    def handle_data(self, text):
        self.texts.append(text)


def table(folder, name):
    return list(csv.DictReader((folder / "tables" / f"{name}.csv").read_text("utf-8").splitlines()))


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(report, "_pictures", lambda groups: [[] for _ in groups])


@pytest.mark.slow
def test_the_report_on_the_sample(command, sample):
    pytest.importorskip("matplotlib")
    ran = command("report", sample)
    assert (ran.status, ran.err) == (0, "") and str(sample / "report.html") in ran.out
    page = Page(sample / "report.html")
    linked = {sample / a for a in page.addresses if not a.startswith(("#", "data:"))}
    assert linked == {*sample.glob("tables/*"), *sample.glob("figures/*")}
    assert page.tags.count("img") == len(list(sample.glob("figures/*.pdf"))) == 4
    for wanted in ("--max-evals 1000", "population_size=10", "jax 0.10.2", "these differ"):
        assert wanted in "".join(page.texts)

    row = table(sample, "cec2006-results")[0]
    assert float(row["median"]) == -0.09565636701980494 - -0.0958250414180359
    performances = [row["success performance"] for row in table(sample, "cec2006-success")]
    assert list(map(float, performances)) == [957 * 3, (443 + 457 + 414) / 3]
    assert [row["algorithm"] for row in table(sample, "own-problems-ranking")] == ["small", "gde"]


def test_published_figures_stand_beside_ours(campaign_of, outcome, no_figures):
    folder = campaign_of(
        [
            outcome([-15], problem="cec2006/g01", best_known=-15, max_evals=5000),
            outcome([0], problem="cec2010/C01", max_evals=200_000),
            outcome([0], problem="cec2010/C01 (instance 1)", official=False),
        ]
    )
    write_report(folder)
    best = {row["algorithm"]: float(row["best"]) for row in table(folder, "cec2006-published")}
    assert best == {"A": 0, "GDE (published)": 3.5763, "εDEkr (published)": 0}
    rows = table(folder, "cec2006-published-success")
    assert [row["success performance"] for row in rows] == ["", "40519", "59308", "25115"]
    rows = table(folder, "cec2010-10d-published")
    assert [(row["evaluations"], row["best"]) for row in rows[1:]] == [("200000", "-0.7473104")] * 3
    assert not list(folder.glob("tables/*generated*published*"))


def test_every_official_problem_finds_its_published_rows(campaign_of, outcome, no_figures):
    outcomes = [outcome([0], problem=f"cec2006/g{i:02}", best_known=0) for i in range(1, 25)]
    outcomes += [outcome([0], problem=f"cec2010/C{i:02}", dim=30) for i in range(1, 19)]
    folder = campaign_of(outcomes)
    write_report(folder)
    assert len(table(folder, "cec2010-30d-published")) == 18 * 4
    assert len(table(folder, "cec2006-published")) == 24 * 2 + 13


def test_several_folders_are_compared(campaign_of, outcome, no_figures):
    first = campaign_of([outcome(range(9))], "old")
    second = campaign_of([outcome(range(-9, 0)), outcome([1], problem="extra")], "new")
    page = write_report(first, second, first)
    (row,) = table(first, "own-problems-wilcoxon")
    assert list(row.values()) == ["A", "A (new)", "0", "0", "1", "0", "0", "1"]
    assert "on only 1 of these problems" in page.read_text("utf-8")
    with pytest.raises(CampaignError, match=r"max_evals 50 in .* cannot be compared"):
        write_report(first, campaign_of([outcome([1], max_evals=50)], "short"))


def test_an_unfinished_campaign_says_so(sample, no_figures):
    (sample / "parts" / "1-0.json.gz").unlink()
    with pytest.warns(UserWarning, match="a part is missing"):
        assert "unfinished: 3 of 4 jobs" in write_report(sample).read_text("utf-8")
    shutil.rmtree(sample / "parts")
    with pytest.raises(CampaignError, match="no finished runs"):
        write_report(sample)


def test_without_matplotlib_the_tables_are_written(sample, monkeypatch):
    monkeypatch.setitem(sys.modules, "jcde.experiments.report.figures", None)
    with pytest.warns(UserWarning, match="extra `plot`"):
        page = write_report(sample)
    assert "table" in Page(page).tags and "img" not in Page(page).tags


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace(",", ";").replace(".", ",").encode("cp1252"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: text.encode("utf-8-sig"),
        lambda text: re.sub(r"(\.\d{6})\d+", r"\1", text).encode(),
        lambda text: text.replace("\n", "\r").replace("gde", "GDE").encode(),
    ],
)
@pytest.mark.filterwarnings("always:.*saved by another program")
def test_runs_csv_saved_again_gives_the_same_report(command, sample, save, no_figures):
    before = write_report(sample).read_bytes()
    file = sample / "runs.csv"
    file.write_bytes(file.read_bytes().replace(b"\n", b"\r\n"))
    assert command("report", sample).err == ""
    file.write_bytes(save(file.read_text()))
    ran = command("report", sample)
    assert ran.status == 0 and ran.err.startswith(f"jcde: warning: {file} differs")
    assert (sample / "report.html").read_bytes() == before


@pytest.fixture
def odd_names(campaign_of, outcome):
    funs = {"<b>_%$^$": [1, 2, 3], "=2+2": [np.nan, np.inf, 1e300]}
    outcomes = [outcome(funs[p], label=label, problem=p) for label in NAMES for p in funs]
    return campaign_of(outcomes, "<i>", "jcde bench </code><script>")


def test_names_stay_text(odd_names):
    pytest.importorskip("matplotlib")
    page = Page(write_report(odd_names))
    assert not {"script", "b", "i"} & set(page.tags)
    assert {*NAMES, "<b>_%$^$", "jcde bench </code><script>"} <= set(page.texts)

    export(odd_names, load_campaign(odd_names).outcomes)
    for file in odd_names.rglob("*.csv"):
        cells = {cell for row in csv.reader(file.read_text("utf-8").splitlines()) for cell in row}
        assert not [cell for cell in cells if cell.startswith("=")]
        if file.stem in ("runs", "own-problems-results"):
            assert {"<script>", "'=1+1", "a_b%", NAMES[-1], "'=2+2"} <= cells
    latex = (odd_names / "tables" / "own-problems-ranking.tex").read_text("utf-8")
    for escaped in (
        r"\textless{}script\textgreater{} & ",
        r"a\_b\% & ",
        r"\$\textbackslash{}frac\{\&\#\textasciitilde{}\textasciicircum{} & ",
        "-{}-{[}x{]} & ",
    ):
        assert escaped in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_latex_accepts_the_tables(odd_names, sample, no_figures):
    write_report(odd_names, sample)
    inputs = "".join(rf"\input{{tables/{f.name}}}" for f in odd_names.glob("tables/*.tex"))
    start = r"\documentclass[twocolumn]{article}\usepackage{booktabs,graphicx}\begin{document}"
    (odd_names / "paper.tex").write_text(rf"{start}{inputs}\end{{document}}")
    program = ["pdflatex", "-interaction=nonstopmode", "paper.tex"]
    ran = subprocess.run(program, cwd=odd_names, capture_output=True, text=True, errors="replace")
    assert ran.returncode == 0 and "too large" not in ran.stdout, ran.stdout


def test_a_long_table_goes_on_in_another_float():
    rows = [[f"p{i // 3}", i] for i in range(45)]
    latex = Table("long", "Long", "", {"problem": "", "n": "d"}, rows).latex().decode()
    first, second = latex.split(r"\begin{table*}")[1:]
    assert " & 38 " in first and "p13 & 39 " in second and "continued" in second
    assert re.findall(r"& (\d+) ", latex) == list(map(str, range(45)))
