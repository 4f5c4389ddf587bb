"""Levels of dominance, and pruning, against their definitions."""

import jax
import numpy as np
import pytest

from jcde.operators.dominance import dominators, levels
from jcde.operators.pruning import best_spread, crowding_distance, vicinity


def test_levels_by_hand():
    funs = np.array([[2, 2, 2], [1, 3, 2], [2, 2, 3], [1, 3, 2], [3, 3, 1], [3, 3, 3], [0, 0, 0.0]])
    sort = jax.jit(lambda count: levels(dominators(funs), np.arange(7) < 6, count))
    assert sort(7).tolist() == [0, 0, 1, 1, 0, 2, 7]
    assert sort(3).tolist() == [0, 0, 7, 7, 0, 7, 7]


def plain_crowding(funs):
    total = np.zeros(len(funs))
    for column in funs.T:
        order = np.argsort(column)
        padded = np.concatenate([[-np.inf], column[order], [np.inf]])
        total[order] += padded[2:] - padded[:-2]
    return total


def plain_vicinity(funs):
    distances = np.sort(np.linalg.norm(funs[:, None] - funs, axis=2), axis=1)
    product = distances[:, 1 : 1 + funs.shape[1]].prod(1)
    product[[*funs.argmin(0), *funs.argmax(0)]] = np.inf
    return product


@pytest.mark.parametrize(
    ("room", "plain", "count"),
    [(crowding_distance, plain_crowding, 2), (vicinity, plain_vicinity, 3)],
)
def test_pruning_is_as_if_every_measure_were_taken_anew(room, plain, count):
    prune = jax.jit(lambda funs: best_spread(room, funs, np.zeros(40, np.int32), 15))
    for seed in range(10):
        funs, kept = np.random.default_rng(seed).dirichlet(np.ones(count), 40), list(range(40))
        while len(kept) > 15:
            del kept[plain(funs[kept]).argmin()]
        assert sorted(prune(funs).tolist()) == kept
