"""`jcde assess nist`."""

import json

import numpy as np
import pytest
from scipy import stats

X = np.linspace(0, 3, 8)
Y = 1 + 2 * np.arctan(X) / np.pi + 0.1 * np.sin(7 * X)


def rows(text):
    cells = (line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("|"))
    return {first: rest for first, *rest in cells}


@pytest.mark.exhaustive
def test_a_folder_of_regressions(command, tmp_path):
    line = stats.linregress(np.arctan(X) / np.pi, Y)
    right = {
        "formula": "b[0] + b[1] * arctan(x[0]) / pi",
        "starts": [[50, -30]],
        "certified": [line.intercept, line.slope],
        "standard_errors": [line.intercept_stderr, line.stderr],
        "sum_of_squares": (1 - line.rvalue**2) * np.var(Y) * len(Y),
        "x": [X.tolist()],
        "y": Y.tolist(),
    }
    wrong = right | {"sum_of_squares": 1e-3, "standard_errors": [1, 1]}
    (tmp_path / "nist.json").write_text(json.dumps({"Right": right, "Wrong": wrong}))
    table = rows(command("assess", "nist", str(tmp_path)).out)
    assert all(cell.startswith("1/1") for cell in table["Right"][2:-1])
    assert all(cell.startswith("0/1") for cell in table["Wrong"][2:-1])
    assert float(table["Right"][-1]) > 6 and table["Auto"][::3] == ["1/2", "1/2"]


def test_a_folder_without_regressions_is_named(command, tmp_path):
    ran = command("assess", "nist", str(tmp_path))
    assert ran.status == 2 and "nist.json must map" in ran.err
