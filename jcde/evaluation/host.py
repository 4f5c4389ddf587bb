"""The host's side of a black box: it answers the compiled search's requests for values."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jcde.backend.tracing import is_traced
from jcde.evaluation.calls import PointCall, Values, read_workers
from jcde.evaluation.model import Signature, generic_points, search_box
from jcde.evaluation.remote import Request
from jcde.modelling.problem import Problem


class Host:
    """Evaluates one problem.

    The first call, at `probe`, shows how many constraints there are. It is not wasted: the search
    evaluates that point first, and gets these values.

    Attributes:
        out_of_time: Asked before each call; True ends the run there.
    """

    def __init__(self, problem: Problem, workers: Any) -> None:
        if is_traced(problem):
            raise TypeError(
                "a black box needs known bounds and `args`, not traced ones, because it is called "
                "once before the search is compiled: loop over them in Python"
            )
        self._map = read_workers(workers)
        args = jax.tree.map(_as_numpy, problem.args) if _has_jax_arrays(problem) else problem.args
        self._call = PointCall(
            problem.functions, problem.layout, args, np.asarray(problem.equality_tol)
        )
        self.out_of_time: Callable[[], bool] = lambda: False
        self.probe = generic_points(*search_box(problem), problem.layout, 1)
        self.probed = self.call_probe()
        assert self.probed.signature is not None
        self.signature: Signature = self.probed.signature
        self._unused: Values | None = self.probed

    def call_probe(self) -> Values:
        with jax.ensure_compile_time_eval():
            (values,) = self._map(self._call, list(self.probe))
        return values

    def __call__(
        self, table: np.ndarray, request: int, x: np.ndarray, wanted: np.ndarray, most: Any
    ) -> None:
        """Fill the table's wanted rows in turn, so that an interruption keeps the earlier ones."""
        level = None if request == Request.OBJECTIVES else float(most)
        places = np.flatnonzero(wanted).tolist()
        if self._unused is not None and places and np.array_equal(x[places[0]], self.probe[0]):
            self._enter(self._unused, table[places.pop(0)])
            self._unused = None
        if not places or self.out_of_time():
            return
        for place, values in zip(
            places, self._map(self._call.at_level(level), list(x[places])), strict=True
        ):
            self._enter(values, table[place])
            if self.out_of_time():
                return

    def _enter(self, values: Values, entry: np.ndarray) -> None:
        expected = self.signature
        found = dataclasses.replace(
            values.signature or expected,
            objectives=expected.objectives if values.funs is None else len(values.funs),
        )
        check_same_outputs(expected, found)
        if values.funs is not None:
            entry[: expected.objectives] = values.funs
        if values.constraints is not None:
            entry[expected.objectives : -2] = values.constraints
        entry[-2:] = True, values.funs is not None


def check_same_outputs(expected: Signature, found: Signature) -> None:
    if found != expected:
        raise ValueError(
            "the functions must return the same outputs at every point: first they gave "
            f"{_describe(expected)}, and now {_describe(found)}"
        )


def _describe(signature: Signature) -> str:
    names = [*signature.inequalities, *signature.equalities]
    return f"{signature.objectives} objective(s) and the constraints {names}"


def _has_jax_arrays(problem: Problem) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(problem.args))


def _as_numpy(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf
