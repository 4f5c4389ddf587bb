"""The generator's streams are uniform and independent of each other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from jcde.backend.keys import generation_key, key_words, run_seed


def first_words(seed, run, generation, count=4):
    key = generation_key(run_seed(jnp.array([0, seed], np.uint32), jnp.uint32(run)), generation)
    return jax.random.bits(key, (count,), np.uint32)


def assert_random(words):
    """Each byte is uniform, and independent of the same byte in the next word."""
    for shift in (0, 8, 16, 24):
        nibbles = (np.asarray(words) >> shift) & 15
        pairs = nibbles[::2] * 16 + nibbles[1::2]
        for cells in (pairs, (np.asarray(words) >> shift) & 255):
            assert stats.chisquare(np.bincount(cells, minlength=256)).pvalue > 1e-4


def test_one_stream():
    assert_random(first_words(0, 0, 1, 2**18))


@pytest.mark.parametrize("axis", [0, 1, 2], ids=["seeds", "runs", "generations"])
def test_neighbouring_streams(axis):
    def word(number):
        return first_words(*(number if place == axis else 0 for place in range(3)))[0]

    assert_random(jax.jit(jax.vmap(word))(jnp.arange(2**16, dtype=np.uint32)))


def test_split_keys_and_double_precision():
    key = generation_key(jnp.zeros(2, np.uint32), 0)
    assert_random(
        jax.vmap(lambda k: jax.random.bits(k, (), np.uint32))(jax.random.split(key, 2**16))
    )
    assert stats.kstest(jax.random.uniform(key, (2**16,), np.float64), "uniform").pvalue > 1e-4


def test_every_spelling_of_a_seed_is_one_key():
    for key in (7, np.int64(7), jnp.int32(7), jax.random.key(7), jax.random.PRNGKey(7)):
        assert_array_equal(key_words(key), [0, 7])
