"""A search whose evaluations the user runs."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from jcde.algorithms.protocol import Algorithm
from jcde.backend.keys import key_words
from jcde.backend.tracing import PyTree
from jcde.blackbox.calls import Values, failure, read_outputs
from jcde.blackbox.outputs import check_same_outputs
from jcde.interfaces.arguments import Plan
from jcde.interfaces.storing import NotStorable, restored, stored
from jcde.interfaces.told_search import ToldSearch
from jcde.model.model import Signature
from jcde.modelling.coding import read_maximize, stated_point
from jcde.modelling.problem import UNSET, Problem
from jcde.result import Result
from jcde.run import archive
from jcde.run.checkpoint import writable
from jcde.run.migration import as_stored


class AskTell:
    """Ask for points, evaluate them anywhere, and tell the values.

    This is `solve` on a black box, with you as its workers: the arguments are `Problem`'s and
    `solve`'s, and the same key gives the same search. A batch is as large as the algorithm allows,
    and the first is always one point.

    Examples:
        >>> import jcde
        >>> search = jcde.AskTell([-5], [5], algorithm=jcde.GDE(), max_evals=3000)
        >>> while not search.done:
        ...     points = search.ask()
        ...     search.tell([x[0] ** 2 for x in points], inequalities=[1 - x for x in points])
        >>> round(float(search.result().fun), 3)
        1.0
    """

    def __init__(
        self,
        lower: PyTree = UNSET,
        upper: PyTree = UNSET,
        key: Any = 0,
        algorithm: Algorithm | None = None,
        *,
        variables: PyTree = None,
        maximize: bool = False,
        integer: PyTree = None,
        equality_tol: Any = None,
        max_evals: int | None = None,
        target: Any = None,
        x0: PyTree = None,
        known: tuple | None = None,
        noisy: bool = False,
    ) -> None:
        if not isinstance(read_maximize(maximize), bool):
            raise TypeError(
                f"`maximize` must be True or False, as AskTell has one objective, got {maximize!r}"
            )
        bounds = {name: b for name, b in {"lower": lower, "upper": upper}.items() if b is not UNSET}
        statement = {"variables": variables, "maximize": maximize, "integer": integer}
        options = {"algorithm": algorithm, "max_evals": max_evals, "target": target, "x0": x0}
        statement["noisy"] = noisy
        options["known"] = tuple(known) if isinstance(known, tuple) else known
        words = np.asarray(key_words(key))
        self._begin(bounds | statement | options | {"equality_tol": equality_tol, "key": words}, [])

    def _begin(
        self,
        arguments: dict[str, Any],
        probed: list[Values],
        file: Path | None = None,
        has_state: bool = False,
    ) -> None:
        self._stored, self._not_stored = {}, []
        for name, value in arguments.items():  # now, as the user may change them in place
            try:
                self._stored[name] = stored(value)
            except NotStorable:
                self._not_stored.append(name)
        key, x0 = arguments.pop("key"), arguments.pop("x0")
        options = {name: arguments.pop(name) for name in ("algorithm", "max_evals", "target")}
        options["known"] = arguments.pop("known", None)
        self._told: dict[int, Values] = {}  # of the batch that was last asked for, by their places
        self._problem = Problem.from_model(_never_called, **arguments, black_box=True)
        self._problem = self._problem if file is None else as_stored(self._problem, file)
        self._signature = next((v.signature for v in probed if v.error is None), None)
        self._search = ToldSearch(
            Plan(self._problem, **options), key, x0, probed, file if has_state else None
        )
        self._must_ask = False

    def save(self, path: str | os.PathLike) -> None:
        """Write the search to a file, atomically, with every value that it has been told."""
        self._search.next()
        probed = list(map(_stored_values, self._search.probed))
        notes = {"arguments": self._stored, "not_stored": self._not_stored, "probed": probed}
        told = [[place, _stored_values(values)] for place, values in self._told.items()]
        more = {"dtype": self._problem.dtype.name, "told": told}
        self._search.save(writable(path), ask_tell=notes | more)

    @classmethod
    def load(cls, path: str | os.PathLike, **arguments: Any) -> Self:
        """The search in a file that `save` wrote. It asks for the batch that was not yet complete.

        Args:
            arguments: Those that hold objects of your own, which no file keeps: an algorithm, the
                options of a Choice, pandas bounds. For `Auto`, also a larger `max_evals`.
        """
        path = Path(path).expanduser()
        header, arrays = archive.read(path)
        notes = header["notes"].get("ask_tell")
        if notes is None:
            raise archive.refusal(path, "was not saved by an AskTell")
        if missing := [name for name in notes["not_stored"] if name not in arguments]:
            raise archive.refusal(path, f"cannot hold `{missing[0]}`: pass it to `load` again")
        if unknown := arguments.keys() - notes["arguments"].keys() - set(notes["not_stored"]):
            raise TypeError(f"the saved search has no argument `{min(unknown)}`")
        probed = list(map(_restored_values, notes["probed"]))
        search = cls.__new__(cls)
        kept = {name: restored(value) for name, value in notes["arguments"].items()}
        search._begin(kept | arguments, probed, path, bool(arrays))
        search._must_ask = not search.done and not search._search.has_saved_batch
        for place, entry in () if search._must_ask else notes.get("told", ()):
            search._told[place] = _restored_values(entry)
        return search

    def _pending(self) -> list[np.ndarray]:
        points = self._search.next()
        if isinstance(points, Result):
            raise ValueError("the search has ended: check `done` first, and read `result()`")
        return points

    @property
    def done(self) -> bool:
        return isinstance(self._search.next(), Result)

    def ask(self) -> list[PyTree]:
        """The points to evaluate next, shaped like the variables. Asking again repeats them."""
        plain, self._must_ask = self._problem.searched(), False
        return [stated_point(plain.layout, plain.args, x.copy()) for x in self._pending()]

    def tell(
        self,
        funs: Sequence,
        inequalities: Sequence | None = None,
        equalities: Sequence | None = None,
        *,
        which: Sequence[int] | None = None,
    ) -> None:
        """The values of the points asked for, one entry a point. Tell None or NaN for a failure.

        If the values are refused, nothing has changed: tell them again.

        Args:
            which: To tell only some of the points, their indices in what `ask` gave, in any order.
                `ask` goes on giving the whole batch until all are told.
        """
        size = len(self._pending())
        if self._must_ask:
            raise ValueError(
                "an older jcde saved this search without the batch that it waited for, and it goes "
                "on with other points: `ask` for those first"
            )
        places = self._read_which(which, size)
        count = len(places)
        columns = {"funs": funs, "inequalities": inequalities, "equalities": equalities}
        for name, column in columns.items():
            if column is not None and not (hasattr(column, "__len__") and len(column) == count):
                raise ValueError(f"`{name}` must have one entry for each of the {count} points")
        entries = zip(*([None] * count if c is None else c for c in columns.values()), strict=True)
        given = [column is not None for column in columns.values()]
        signature, values = self._signature, []
        for entry in entries:
            values.append(self._checked(entry, given, signature))
            signature = signature or (None if values[-1].error else values[-1].signature)
        self._signature = signature
        self._told |= dict(zip(places, values, strict=True))
        if len(self._told) == size:
            told, self._told = self._told, {}
            self._search.tell(told)

    def _read_which(self, which: Any, size: int) -> list[int]:
        indices = np.arange(size) if which is None else np.asarray(which)
        if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
            raise TypeError(f"`which` must be a list of indices, got {which!r}")
        places = indices.tolist()
        if len(set(places)) < len(places) or not all(0 <= place < size for place in places):
            raise ValueError(
                f"`which` must hold distinct indices of the {size} points asked for, got {places}"
            )
        if again := [place for place in places if place in self._told]:
            raise ValueError(
                f"point {again[0]} has been told already. Tell the others with `which`: "
                f"{[place for place in range(size) if place not in self._told]}"
            )
        return places

    def _checked(self, entry: tuple, given: list[bool], expected: Signature | None) -> Values:
        values = read_outputs(*entry, self._problem.dtype)  # type: ignore[call-arg]
        if entry[0] is None or values.funs is None or values.signature is None:
            return failure("None was told")
        if values.funs.size != 1:
            raise ValueError(f"`funs` must hold one number a point, got {values.funs.size}")
        if expected not in (None, values.signature) and values.error is None:
            if values.holes - {
                symbol for symbol, is_given in zip("fgh", given, strict=True) if not is_given
            }:
                return failure("None was told")
            check_same_outputs(expected, values.signature)  # type: ignore[arg-type]
        funs = 0 - values.funs if self._problem.maximize else values.funs
        return values._replace(funs=funs, holes=frozenset())

    def stop(self) -> Result:
        """End the search now, and return the best of all the points told."""
        if self._signature is None:
            raise ValueError(
                "there is no result before the first `tell` of a point that did not fail"
            )
        if not self.done:
            self._search.stop(self._told)
        return self.result()

    def result(self) -> Result:
        result = self._search.next()
        if not isinstance(result, Result):
            raise ValueError("the search has not ended: go on until `done`, or call `stop()`")
        return result


def _stored_values(values: Values) -> Any:
    signature = values.signature and dataclasses.astuple(values.signature)
    return stored([values.funs, values.constraints, signature, values.error])


def _restored_values(entry: Any) -> Values:
    funs, constraints, signature, error = restored(entry)
    return Values(funs, constraints, signature and Signature(*signature), error=error)


def _never_called(x: PyTree) -> None:
    raise AssertionError("the user evaluates the points of an ask-and-tell search")
