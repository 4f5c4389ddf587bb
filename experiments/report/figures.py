"""A report's figures, each as SVG for the page and as PDF for a paper."""

from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib.lines
import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jcde.experiments.outcomes import SUCCESS_TOLERANCE, Outcome
from jcde.experiments.report.groups import Group, slug
from jcde.experiments.report.section import Picture
from jcde.plot.style import COLOURS, first_shown, log_scale_with_zero, render, tidy

_DASHES = ("-", "--", "-.", (0, (1, 1)), (0, (5, 1, 1, 1, 1, 1)))  # for print in grey
_STYLE: Any = {"font.size": 8, "lines.linewidth": 1.3, "axes.formatter.use_mathtext": True}
_WIDTH = 3.5  # inches: one column of a journal's two
_LEGEND_LETTERS = 52


def pictures(group: Group, labels: Sequence[str]) -> Iterator[Picture]:
    """The share solved, then each problem's convergence. `labels` gives algorithms their styles."""
    styles = {
        label: {"color": COLOURS[i % len(COLOURS)], "ls": _DASHES[i % len(_DASHES)]}
        for i, label in enumerate(labels)
    }
    with matplotlib.style.context(["default", _STYLE]):
        if group.complete:
            yield _solved(group, styles)
        for number, row in enumerate(group.problems.values(), 1):
            outcomes = list(row.values())
            case = outcomes[0].case
            stem = slug(case.name) if case.suite else f"{number}-{slug(case.name)}"
            figure = _convergence(outcomes, styles)
            yield _picture(figure, f"{group.name}-convergence-{stem}", f"Convergence on {case}")


def _picture(figure: Figure, name: str, title: str, caption: str = "") -> Picture:
    svg = render(figure, "svg")
    figure.set_layout_engine("none")  # it is laid out now, which takes most of the time
    return Picture(name, title, caption, svg, render(figure, "pdf"))


