"""The picture of a Pareto front."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from jcde.interfaces.front_result import ParetoFront
from jcde.plot.style import COLOURS, tidy


def front(result: ParetoFront, figure: Any = None, *, labels: Sequence[str] | None = None) -> Any:
    """A front's points, in the plane or in space; with more objectives, a line for each point.

    `labels` names the objectives, in place of the keys of the objective's dict.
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
