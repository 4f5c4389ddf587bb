"""A table whose p differs from that of the raw values says why."""

import numpy as np
import pytest
from scipy import stats

from jcde.experiments.report.comparisons import ranking_table, wilcoxon_tables
from jcde.experiments.report.groups import Group


@pytest.mark.parametrize("problem", ["own", "cec2006/g08"])
def test_the_captions_say_what_counts_as_a_tie(problem, outcome):
    funs = {"A": 1 + 1e-14 * np.arange(20), "B": 1 + 1e-14 * np.arange(20, 40)}
    row = {
        name: outcome(fun, label=name, problem=problem, best_known=1.0)
        for name, fun in funs.items()
    }
    group = Group("made", {problem: row})
    totals, details = wilcoxon_tables(group)
    assert details.rows[0][2] == 1 and stats.mannwhitneyu(*funs.values()).pvalue < 1e-6
    for table in (totals, details, ranking_table(group)):
        assert "within a relative 1e-10 count as ties" in table.caption
        assert ("within 1e-08 of the best known f" in table.caption) == (problem != "own")
