"""The suites' protocols, and problems by name."""

import difflib
import numbers
import re
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.model.traced import Unchanging
from jcde.modelling.given_points import read_points
from jcde.modelling.problem import Problem
from jcde.problems import cec2006, cec2010, cec2017, cec2020, data, engineering, instances
from jcde.problems.definition import Definition, Table

_DEFAULT_DIM = 10
_MAX_DIM = 1000  # a matrix takes dim^2 of memory, and dim^3 of time to generate
_CEC_EQUALITY_TOL = 1e-4

_DEFINITIONS: dict[str, Definition] = {
    f"{suite}/{name}": definition
    for suite, problems in {
        "cec2006": cec2006.PROBLEMS,
        "cec2010": cec2010.PROBLEMS,
        "cec2017": cec2017.PROBLEMS,
        "cec2020": cec2020.PROBLEMS,
        "engineering": engineering.PROBLEMS,
    }.items()
    for name, definition in problems.items()
}


class Benchmark(Problem):
    """A `Problem` from a suite.

    Attributes:
        best_known: The least feasible f known, or None.
        instance: The seed of generated data, or None for the official problem.
    """

    _static_fields = (*Problem._static_fields, "best_known", "instance")
    has_strict_inequalities = True  # as the competitions' rules have it

    best_known: float | None = None
    instance: int | None = None

    def evaluate(self, x: Any) -> tuple[Array, Array, Array]:
        """f, g and h at one point. CEC2020 rounds its integer variables, as its organisers do."""
        if str(self.name).startswith("cec2020/") and self.layout.integer.any():
            rows = jnp.asarray(read_points(self.layout, self.options, x, "x"), self.dtype)
            x = jnp.where(self.layout.integer, lax.round(rows), rows)  # halves away from 0
        return super().evaluate(x)


@dataclass(frozen=True)
class Suite:
    """How results on a suite are to be measured.

    Attributes:
        problems: The full names, as `get` takes them.
        dims: The official dimensions, or None if each problem has a size of its own.
        evaluations: The budget of a run; for each variable, if the suite has `dims`.
        runs: The number of runs of each problem.
        checkpoints: The shares of the budget at which the best point is recorded.
        cumulative: Whether the c triple counts the violations above 1, 0.01 and 0.0001
            cumulatively, rather than in disjoint bins.
        larger: Pairs of a size and the budget of the problems with more variables than that,
            in rising order.
    """

    problems: tuple[str, ...]
    dims: tuple[int, ...] | None
    evaluations: int
    runs: int = 25
    checkpoints: tuple[float, ...] = (0.1, 0.5, 1.0)
    cumulative: bool = False
    larger: tuple[tuple[int, int], ...] = ()

    def budget(self, dim: int) -> int:
        """Return the evaluations allowed to one run of a problem with `dim` variables."""
        steps = [evaluations for size, evaluations in self.larger if dim > size]
        return steps[-1] if steps else self.evaluations * (dim if self.dims else 1)


def _members(suite: str) -> tuple[str, ...]:
    return tuple(name for name in _DEFINITIONS if name.startswith(f"{suite}/"))


SUITES: dict[str, Suite] = {
    "cec2006": Suite(
        _members("cec2006"), None, 500_000, checkpoints=(0.01, 0.1, 1.0), cumulative=True
    ),
    "cec2010": Suite(_members("cec2010"), (10, 30), 20_000),
    "cec2017": Suite(_members("cec2017"), (10, 30, 50, 100), 20_000),
    "cec2020": Suite(
        _members("cec2020"),
        None,
        100_000,
        checkpoints=tuple(tenths / 10 for tenths in range(1, 11)),
        larger=((10, 200_000), (30, 400_000), (50, 800_000), (150, 1_000_000)),
    ),
    "engineering": Suite(_members("engineering"), None, 100_000),
}


def names(suite: str | None = None) -> list[str]:
    """Return the full names of all problems, or of one suite's (named in any letter case)."""
    if suite is None:
        return list(_DEFINITIONS)
    return list(SUITES[_match("suite", suite, list(SUITES))].problems)


