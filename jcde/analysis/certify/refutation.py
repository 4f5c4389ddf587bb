"""An attempt to refute a bound, on the user's own functions and without SCIP.

It tries the points at which a translation or SCIP is most likely to be wrong: corners, bounds,
jumps and poles, with their neighbouring floats. A short differential evolution starts from them.
"""

import numpy as np

from jcde.analysis.certify import graph
from jcde.analysis.certify.check import Values
from jcde.analysis.certify.graph import Node
from jcde.analysis.certify.translation import BATCH, Translation
from jcde.analysis.flat import FlatProblem

_CORNERS = 256
_BASES = 3  # the points through which a line runs along each variable
_LINE = 17  # points on each line
_MOST_ROOTS = 128
_MOST_VALUES = 2e7  # of nodes, that are held at once
_SECANT_STEPS = 6
_FLOATS = 0, 1, 2, 4  # so many floats away from a special value
_DISTANCES = 1e-6, 1e-9, 1e-12, 1e-15, 1e-30, 1e-100  # and so far away
_MOST_MOVES, _MIXTURES = 4096, 1024
_GENERATIONS = 40


def corners(flat: FlatProblem, count: int) -> np.ndarray:
    """All corners of the box, or this many of them. A sample stands in for an infinite bound."""
    dim, samples = len(flat.lower), flat.sample(_LINE)
    if dim < count.bit_length():
        is_upper = np.arange(2**dim)[:, None] >> np.arange(dim) & 1
    else:
        is_upper = np.random.default_rng(0).integers(2, size=(count, dim))
        is_upper[:2] = [[0], [1]]
    lower = np.where(np.isfinite(flat.lower), flat.lower, samples.min(axis=0))
    upper = np.where(np.isfinite(flat.upper), flat.upper, samples.max(axis=0))
    return flat.inside(np.where(is_upper, upper, lower))


