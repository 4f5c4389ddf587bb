"""The landscape of a problem with two variables."""

from typing import Any

import jax
import numpy as np
from matplotlib import colors, ticker
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jcde.interfaces.entering import entry_point
from jcde.modelling.checks import check_number
from jcde.modelling.problem import Problem
from jcde.plot.style import COLOURS
from jcde.plot.variables import in_units, label_axis
from jcde.result import Result

_MAX_RESOLUTION = 2000
_WIDEST_SHOWN = 1e6  # times the size of the answer: a wider range would show nothing near it


@entry_point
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
    if problem.keep_feasible:
        raise ValueError(
            "`landscape` calls the objective all over the box, which keep_feasible=True forbids"
        )
    check_number("resolution", resolution, 2, _MAX_RESOLUTION, whole=True)
    figure = figure or Figure(figsize=(5.6, 4.9), layout="constrained")
    axes = figure.subplots()
    answers = None if result is None else _answers(result)
    lower, upper = _window(problem, answers)
    searched = np.stack(np.meshgrid(*np.linspace(lower, upper, resolution).T), axis=-1)
    grid = np.moveaxis(in_units(problem, searched), -1, 0)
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
        x = in_units(problem, answers)
        star = {"marker": "*", "s": 190, "c": COLOURS[1], "edgecolors": "white", "lw": 0.7}
        legend["answer"] = axes.scatter(*x.T, zorder=3, clip_on=False, **star)
    if legend:
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3}
        axes.legend(legend.values(), legend.keys(), frameon=False, **place)
    for i, ends in enumerate(in_units(problem, np.stack([lower, upper])).T):
        label_axis(axes, "xy"[i], problem, i)
        axes.set(**{f"{'xy'[i]}lim": ends})
    return figure


def has_landscape(problem: Problem) -> bool:
    return problem.dim == 2 and bool(np.less(*_box(problem)).all())


def _box(problem: Problem) -> list[np.ndarray]:
    """The bounds in the search's terms, widened for the first and the last option of a Choice."""
    plain, margin = problem.searched(), problem.layout.choice / 2
    return [
        problem.layout.flatten(plain.lower) - margin,
        problem.layout.flatten(plain.upper) + margin,
    ]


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


def _on_grid(problem: Problem, grid: np.ndarray) -> list[np.ndarray]:
    layout, flat, (lower, upper) = problem.layout, grid.reshape(-1, 2), _box(problem)
    rounded = np.clip(flat.round(), np.ceil(lower), np.floor(upper))
    flat = np.where(layout.integer, rounded, flat).astype(problem.dtype)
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
