"""Campaigns and comparisons on problems with choices and `maximize`."""

import numpy as np
import pytest

import jcde
from jcde.experiments import load_campaign, run_campaign
from jcde.experiments.campaigns.fingerprint import fingerprint
from jcde.experiments.cli.lookup import own_problems
from jcde.experiments.significance import pooled_ranks
from jcde.experiments.statistics import success, summarise


@pytest.mark.exhaustive
def test_a_campaign_is_in_the_users_terms(models, tmp_path):
    problems = own_problems(f"{models}:stock")
    run_campaign({"GDE": jcde.GDE()}, problems, tmp_path, runs=3, max_evals=3000, workers=1)
    (outcome,) = load_campaign(tmp_path).outcomes
    assert outcome.case.maximize and success(outcome).rate == 1
    np.testing.assert_allclose(outcome.at()["fun"], 15.6, atol=1e-4)
    np.testing.assert_allclose(outcome.x, [[1, 20, 1]] * 3, atol=1e-4)


def test_the_greatest_run_ranks_first(outcome):
    runs = outcome([1, 3, 2], maximize=True)
    assert summarise(runs).fun[:3] == (3, 2, 1)
    assert pooled_ranks([runs])[0].tolist() == [3, 1, 2]


def test_a_fingerprint_changes_only_with_what_a_problem_uses():
    def of(**settings):
        return fingerprint(jcde.Problem(abs, [0, 0], [1, 2], integer=[1, 0], name="a", **settings))

    assert of() == "e5315eca90fd61d0"  # as in the first release, whose campaigns must resume
    assert of(maximize=True) != of()
    assert fingerprint(jcde.Auto()) == "e9b4313acf8c4964" != fingerprint(jcde.Auto(effort="quick"))
