"""Pictures of one solve. They need matplotlib, which the extra `plot` installs.

Each function draws into a new figure, or into the figure or subfigure that it is given, and
returns it. None uses pyplot, so they work without a screen; pass `plt.figure()` to see a window.
"""

import io
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jcde.interfaces.front_result import ParetoFront
from jcde.modelling.checks import check_number
from jcde.modelling.options import option_text
from jcde.modelling.problem import Problem
from jcde.result import Result

try:
    from matplotlib import colormaps, colors, rc_context, ticker
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch
except ImportError as error:
    raise ImportError("Pictures need matplotlib: install jcde's extra `plot`.") from error

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_SMALLEST = 1e-12
_MAX_RESOLUTION = 2000
_WIDEST_SHOWN = 1e6  # times the size of the answer: a wider range would show nothing near it
_MOST_TICKS = 12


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


def landscape(
    problem: Problem, result: Result | None = None, figure: Any = None, *, resolution: int = 300
) -> Any:
    """For two variables: the contours of f, the feasible region, and each run's answer.

    The problem is evaluated on a grid of `resolution` points a side, so take few for a slow one.
    Of a huge or infinite range, the part around the answers is shown, or else that nearest to 0.
    """
    lower, upper = _box(problem)
    if not has_landscape(problem):
        raise ValueError(
            f"`landscape` needs 2 variables, both free, got {problem.dim} of which "
            f"{np.sum(lower < upper)} free"
        )
    check_number("resolution", resolution, 2, _MAX_RESOLUTION, whole=True)
    figure = figure or Figure(figsize=(5.6, 4.9), layout="constrained")
    axes = figure.subplots()
    answers = None if result is None else _answers(result)
    lower, upper = _window(problem, answers)
    searched = np.stack(np.meshgrid(*np.linspace(lower, upper, resolution).T), axis=-1)
    grid = np.moveaxis(_shown(problem, searched), -1, 0)
    fun, g, h = _on_grid(problem, searched)
    _contours(axes, grid, fun)

    legend: dict[str, Any] = {}
    worst = np.nan_to_num(g, nan=1.0).max(-1, initial=-np.inf)
    if worst.max() > 0:
        # A veil, so that the feasible region is what keeps its colour.
        axes.contourf(*grid, worst, [0, np.inf], colors="white", alpha=0.7)
        # Apart from the veil, or a PDF would make that opaque.
        hatch = axes.contourf(*grid, worst, [0, np.inf], colors="none", hatches=["//"])
        hatch.set(edgecolor="0.6", linewidth=0)
        _zero_line(axes, grid, worst, "black")
        legend["infeasible"] = Patch(facecolor="white", edgecolor="0.5", hatch="////")
    for values in np.moveaxis(h, -1, 0):
        _zero_line(axes, grid, values, COLOURS[3])
        legend["$h = 0$"] = Line2D([], [], color=COLOURS[3])
    if answers is not None:
        x = _shown(problem, answers)
        star = {"marker": "*", "s": 190, "c": COLOURS[1], "edgecolors": "white", "lw": 0.7}
        legend["answer"] = axes.scatter(*x.T, zorder=3, clip_on=False, **star)
    if legend:
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3}
        axes.legend(legend.values(), legend.keys(), frameon=False, **place)
    _label_axes(axes, problem, _shown(problem, np.stack([lower, upper])))
    return figure


def has_landscape(problem: Problem) -> bool:
    return problem.dim == 2 and bool(np.less(*_box(problem)).all())


def _box(problem: Problem) -> list[np.ndarray]:
    """The bounds in the search's terms, with room for the first and the last option of a Choice."""
    plain, room = problem.searched(), problem.layout.choice / 2
    return [problem.layout.flatten(plain.lower) - room, problem.layout.flatten(plain.upper) + room]


def _answers(result: Result) -> np.ndarray:
    """Each run's point in the search's terms."""
    leaves = jax.tree.leaves(result.x if result.coordinates is None else result.coordinates)
    return np.hstack([np.reshape(leaf, (np.size(result.fun), -1)) for leaf in leaves])