def _figure(height: float, labels: Sequence[str], styles: dict[str, dict]) -> Figure:
    """An empty figure with a legend beneath it."""
    columns = int(np.clip(_LEGEND_LETTERS // (max(map(len, labels)) + 7), 1, len(labels)))
    if sum(len(label) + 7 for label in labels) <= _LEGEND_LETTERS:
        columns = len(labels)
    rows = -(-len(labels) // columns)
    figure = Figure(figsize=(_WIDTH, height + 0.17 * rows), layout="constrained")
    legend = figure.legend(
        [matplotlib.lines.Line2D([], [], **styles[label]) for label in labels],
        list(map(_shortened, labels)),
        loc="outside lower center",
        ncols=-(-len(labels) // rows),
        frameon=False,
        columnspacing=1.2,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def _shortened(text: str) -> str:
    half = _LEGEND_LETTERS // 2 - 3
    return text if len(text) <= 2 * half + 1 else f"{text[:half]}…{text[-half:]}"


def _feasible_funs(outcome: Outcome) -> np.ndarray:
    """With the sign that makes less better."""
    fun = outcome.case.sign * outcome.history["fun"]
    return np.where((outcome.history["violation"] == 0) & np.isfinite(fun), fun, np.inf)


def _reference(outcomes: Sequence[Outcome]) -> float:
    """The best known f, or else the best that any of these runs found."""
    known, sign = outcomes[0].case.best_known, outcomes[0].case.sign
    return min(_feasible_funs(o).min() for o in outcomes) if known is None else sign * known


def _quartiles(values: np.ndarray) -> np.ndarray:
    """Of the runs. Each is the value of a run, so that infinity does not spread."""
    values = np.where(np.isnan(values), np.inf, values)
    return np.quantile(values, [0.25, 0.5, 0.75], axis=0, method="lower")


def _convergence(outcomes: Sequence[Outcome], styles: dict[str, dict]) -> Figure:
    case, reference = outcomes[0].case, _reference(outcomes)
    figure = _figure(3.3, [outcome.algorithm for outcome in outcomes], styles)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    top.set_title(_shortened(str(case)), fontsize=9, parse_math=False)
    successes = np.concatenate([outcome.counters["nfev_to_success"] for outcome in outcomes])
    first = first_shown(np.fmin.reduce(10 * successes, initial=case.max_evals))

    def draw(axes: Any, curves: list[np.ndarray], logarithmic: bool) -> None:
        shown = [
            (outcome.marks[outcome.marks >= first], curve[:, outcome.marks >= first])
            for outcome, curve in zip(outcomes, curves, strict=True)
        ]
        for outcome, (marks, (_, median, _)) in zip(outcomes, shown, strict=True):
            # A dot, or a median that is first feasible at the last mark would not show.
            lone = "." if np.isfinite(median).sum() == 1 else ""
            axes.plot(marks, median, marker=lone, **styles[outcome.algorithm])
        if logarithmic:
            log_scale_with_zero(axes, np.hstack([curve for _, curve in shown]))
        floor, ceiling = axes.set_ylim(axes.get_ylim())
        for outcome, (marks, curve) in zip(outcomes, shown, strict=True):
            low, _, high = np.clip(curve, floor, ceiling)
            band = {"color": styles[outcome.algorithm]["color"], "alpha": 0.15, "lw": 0}
            axes.fill_between(marks, low, high, np.isfinite(curve[1]), **band)
        tidy(axes)

    funs = [_quartiles(_feasible_funs(outcome)) for outcome in outcomes]
    if any(np.isfinite(median).any() for _, median, _ in funs):
        draw(top, [np.maximum(curve - reference, 0) for curve in funs], True)
        best = "f^*" if case.best_known is not None else r"f_\mathrm{best}"
        top.set_ylabel(f"${best} - f$" if case.maximize else f"$f - {best}$")
    else:
        draw(top, [_quartiles(outcome.history["fun"]) for outcome in outcomes], False)
        top.set_ylabel("$f$ (infeasible)")
    draw(bottom, [_quartiles(outcome.history["mean_violation"]) for outcome in outcomes], True)
    bottom.set(xscale="log", xlabel="evaluations", ylabel="mean violation")
    bottom.set_xlim(max(first, outcomes[0].marks[0]), case.max_evals * 1.05)
    figure.align_ylabels()
    return figure


def _solved(group: Group, styles: dict[str, dict]) -> Picture:
    known = [row for row in group.complete if row[0].case.best_known is not None]
    rows = known or group.complete

    def evaluations(outcome: Outcome, row: Sequence[Outcome]) -> np.ndarray:
        if known:
            return outcome.counters["nfev_fd_to_success"]
        solved = _feasible_funs(outcome) < _reference(row) + SUCCESS_TOLERANCE
        return np.where(solved, outcome.marks, np.inf).min(axis=1)

    counts = [
        np.concatenate([evaluations(row[i], row) for row in rows])
        for i in range(len(group.algorithms))
    ]
    finite = [np.sort(own[np.isfinite(own)]) for own in counts]
    budget = max(row[0].case.max_evals for row in rows)
    first = min(own.min(initial=budget / 50) for own in finite) / 2
    last = max(own.max(initial=budget) for own in finite)
    figure = _figure(2.4, group.algorithms, styles)
    axes = figure.subplots()
    for label, own, solved in zip(group.algorithms, counts, finite, strict=True):
        shares = np.array([0, *range(1, len(solved) + 1), len(solved)]) / len(own)
        axes.step([first, *solved, last], shares, where="post", **styles[label])
    axes.set(xscale="log", xlim=(first, last), ylim=(-0.02, 1.02), xlabel="evaluations")
    axes.set_ylabel("runs solved")
    axes.set_title(group.title, fontsize=9)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    tidy(axes)
    goal = "the best f that any run found"
    if known:
        goal = "the best known f, with every derivative charged as finite differences"
    caption = f"The share of runs that have come within 0.0001 of {goal}. Problems: {len(rows)}."
    return _picture(figure, f"{group.name}-solved", f"{group.title}: runs solved", caption)
