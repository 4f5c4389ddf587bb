"""A state as a checkpoint's named arrays. The names are the format's, and not those of any field.

The ledger's record has a name for each array. An algorithm's own state has numbers, in the order
of its arrays; Auto keeps its phases' states by numbers that never change.
"""

from typing import Any

import jax

from jcde.engine.programs import State

OWN = ".search"
_POINT = "x", "fun", "other_funs", "g", "h", "violation", "has_fun"
_COUNTS = "nfev", "njev", "waived", "generation", "status"


def _names(state: State) -> list[str]:
    return [
        ".seed",
        *(f".record.{part}.{name}" for part in ("best", "history") for name in _POINT),
        *(f".record.{name}" for name in _COUNTS),
        *(f".record.stats['{name}']" for name in sorted(state.record.stats)),
        *(f"{OWN}.{place}" for place in range(len(jax.tree.leaves(state.search)))),
    ]


def members(state: State) -> dict[str, Any]:
    return dict(zip(_names(state), jax.tree.leaves(state), strict=True))


def state_of(arrays: dict[str, Any], like: State) -> State:
    return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in _names(like)])
