"""SciPy's ways to give a box, a seed, a first population and a callback."""

import inspect
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from jcde.modelling.arrays import real_array
from jcde.modelling.bounds import check_bounds, check_box
from jcde.modelling.checks import check_choice, check_number
from jcde.modelling.layout import Layout

Random = np.random.Generator | np.random.RandomState
FEWEST_MEMBERS = 5


class Box(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray

    @property
    def span(self) -> np.ndarray:
        """The bounds to draw between, which give every integer an equal share."""
        widened = np.ceil(self.lower) - 0.5, np.floor(self.upper) + 0.5
        return np.where(self.integer, widened, (self.lower, self.upper))

    def at(self, shares: np.ndarray) -> np.ndarray:
        low, high = self.span
        return np.clip(low + shares * (high - low), low, high)

    def rounded(self, x: np.ndarray) -> np.ndarray:
        nearest = np.clip(np.round(x), np.ceil(self.lower), np.floor(self.upper))
        return np.where(self.integer, nearest, x)


def plain_number(value: Any) -> Any:
    """A Python number for one that is held in an array, and an int for an integral one."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    is_integral = isinstance(value, bool) or (isinstance(value, float) and value.is_integer())
    return int(value) if is_integral else value


def read_real(name: str, value: Any) -> float:
    if not isinstance(plain_number(value), numbers.Real):
        raise TypeError(f"`{name}` must be a number, got {value!r}")
    return float(value)


def tolerance(fun: float, tol: float, atol: float) -> float:
    """The change of f that counts as none. An infinite `tol` adds nothing at f = 0."""
    return atol + (tol * abs(float(fun)) if fun else 0)


def read_box(bounds: Any, integrality: Any, any_order: bool) -> Box:
    """With `any_order`, a min may be above its max, as it may in SciPy if there is no polish."""
    pairs = np.column_stack([bounds.lb, bounds.ub]) if isinstance(bounds, Bounds) else bounds
    try:
        lower, upper = np.array(real_array(pairs, "each"), float, ndmin=2).T
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`bounds` must be a Bounds, or a (min, max) pair for each variable, got {bounds!r}: "
            f"{error}"
        ) from error
    if any_order:
        lower, upper = np.minimum(lower, upper), np.maximum(lower, upper)
    integrality = integrality if np.any(integrality) else False
    if np.shape(integrality) not in ((), (1,), lower.shape):
        raise ValueError(
            f"`integrality` must have one entry for each of the {len(lower)} variables, "
            f"got {integrality!r}"
        )
    integer = np.broadcast_to(np.asarray(integrality, bool), lower.shape)
    layout = Layout.of(lower, integer)
    check_bounds(layout, lower, upper)
    check_box(layout, lower, upper, "differential_evolution")
    return Box(lower, upper, integer)


def read_random(rng: Any, seed: Any) -> Random:
    if rng is not None and seed is not None:
        raise TypeError("`seed` is the old name of `rng`: pass only one of them")
    if isinstance(source := seed if rng is None else rng, Random):
        return source
    if source is np.random:
        seed = None
    elif rng is not None:
        return np.random.default_rng(rng)
    # Without either, SciPy follows np.random.seed.
    return np.random.RandomState(draw_seed(np.random) if seed is None else seed)


def draw_seed(random: Any) -> int:
    return int(random.uniform() * 2**31)


def first_points(box: Box, init: Any, popsize: Any, x0: Any, random: Random) -> np.ndarray:
    dim = len(box.lower)
    check_number("popsize", popsize, 0, whole=True)
    if isinstance(init, str):
        free = max(np.count_nonzero(np.diff(box.span, axis=0)), 1)
        points = box.at(_sample(init, max(popsize * free, FEWEST_MEMBERS), dim, random))
    else:
        points = real_array(init, "`init`").astype(float)
        if points.shape[1:] != (dim,) or len(points) < FEWEST_MEMBERS or np.isnan(points).any():
            raise ValueError(
                f"`init` must be numbers in the shape (S, {dim}) with S >= {FEWEST_MEMBERS}, "
                f"got {points!r}"
            )
        points = np.clip(points, *box.span)
    if x0 is not None:
        known = real_array(x0, "`x0`").astype(float).ravel()
        if len(known) not in (1, dim) or not np.all((box.lower <= known) & (known <= box.upper)):
            raise ValueError(f"`x0` must be {dim} number(s) within the bounds, got {x0!r}")
        points[0] = known
    return points


def _sample(method: str, count: int, dim: int, random: Random) -> np.ndarray:
    from scipy.stats import qmc  # slow to import

    engines = {"latinhypercube": qmc.LatinHypercube, "sobol": qmc.Sobol, "halton": qmc.Halton}
    check_choice("init", method, (*engines, "random"))
    if method == "random":
        return random.uniform(size=(count, dim))
    if method == "sobol":
        count = 2 ** int(count - 1).bit_length()
    return engines[method](dim, rng=draw_seed(random)).random(count)


def read_callback(callback: Callable | None) -> Callable[[OptimizeResult], bool]:
    """Either form of callback, as a function that says whether to stop."""
    if callback is None:
        return lambda result: False
    if not callable(callback):
        raise TypeError(f"`callback` must be a function, got {callback!r}")
    takes_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}

    def wants_to_stop(result: OptimizeResult) -> bool:
        try:
            if takes_result:
                return bool(callback(intermediate_result=result))
            return bool(callback(result.x, result.convergence))
        except StopIteration:
            return True

    return wants_to_stop
