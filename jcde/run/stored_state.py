"""A state as a checkpoint's arrays, each under a name.

The seed, the record and what is `lasting` have the problem's own sizes, and every later version
reads them. The rest of a state with local solves serves only the code that wrote it.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jcde.algorithms.with_local_solves import WithLocalSolves
from jcde.run.archive import Arrays
from jcde.run.programs import State
from jcde.run.search import Search

LASTING, _WHOLE = "lasting.", "state."


def by_path(tree: Any) -> dict[str, Any]:
    pairs = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in pairs}


def _of_record(state: State) -> dict[str, Any]:
    pairs = jax.tree.leaves_with_path(state._replace(search=None))
    return {jax.tree_util.keystr(path): leaf for path, leaf in pairs}


def _lasting(algorithm: Any, paths: list[str]) -> dict[str, list[str]]:
    """For each lasting array, its paths in the state. All of a paper's or a user's state lasts."""
    if not isinstance(algorithm, WithLocalSolves):
        return {path: [path] for path in paths}
    found: dict[str, list[str]] = {}
    for name, places in algorithm.lasting.items():
        for place in places.split():
            for path in (path for path in paths if f"{path}.".startswith(f"{place}.")):
                found.setdefault(name + path.removeprefix(place), []).append(path)
    return found


def arrays_of(state: State, search: Search) -> Arrays:
    own, padding = by_path(state.search), search.padding
    arrays = _of_record(state._replace(record=padding.cut(state.record)))
    lasting = _lasting(search.algorithm, list(own))
    arrays |= padding.cut({LASTING + name: own[paths[0]] for name, paths in lasting.items()})
    if isinstance(search.algorithm, WithLocalSolves):
        arrays |= {_WHOLE + path: array for path, array in own.items()}
    return arrays


def state_of(
    arrays: Arrays, shapes: State, search: Search, blank: Callable[[], State], is_own: bool
) -> tuple[State, bool] | None:
    """The state, and whether the algorithm's part is all there; None if it is of other shapes."""
    record = [
        arrays.get(name, np.zeros(like.shape, like.dtype))  # a counter that is new starts at 0
        for name, like in _of_record(shapes).items()
    ]
    state = jax.tree.unflatten(jax.tree.structure(shapes._replace(search=None)), record)
    expected, has_solves = by_path(shapes.search), isinstance(search.algorithm, WithLocalSolves)
    own = _under(_WHOLE if has_solves else LASTING, arrays)
    is_whole = _layout(own) == _layout(expected) and (is_own or not has_solves)
    if not is_whole and not has_solves:
        return None
    if not is_whole:
        fresh, kept = by_path(blank().search), search.padding.pad(_under(LASTING, arrays))
        own = {
            path: np.array(np.broadcast_to(fresh[path], a.shape)) for path, a in expected.items()
        }
        for name, paths in _lasting(search.algorithm, list(own)).items():
            for path in paths if name in kept else ():
                common = tuple(map(slice, np.minimum(own[path].shape, kept[name].shape)))
                own[path][common] = kept[name][common]
    parts = jax.tree.unflatten(jax.tree.structure(shapes.search), map(own.get, expected))
    return State(state.seed, search.padding.pad(state.record), parts), is_whole


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def _layout(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: (array.shape, array.dtype) for name, array in arrays.items()}
