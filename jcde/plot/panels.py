"""The profiles of an answer, a panel for each variable."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure
from scipy import special

from jcde.analysis.profiles import Profiler
from jcde.analysis.uncertainty import uncertainty
from jcde.interfaces.entering import entry_point
from jcde.modelling.checks import check_number
from jcde.modelling.problem import Problem
from jcde.plot.style import COLOURS, tidy
from jcde.plot.variables import in_units, label_axis
from jcde.result import Result

_MOST_PANELS = 36


@entry_point
def profiles(
    problem: Problem,
    result: Result,
    figure: Any = None,
    *,
    variables: Sequence[str] | None = None,
    confidence: float = 0.95,
    sigma: float | None = None,
) -> Any:
    """For each variable, the best f near the answer while that variable is held at other values.

    Each point is a short solve, and a gap in a curve means that it found no feasible point. For a
    fit, the values whose curve lies below the dashed line form the variable's confidence interval.

    Args:
        problem: Any problem with one objective.
        result: Its answer. Of several runs, the best is taken.
        figure: Where to draw; a new figure by default.
        variables: The names to draw, such as "rate" or "x[0]"; by default all free ones.
        confidence: For a fit, the level of the line.
        sigma: For a fit, as in `jcde.uncertainty`.
    """
    check_number("confidence", confidence, 0.01, 0.999999)
    result = result.best() if isinstance(result, Result) else result
    profiler = Profiler(problem, result)
    if not result.success:
        raise ValueError(f"`result` must be a success to have profiles, but: {result.message}")
    shown = _read_variables(problem, variables, profiler.lower < profiler.upper)
    errors, rise = np.full(problem.dim, np.nan), np.nan
    if problem.is_least_squares or sigma is not None:
        errors, rise = _errors_and_rise(problem, result, confidence, sigma)

    columns = min(len(shown), max(3, math.ceil(len(shown) ** 0.5)))
    rows = math.ceil(len(shown) / columns)
    size = max(2.6 * columns + 0.5, 4.6), 2.3 * rows + 0.5
    figure = figure or Figure(figsize=size, layout="constrained")
    for place, i in enumerate(shown):
        axes = figure.add_subplot(rows, columns, place + 1)
        values, funs = profiler.profile(i, errors[i], rise)
        points = np.tile(profiler.x, (len(values) + 1, 1))
        points[1:, i] = values
        answer, *held = in_units(problem, points)[:, i]
        style = {"ls": "", "marker": "o", "ms": 4} if problem.layout.integer[i] else {"lw": 1.6}
        axes.plot(held, funs, color=COLOURS[0], label="best $f$", **style)
        axes.plot(answer, result.fun, "*", ms=11, color=COLOURS[1], label="answer", clip_on=False)
        if rise > 0:
            least, label = float(result.fun), f"{100 * confidence:g} % confidence"
            axes.axhline(least + rise, color="0.3", ls="--", lw=1, label=label)
            if not problem.layout.integer[i]:
                axes.set_ylim(np.nanmin(funs) - 0.1 * rise, least + 2 * rise)
        _label(axes, problem, i, held, first_in_row=place % columns == 0)
    handles = axes.get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=3, frameon=False)
    return figure


def _read_variables(problem: Problem, variables: Any, free: np.ndarray) -> list[int]:
    names = problem.layout.names()
    if variables is None:
        variables = [names[i] for i in np.flatnonzero(free)]
    variables = [variables] if isinstance(variables, str) else list(variables)
    variables = [key if (key := f"x[{name!r}]") in names else name for name in variables]
    if unknown := [name for name in variables if name not in names]:
        raise ValueError(f"`variables` must be among {names!s:.300}, got {unknown[0]!r}")
    if not 0 < len(variables) <= _MOST_PANELS:
        raise ValueError(
            f"`profiles` draws 1 to {_MOST_PANELS} free variables, got {len(variables)}: name some "
            "in `variables`"
        )
    return [names.index(name) for name in variables]


def _errors_and_rise(
    problem: Problem, result: Result, confidence: float, sigma: float | None
) -> tuple[np.ndarray, float]:
    """The standard errors in the search's coordinates, and f's rise to the confidence level."""
    found, layout = uncertainty(problem, result, sigma=sigma), problem.layout
    share, freedom = (1 + confidence) / 2, int(found.degrees_of_freedom)
    quantile = special.stdtrit(freedom, share) if sigma is None else special.ndtri(share)
    stretch = np.where(layout.mask_of(problem.logs), found.values, 1)
    rise = float(quantile * float(found.sigma)) ** 2
    # The residuals of an exact fit are rounding errors, whose level no solve could resolve.
    eps, errors = np.finfo(problem.dtype).eps, layout.flatten(found.standard_errors)
    is_exact = np.all(errors <= eps**0.5 * np.abs(found.values)) and not found.held.all()
    return errors / stretch, np.nan if is_exact and sigma is None else rise


def _label(axes: Any, problem: Problem, variable: int, held: list, *, first_in_row: bool) -> None:
    label_axis(axes, "x", problem, variable)
    if axes.get_xscale() == "log" and held[-1] < 30 * held[0]:
        axes.set_xscale("linear")  # so short a logarithmic axis would have too few labels
    if axes.get_xscale() == "linear" and not problem.layout.choice[variable]:
        is_integer = bool(problem.layout.integer[variable])
        axes.xaxis.set_major_locator(ticker.MaxNLocator(4, integer=is_integer))
    if first_in_row:
        axes.set_ylabel("sum of squares" if problem.is_least_squares else "$f$")
    tidy(axes)
