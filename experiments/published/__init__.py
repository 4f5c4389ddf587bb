"""The figures that the papers print, misprints included. `SOURCES` credits each table.

The columns:
    problem, dim, algorithm, fes: The case, and the evaluations spent when the row was taken.
    best, median, worst, mean, std: f over the runs, in which infeasible runs rank last. With
        `err_` it is f − f*, and with `ede_` it is f of plain εDE after 200,000 evaluations.
    *_nviol, c1, c2, c3, vbar: A run's violated constraints; the median run's c triple and v.
    best_vbar, mean_vbar: v of the best run, and its mean over the runs.
    comparable: 0 if a CEC2020 result is missing, is on an older version of its problem, or is below
        the optimum. The official scores count such results all the same.
    fes_*: The evaluations to the first success, over the successful runs.
    afes_pct: The single functions that GDE called, of all functions at all its candidates.
    eval_rate_pct: Objective calls ÷ budget.
    grad_rate_pct: For εDEag, dim × Jacobians ÷ budget. For SRS-εDEag, Jacobians ÷ budget.
    n_func, n_const: Objective and constraint calls until the best point; `omit_pct` compares them.
    marked_infeasible: 1 where the paper stars the values as infeasible.
    t1, t2: The seconds for 10,000 bare evaluations, and for a search of that many.
    better, equal, worse, decision: DEwCCM against its baseline, over the 18 problems.
    edeg_ratio, gde_ratio: That entry's success performance ÷ `best_success_performance`. The
        source repeats g09's ratios for g13, where the entries' own tables give 1.5985 and 38.688.
"""

import csv
from importlib import resources
from typing import Any

Row = dict[str, Any]

_GDE = (
    'S. Kukkonen and J. Lampinen, "Constrained Real-Parameter Optimization with Generalized '
    'Differential Evolution", 2006'
)
_EDEAG = (
    'T. Takahama and S. Sakai, "Constrained Optimization by the ε Constrained Differential '
    'Evolution with an Archive and Gradient-Based Mutation", 2010'
)
_DEWCCM = (
    'N. Hamza, D. Essam and R. Sarker, "Differential Evolution with a Constraint Consensus '
    'Mutation for Solving Optimization Problems", 2014'
)
SOURCES = {
    "gde_cec2006": _GDE,
    "gde_cec2006_checkpoints": _GDE,
    "gde_timing": _GDE,
    "edeag_cec2010": _EDEAG,
    "edeag_timing": _EDEAG,
    "dewccm_cec2010": _DEWCCM,
    "dewccm_wilcoxon": _DEWCCM,
    "srs_cec2010": (
        'C. Bu, W. Luo and T. Zhu, "Differential Evolution with a Species-based Repair Strategy '
        'for Constrained Optimization", 2014'
    ),
    "edekr_cec2006": (
        'T. Takahama and S. Sakai, "Efficient Constrained Optimization by the ε Constrained '
        'Differential Evolution with Rough Approximation Using Kernel Regression", 2013'
    ),
    "edeg_cec2006": (
        'T. Takahama and S. Sakai, "Constrained Optimization by the ε Constrained Differential '
        'Evolution with Gradient-Based Mutation and Feasible Elites", 2006'
    ),
    "best_of_cec2006": (
        'J. J. Liang and P. N. Suganthan, "Comparison of Results on the 2006 CEC Benchmark '
        'Function Set", 2006'
    ),
    "entries_cec2020": (
        "the runs submitted to the CEC2020 competition on real-world constrained optimization, "
        "which its organisers publish in P-N-Suganthan/2020-RW-Constrained-Optimisation"
    ),
    "rdex_cec2017": (
        "RDEx, the winner of the CEC2025 competition. Not a published table: we ran its authors' "
        "C++ code 11 times on each problem, in 30D with 600,000 evaluations"
    ),
}


def rows(table: str, **wanted: Any) -> list[Row]:
    """The rows of one of `SOURCES` that have the wanted values. An empty cell is None.

    Examples:
        >>> [row["fes"] for row in rows("edeag_cec2010", problem="C01", dim=10)]
        [20000, 100000, 200000]
    """
    if table not in SOURCES:
        raise ValueError(f"`table` must be one of {', '.join(SOURCES)}, got {table!r}")
    lines = (resources.files(__name__) / f"{table}.csv").read_text("utf-8").splitlines()
    found = ({name: _value(text) for name, text in line.items()} for line in csv.DictReader(lines))
    return [line for line in found if all(line[name] == wanted[name] for name in wanted)]


def row(table: str, **wanted: Any) -> Row | None:
    """The last such row, which of several checkpoints is the final one; None if there is none.

    Examples:
        >>> row("gde_cec2006", problem="g04")["success_performance"]
        15281
    """
    found = rows(table, **wanted)
    return found[-1] if found else None


def _value(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text or None
