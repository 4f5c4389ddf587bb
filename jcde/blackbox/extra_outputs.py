"""The aux of a black box's best calls, so that the answer's needs no further call."""

from typing import Any

import jax
import numpy as np

_KEPT = 8  # for each run: the answer is the best call, or one that rounding ranks just behind


class ExtraOutputs:
    """`held` has a rank and an aux by the key of each point. A rank begins with the run."""

    def __init__(self) -> None:
        self.held: dict[bytes, tuple[tuple, Any]] = {}

    def offer(self, key: bytes, rank: tuple, aux: Any) -> None:
        self.held[key] = rank, aux
        of_run = [key for key, (other, _) in self.held.items() if other[0] == rank[0]]
        if len(of_run) > _KEPT:
            del self.held[max(reversed(of_run), key=lambda key: self.held[key][0])]

    def arrays(self) -> dict[str, np.ndarray]:
        """For a checkpoint, which holds only numbers."""
        arrays: dict[str, np.ndarray] = {}
        for place, (key, (rank, aux)) in enumerate(self.held.items()):
            leaves = jax.tree.leaves(aux)
            kinds = int, float, np.generic, np.ndarray, jax.Array
            if all(isinstance(a, kinds) and np.asarray(a).dtype.kind in "biuf" for a in leaves):
                parts = np.frombuffer(key, np.uint8), np.array(rank, float), *leaves
                arrays |= {f"aux.{place}.{i}": np.asarray(part) for i, part in enumerate(parts)}
        return arrays

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """A file has only the leaves, so the structure is that of a call made since."""
        if not self.held:
            return
        structure: Any = jax.tree.structure(next(iter(self.held.values()))[1])
        stored: dict[str, dict[int, np.ndarray]] = {}
        for name in filter(lambda name: name.startswith("aux."), arrays):
            _, place, part = name.split(".")
            stored.setdefault(place, {})[int(part)] = arrays[name]
        for parts in stored.values():
            key, rank, *leaves = (parts[i] for i in range(len(parts)))
            if len(leaves) == structure.num_leaves and bytes(key) not in self.held:
                self.offer(bytes(key), tuple(rank), structure.unflatten(a[()] for a in leaves))
