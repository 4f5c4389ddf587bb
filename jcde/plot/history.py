"""A search's best point against its evaluations."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jcde.plot.style import COLOURS, first_shown, log_scale_with_zero, tidy
from jcde.result import Result


def convergence(result: Result, figure: Any = None) -> Any:
    """The best point's f and violation against evaluations; a line for each run."""
    figure = figure or Figure(figsize=(5, 4.6), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    past, spent = result.history, np.asarray(result.nfev).reshape(-1, 1)
    nfev, fun, violation = (
        np.array(values, float).reshape(len(spent), -1)
        for values in (past.nfev, past.fun, past.violation)
    )
    nfev = np.clip(nfev, 1, np.maximum(spent, 1))
    arrived = np.isclose(fun, fun[:, -1:], 1e-4) & np.isclose(violation, violation[:, -1:], 1e-4)
    early = nfev < first_shown(np.where(arrived, nfev, spent).min())
    fun[early] = violation[early] = np.nan
    style = {"color": COLOURS[0], "lw": 1.4, "alpha": max(len(spent) ** -0.4, 0.15)}
    funs = fun[np.isfinite(fun)]
    if funs.size and funs.min() > 0 and funs.max() > 100 * funs.min():
        top.set_yscale("log")
    dotted = np.insert(violation[:, :-1], 0, violation[:, 0], axis=1) != 0  # up to the solid line
    top.plot(nfev.T, np.where(dotted, fun, np.nan).T, ls=":", **style)
    top.plot(nfev.T, np.where(violation == 0, fun, np.nan).T, **style)
    lines = [Line2D([], [], color=COLOURS[0], ls=dashes) for dashes in ("-", ":")]
    top.legend(lines, ["feasible", "infeasible"], frameon=False)
    top.set_ylabel("$f$")
    bottom.plot(nfev.T, violation.T, **style)
    bottom.set(xscale="log", xlabel="evaluations", ylabel="violation")
    log_scale_with_zero(bottom, violation)
    for axes in (top, bottom):
        tidy(axes)
    figure.align_ylabels()
    return figure