def outline(name: str) -> tuple[tuple[int, ...], float | None]:
    """Return the official dimensions and the best known f of one of `names()`, without its data."""
    dims = SUITES[name.partition("/")[0]].dims or (_dimension(name, None, None),)
    return dims, _DEFINITIONS[name].best_known


def get(name: str, dim: int | None = None, instance: int | None = None) -> Benchmark:
    """Return a benchmark problem, in the precision that JAX is set to at the time of the call.

    Args:
        name: One of `names()`, in any letter case, such as "cec2006/g07".
        dim: The number of variables of a CEC2010 or CEC2017 problem; 10 by default.
        instance: A seed from which to generate the shifts and matrices of CEC2010 or CEC2017, in
            place of the organisers' data. It works offline and in 2 to 1000 dimensions, but the
            results are not comparable with published ones.

    Raises:
        ValueError: The name is unknown, or the problem has no such dimension or instance.
        DataError: The organisers' data can be neither read from `JCDE_DATA` nor downloaded.

    Examples:
        >>> get("cec2006/g07").best_known
        24.30620906818
    """
    name = _match("problem", name, names())
    suite = name.partition("/")[0]
    definition = _DEFINITIONS[name]
    instance = _integer("instance", instance)
    dim = _dimension(name, _integer("dim", dim), instance)

    best_known = definition.best_known
    if instance is None:
        arrays = data.load(suite, definition.data, dim) if definition.data else []
    else:
        arrays = [
            instances.generate(i, dim, instance)
            for i in definition.data
            if not isinstance(i, Table)
        ]
        name = f"{name} (instance {instance})"
        if definition.attained and not definition.attained(*arrays):
            best_known = None

    problem = Benchmark.from_model(
        Unchanging(definition.model),
        np.full(dim, definition.lower, float),
        np.full(dim, definition.upper, float),
        args=tuple(jnp.asarray(array) for array in arrays),
        integer=None if definition.integer is None else np.array(definition.integer),
        equality_tol=None if suite == "engineering" else _CEC_EQUALITY_TOL,
        name=name,
    )
    problem.best_known = best_known
    problem.instance = instance
    return problem


def _match(kind: str, given: str, valid: list[str]) -> str:
    """Return the valid spelling of a name, or raise an error that offers the nearest."""
    if not isinstance(given, str):
        raise TypeError(f"A {kind} name must be a string such as {valid[0]!r}, got {given!r}.")
    spellings = {name.lower(): name for name in valid}
    if given.lower() in spellings:
        return spellings[given.lower()]

    # The usual slips are to leave out the suite, and to write g7 for g07.
    typed = re.sub(r"\b([cg]|rc)(\d)$", r"\g<1>0\2", given.lower().strip())

    def likeness(name: str) -> float:
        compared = name if "/" in typed else name.rpartition("/")[2]
        return difflib.SequenceMatcher(None, typed, compared.lower()).ratio()

    raise ValueError(
        f"Unknown {kind} {given!r}; the nearest is {max(valid, key=likeness)!r}. "
        f"The suites are {', '.join(SUITES)}."
    )


def _integer(argument: str, value: object) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{argument} must be an integer or None, got {value!r}.")
    return int(value)


def _dimension(name: str, dim: int | None, instance: int | None) -> int:
    """Return the number of variables, once `dim` and `instance` are known to suit the problem."""
    official = SUITES[name.partition("/")[0]].dims
    if official is None:
        size = np.size(_DEFINITIONS[name].lower)
        if dim not in (None, size):
            raise ValueError(f"{name} always has {size} variables, got dim={dim}.")
        if instance is not None:
            raise ValueError(f"{name} has no data to generate, got instance={instance}.")
        return size
    if instance is not None and instance < 0:
        raise ValueError(f"instance must be 0 or more, got {instance}.")
    if dim is None:
        return _DEFAULT_DIM
    if not 2 <= dim <= _MAX_DIM:
        raise ValueError(f"dim must be from 2 to {_MAX_DIM} for {name}, got {dim}.")
    if instance is None and dim not in official:
        raise ValueError(
            f"{name} has official data for dim in {official}, got dim={dim}. "
            "Pass instance=k to generate data in that dimension from the seed k."
        )
    return dim