def best_point(translation: Translation, answer: np.ndarray) -> np.ndarray:
    """The best point that the attempt finds, or the least infeasible."""
    random = np.random.default_rng(0)
    points = _suspects(translation, answer, random)
    ranks = _ranks(translation, points)
    chosen = np.lexsort(ranks.T)[: 4 * BATCH]
    chosen = np.resize(np.append(chosen[: BATCH // 2], random.permutation(chosen)), BATCH)
    return _evolved(translation, points[chosen], ranks[chosen], random)


def _suspects(
    translation: Translation, answer: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    flat, dim = translation.flat, len(answer)
    ends, samples = corners(flat, _CORNERS), flat.sample(BATCH)
    bases = np.vstack([answer, samples[: _BASES - 1]])
    origins, places = np.repeat(bases, dim, axis=0), np.tile(np.arange(dim), _BASES)
    inner = flat.with_logs(np.vstack([ends.min(axis=0), ends.max(axis=0)]))
    grid = np.linspace(inner[0], inner[1], _LINE)[:, places].T
    lines, roots = _roots(translation, flat.with_logs(origins), places, grid, random)
    roots = flat.without_logs(_moved(origins[lines], places[lines], roots))
    every = np.arange(len(places))
    special = [ends.min(axis=0)[places], ends.max(axis=0)[places], 0.0 * places, answer[places]]
    values = np.concatenate([roots[np.arange(len(lines)), places[lines]], *special])
    lines = np.concatenate([lines, *[every] * len(special)])
    near = _neighbours(flat, values, places[lines])
    lines, near = np.repeat(lines, near.shape[1]), near.ravel()
    kept = random.permutation(len(near))[:_MOST_MOVES]
    moves = _moved(origins[lines[kept]], places[lines[kept]], near[kept])
    # An optimum may need a special value of several variables at once.
    mixtures = np.tile(answer, (_MIXTURES, 1))
    for place in range(dim):
        is_changed = random.random(_MIXTURES) < np.linspace(0, 2, _MIXTURES)
        mixtures[is_changed, place] = random.choice(near[places[lines] == place], is_changed.sum())
    points = flat.inside(np.vstack([answer, ends, samples, moves, mixtures]))
    return np.unique(points, axis=0)


def _moved(points: np.ndarray, places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each point with a new value in one place."""
    return np.where(np.arange(points.shape[1]) == places[:, None], values[:, None], points)


def _roots(
    translation: Translation,
    origins: np.ndarray,
    places: np.ndarray,
    grid: np.ndarray,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Some lines that cross a jump, a kink or a pole, and the value of their variable there."""
    switches = _switches(translation)
    size = len(graph.ancestors(argument for argument, _ in switches))
    lines = random.permutation(len(places))[: max(int(_MOST_VALUES / (_LINE * (size + 1))), 1)]

    def arguments(lines: np.ndarray, at: np.ndarray) -> np.ndarray:
        points = _moved(origins[lines], places[lines], at)
        values = Values((argument for argument, _ in switches), points)
        return np.reshape([values[argument] for argument, _ in switches], (len(switches), len(at)))

    along = arguments(np.repeat(lines, _LINE), grid[lines].ravel()).reshape(-1, len(lines), _LINE)
    is_floor = np.array([is_floor for _, is_floor in switches], bool)[:, None, None]
    low, high = np.sort([along[..., :-1], along[..., 1:]], axis=0)
    levels = np.where(is_floor, np.floor(high), 0)
    crossings = np.argwhere((low <= levels) & (levels <= high) & (low < high))
    switch, line, step = random.permutation(crossings)[:_MOST_ROOTS].T
    level, (a, b) = levels[switch, line, step], grid[lines[line], [step, step + 1]]
    at_a, at_b = along[switch, line, [step, step + 1]] - level
    with np.errstate(all="ignore"):
        for _ in range(_SECANT_STEPS):  # the Illinois method
            root = b - at_b * (b - a) / (at_b - at_a)
            root = np.where(np.isfinite(root), root, b)
            at_root = arguments(lines[line], root)[switch, np.arange(len(root))] - level
            is_passed = at_root * at_b < 0
            a, at_a = np.where(is_passed, b, a), np.where(is_passed, at_b, at_a / 2)
            b, at_b = root, at_root
    return lines[line], b


def _switches(translation: Translation) -> list[tuple[Node, bool]]:
    """The nodes at whose zeros the model is not smooth, and whether any integer is such a place.

    The base of any power is among them, since a square hides the place of a pole or a narrow well.
    """
    switches: dict[tuple[Node, bool], None] = {}
    for node in graph.ancestors(part for output in translation.outputs for part in output.parts):
        if node.op in ("abs", "atan2", "floor", "log", "nonnegative", "power", "zero"):
            switches[node.args[0], node.op == "floor"] = None
        elif node.op == "max":
            switches[node.args[0] - node.args[1], False] = None
    return list(switches)


def _neighbours(flat: FlatProblem, values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A row of numbers around each value of the variable in that place."""
    dtype = flat.problem.dtype
    tiny = float(np.finfo(dtype).tiny)
    with np.errstate(over="ignore", invalid="ignore"):
        spacing = np.nan_to_num(np.spacing(np.abs(values).astype(dtype))).astype(float)
    spacing = np.maximum(spacing, np.where(flat.integer[places], 1, tiny))
    steps = np.hstack([np.outer(spacing, _FLOATS), np.tile(_DISTANCES, (len(values), 1))])
    return values[:, None] + np.hstack([steps, -steps])


def _ranks(translation: Translation, points: np.ndarray) -> np.ndarray:
    """The f and the violation of each point. The violation decides first."""
    values = translation.true_values(points)
    return np.column_stack([values[:, 0], translation.violations(values)])


def _evolved(
    translation: Translation, points: np.ndarray, ranks: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    flat = translation.flat
    for _ in range(_GENERATIONS):
        best = points[np.lexsort(ranks.T)[0]]
        base, a, b = flat.with_logs(points[random.integers(BATCH, size=(3, BATCH))])
        base[: BATCH // 4] = flat.with_logs(best)
        with np.errstate(over="ignore"):
            # A weight of 0 passes a special value on as it is.
            step = random.choice([0, 1e-3, 0.1, 0.5, 0.9], (BATCH, 1)) * (a / 2 - b / 2) * 2
            mutants = np.nan_to_num(flat.without_logs(base + step))
        is_crossed = random.random(points.shape) < random.random((BATCH, 1))
        trials = flat.inside(np.where(is_crossed, mutants, points))
        tried = _ranks(translation, trials)
        wins = np.where(tried[:, 1] == ranks[:, 1], *(tried <= ranks).T)
        points[wins], ranks[wins] = trials[wins], tried[wins]
    return points[np.lexsort(ranks.T)[0]]
