"""A problem's variables on a picture's axes, in the user's units."""

import math
from typing import Any

import numpy as np

from jcde.modelling.options import option_text
from jcde.modelling.problem import Problem

_MOST_TICKS = 12


def in_units(problem: Problem, points: np.ndarray) -> np.ndarray:
    """The search's points in the user's units. A Choice stays an index."""
    coding, layout = problem.coding(), problem.layout
    if coding is None:
        return points
    rows = layout.flatten_rows(coding.in_units(layout.unflatten(points.reshape(-1, layout.dim))))
    return rows.reshape(points.shape)


def label_axis(axes: Any, letter: str, problem: Problem, variable: int) -> None:
    """Gives the x or y axis the name and the scale of a flat variable, or a Choice's options."""
    layout, axis = problem.layout, getattr(axes, f"{letter}axis")
    axis.set_label_text(layout.names()[variable], parse_math=False)
    if layout.mask_of(problem.logs)[variable]:
        axes.set(**{f"{letter}scale": "log"})
    for choice in problem.options:
        if layout.mask_of((choice.leaf,))[variable]:
            count = round(layout.flatten(problem.upper)[variable]) + 1
            places = np.arange(0, count, math.ceil(count / _MOST_TICKS))
            options = [choice.names[i] if choice.names else choice.at(i) for i in places]
            axis.set_ticks(places, list(map(option_text, options)), parse_math=False)