def _window(problem: Problem, answers: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = _box(problem)
    centres = np.nan_to_num(np.clip(0, lower, upper)[None] if answers is None else answers)
    low, high = centres.min(axis=0), centres.max(axis=0)
    scale = np.maximum(np.abs(centres).max(axis=0), 1)
    with np.errstate(over="ignore"):
        huge = (upper - lower) / scale > _WIDEST_SHOWN
    return (
        np.where(huge, np.maximum(lower, low - 2 * scale), lower),
        np.where(huge, np.minimum(upper, high + 2 * scale), upper),
    )


def _shown(problem: Problem, points: np.ndarray) -> np.ndarray:
    """The search's points in the user's units. A Choice stays an index."""
    coding, layout = problem.coding(), problem.layout
    if coding is None:
        return points
    rows = layout.flatten_rows(coding.in_units(layout.unflatten(points.reshape(-1, 2))))
    return rows.reshape(points.shape)


def _label_axes(axes: Any, problem: Problem, corners: np.ndarray) -> None:
    layout, choices = problem.layout, {choice.leaf: choice for choice in problem.options}
    leaves = np.repeat(range(len(layout.shapes)), [math.prod(shape) for shape in layout.shapes])
    for letter, name, leaf, ends in zip("xy", layout.names(), leaves, corners.T, strict=True):
        axis = getattr(axes, f"{letter}axis")
        axis.set_label_text(name, parse_math=False)
        if leaf in problem.logs:
            axes.set(**{f"{letter}scale": "log"})
        if leaf in choices:
            places = np.arange(round(ends[1] + 0.5))
            places = places[:: math.ceil(len(places) / _MOST_TICKS)]
            choice = choices[leaf]
            options = [choice.names[i] if choice.names else choice.at(i) for i in places]
            axis.set_ticks(places, list(map(option_text, options)), parse_math=False)
        axes.set(**{f"{letter}lim": ends})


def _on_grid(problem: Problem, grid: np.ndarray) -> list[np.ndarray]:
    layout, flat, (lower, upper) = problem.layout, grid.reshape(-1, 2), _box(problem)
    whole = np.clip(flat.round(), np.ceil(lower), np.floor(upper))
    flat = np.where(layout.integer, whole, flat).astype(problem.dtype)
    plain, sign = problem.searched(), -1 if problem.maximize is True else 1

    def evaluate(x: Any) -> tuple:
        f, g, h = plain.evaluate(layout.unflatten(x))
        return sign * f, g, h

    if problem.black_box:
        values = [np.stack(part) for part in zip(*map(evaluate, flat), strict=True)]
    else:
        values = jax.jit(jax.vmap(evaluate))(flat)
    return [np.asarray(part).reshape(*grid.shape[:2], *part.shape[1:]) for part in values]


def _contours(axes: Any, grid: Any, fun: np.ndarray) -> None:
    """Levels at the quantiles of f, so that a steep wall does not hide the rest."""
    finite = fun[np.isfinite(fun)]
    levels = np.unique(np.quantile(finite, np.linspace(0, 1, 13))) if finite.size else finite
    if len(levels) < 2:
        return
    fun, norm = np.ma.masked_invalid(fun), colors.BoundaryNorm(levels, 256)
    bands = axes.contourf(*grid, fun, levels, cmap="viridis", norm=norm)
    axes.contour(*grid, fun, levels, colors="white", linewidths=0.4, linestyles="-", alpha=0.6)
    axes.figure.colorbar(bands, ax=axes, label="$f$", format=ticker.StrMethodFormatter("{x:.3g}"))


def _zero_line(axes: Any, grid: Any, values: np.ndarray, colour: str) -> None:
    if (values < 0).any() and (values > 0).any():
        axes.contour(*grid, np.ma.masked_invalid(values), [0], colors=colour, linewidths=1.4)


def front(result: ParetoFront, figure: Any = None, *, labels: Sequence[str] | None = None) -> Any:
    """A front's points, in the plane or in space; with more objectives, a line for each point.

    `labels` names the objectives.
    """
    if not isinstance(result, ParetoFront):
        raise TypeError(f"`result` must come from jcde.pareto_front, got {type(result).__name__}")
    count = np.shape(result.fun)[-1]
    names, columns = zip(*list(result.table().items())[:count], strict=True)
    if labels is not None and (isinstance(labels, str) or len(labels) != count):
        raise ValueError(f"`labels` must name each of the {count} objectives, got {labels!r}")
    labels = names if labels is None else labels
    figure = figure or Figure(figsize=(max(5.2, 1.2 * count), 4.2), layout="constrained")
    axes = figure.add_subplot(projection="3d" if count == 3 else None)
    if count == 2:
        axes.scatter(*columns, s=14, color=COLOURS[0])
        tidy(axes)
    elif count == 3:
        axes.scatter(*columns, s=14, c=columns[2], cmap="viridis", depthshade=False)
        axes.view_init(elev=25, azim=45)
        axes.set_box_aspect(None, zoom=0.85)  # or the labels would be cut off
    else:
        _parallel_axes(axes, np.column_stack(columns), labels)
        return figure
    for letter, label in zip("xyz", labels, strict=False):
        getattr(axes, f"set_{letter}label")(label, parse_math=False)
    return figure


def _parallel_axes(axes: Any, funs: np.ndarray, labels: Sequence[str]) -> None:
    """An upright axis for each objective, from its least value to its greatest."""
    places = range(len(labels))
    axes.set_xticks(places, labels, parse_math=False)
    axes.set(yticks=[], ylim=(-0.08, 1.08))
    axes.spines[:].set_visible(False)
    axes.vlines(places, 0, 1, color="black", lw=0.8, zorder=3)
    if not len(funs):
        return
    least, greatest = funs.min(0), funs.max(0)
    for shares in (funs - least) / np.where(greatest > least, greatest - least, 1):
        axes.plot(shares, color=colormaps["viridis"](float(shares[0])), lw=0.8, alpha=0.7)
    for place in places:
        axes.text(place, -0.02, f"{least[place]:.4g}", ha="center", va="top")
        axes.text(place, 1.02, f"{greatest[place]:.4g}", ha="center", va="bottom")


def render(figure: Figure, kind: str) -> bytes:
    """The figure as a "pdf", "png" or "svg" file. The same figure gives the same bytes."""
    file, undated = io.BytesIO(), {"pdf": {"CreationDate": None}, "svg": {"Date": None}}
    # Publishers refuse Type 3 fonts.
    with rc_context({"pdf.fonttype": 42, "svg.hashsalt": "jcde"}):
        figure.savefig(file, format=kind, dpi=200, metadata=undated.get(kind))
    return file.getvalue()


def first_shown(evaluations: float) -> float:
    """Where a convergence plot begins. The first random points would only squeeze the rest."""
    return min(100, evaluations / 100)


def log_scale_with_zero(axes: Any, values: np.ndarray) -> None:
    """A logarithmic y axis for values >= 0, with a place for 0 at its foot."""
    positive = values[np.isfinite(values) & (values > 0)]
    if not positive.size:
        axes.set(ylim=(-0.05, 1), yticks=[0])
        return
    high = min(math.ceil(math.log10(positive.max())), 300)
    floor = _SMALLEST * min(positive.max(), 1)
    low = min(math.floor(math.log10(max(positive.min(), floor))), high - 1)
    stride = math.ceil((high - low) / 5)
    powers = range(high, low - stride, -stride)
    least = 10.0 ** powers[-1]
    axes.set_yscale("symlog", linthresh=least, linscale=0.8 * stride)
    axes.set_yticks([0, *(10.0**power for power in powers)])
    axes.yaxis.set_minor_locator(ticker.NullLocator())
    axes.set_ylim(-0.2 * least, 10 ** (high + 0.1 * stride))


def tidy(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.9", lw=0.6)
    axes.set_axisbelow(True)
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())  # they would run into each other
