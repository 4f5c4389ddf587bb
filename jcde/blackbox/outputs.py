"""What a black box returns, as its first calls show, and the check that all later ones agree."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jcde.blackbox.calls import Batch, PointCall, Values, Waits
from jcde.model.model import Signature, generic_points
from jcde.modelling.layout import Layout

_MOST_PROBES = 1000  # a model that fails so often in a row is taken to fail everywhere
# A None may be a failure, or an output that the model never has. So many calls must agree before
# any but the usual ones are taken to be the latter.
_DOUBTFUL_PROBES = 8
_USUAL_HOLES = frozenset[str](), frozenset("g"), frozenset("h")
Probe = tuple[np.ndarray, Values]


class Outputs(NamedTuple):
    """The outputs of the model.

    Attributes:
        holes: Those that are always None.
        has_seen_f: False if `keep_feasible` has so far kept the objective from being called.
        works: Whether any of the first calls succeeded.
    """

    signature: Signature
    holes: frozenset[str]
    has_seen_f: bool
    works: bool

    def row(self, values: Values, barred_fun: float) -> tuple[np.ndarray, bool, str | None]:
        """A call's flat values, whether they have f, and why the call failed if it did."""
        expected, error = self.signature, values.error
        found = values.signature or expected
        if error and values.funs is not None and np.isnan(values.funs).all():
            values = values._replace(funs=np.full(expected.objectives, np.nan))
            found = dataclasses.replace(
                expected, inequalities=found.inequalities, equalities=found.equalities
            )
        elif values.funs is not None and len(values.funs) != found.objectives:
            found = dataclasses.replace(found, objectives=len(values.funs))
        elif values.funs is None:  # the objective was skipped, so its outputs are not known
            found = dataclasses.replace(
                expected, inequalities=found.inequalities, equalities=found.equalities
            )
        if not self.has_seen_f:
            found = dataclasses.replace(found, objective_names=(), residuals=0)
        missing = sorted(values.holes - self.holes)
        is_empty = values.funs is None and values.constraints is None
        if missing or is_empty or (error and found != expected):
            return (
                np.full(expected.count, np.nan),
                True,
                error or f"it returned None for {missing[0]}",
            )
        check_same_outputs(expected, found)
        if values.constraints is not None and "f" in self.holes - values.holes:
            raise ValueError("the model returned None for f at its first points, and now a number")
        row, funs = np.zeros(expected.count), barred_fun if values.is_barred else values.funs
        if funs is not None:
            row[: expected.objectives] = funs
        if values.constraints is not None:
            row[expected.objectives :] = values.constraints
        return row, funs is not None, error


def called_at(call: PointCall, x: np.ndarray) -> Waits[Values]:
    ended: dict[int, Values] = {}
    yield Batch(call, [x], ended.__setitem__, is_timed=False)
    return ended[0]


def probed(
    call: PointCall, points: Iterator[np.ndarray], key: Callable, needs_f: bool
) -> Waits[tuple[Outputs, list[Probe]]]:
    """Calls the model until it has shown its outputs."""
    probes: dict[bytes, Probe] = {}
    sound: list[Values] = []
    without_f: dict[bytes, Values] = {}  # constraints that vary are no mere mark of a failure
    for x in points:
        if key(x) in probes:
            continue
        values = yield from called_at(call, x)
        probes[key(x)] = x, values
        if values.is_barred and needs_f:  # only a call of f shows how many there are
            continue
        sound += [values] * (values.error is None)
        if sound and (sound[-1].holes in _USUAL_HOLES or len(sound) == _DOUBTFUL_PROBES):
            break
        if values.constraints is not None and np.isfinite(values.constraints).all():
            without_f[values.constraints.tobytes()] = values
        if not sound and len(without_f) == _DOUBTFUL_PROBES:
            sound = [values]
            break
    made = [values for _, values in probes.values()]
    shaped = sound or [values for values in made if values.signature is not None]
    blank = Values(None, None, None)
    fullest = min(shaped, key=lambda values: (len(values.holes), values.is_barred), default=blank)
    works = bool(sound) or any(values.is_barred for values in made)
    signature = fullest.signature or Signature(1, (), ())
    return Outputs(signature, fullest.holes, not fullest.is_barred, works), list(probes.values())


def probe_points(
    box: Sequence[np.ndarray], layout: Layout, x0: np.ndarray, budget: int
) -> Iterator[np.ndarray]:
    """A fixed point, then the user's own, where the model is likely to work, and then any."""
    lower, upper = box
    yield from itertools.chain(generic_points(lower, upper, layout, 1), x0[: budget - 1])
    count = max(min(budget - len(x0), _MOST_PROBES) - 1, 0)
    if count:
        points = generic_points(lower, upper, layout, count + 1)[1:]
        yield from np.random.default_rng(0).permuted(points, axis=0)  # or they would lie on a line


def check_same_outputs(expected: Signature, found: Signature) -> None:
    if found != expected:
        raise ValueError(
            "the functions must return the same outputs at every point: first they gave "
            f"{_describe(expected)}, and now {_describe(found)}"
        )


def _describe(signature: Signature) -> str:
    names = [*signature.inequalities, *signature.equalities]
    if signature.residuals:
        return f"{signature.residuals} residual(s) and the constraints {names}"
    objectives = signature.objective_names or signature.objectives
    return f"{objectives} objective(s) and the constraints {names}"
