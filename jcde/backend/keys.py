"""The keys that algorithms draw from: ordinary JAX keys over a cheap counter-based generator.

With Threefry, random numbers cost more than the rest of a search, both to run and to compile.
Here word i of a 64-bit key's stream is two keyed rounds of MurmurHash3's finaliser applied to i.
It is made for sampling, not for secrets.
"""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend import private
from jcde.backend.fusion import settle
from jcde.backend.promotion import standard_promotion

_GOLDEN = np.uint32(0x9E3779B9)


def _mix(word: Any) -> Array:
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        word = lax.mul(word ^ lax.shift_right_logical(word, np.uint32(shift)), np.uint32(factor))
    return word ^ lax.shift_right_logical(word, np.uint32(16))


@standard_promotion()  # this is traced when a program is lowered, outside the program's own scope
def _hash(first: Array, second: Array, counter: Array) -> Array:
    return _mix(_mix(counter * _GOLDEN + first) ^ second)


def _counters(shape: tuple[int, ...]) -> Array:
    return lax.iota(np.uint32, math.prod(shape)).reshape(shape)


def _derive(key: Array, numbers: Array, purpose: int) -> Array:
    salts = np.array([purpose, purpose + 1], np.uint32) * np.uint32(0x7FEB352D)
    return _hash(key + salts, lax.rev(key, (0,)), numbers[..., None])


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    # LLVM's vectoriser takes exponential time over a chain of key derivations inside its loop.
    key = settle(key)
    low = _hash(key[0], key[1], _counters(shape)).astype(f"uint{width}")
    if width < 64:
        return low
    return low | (_hash(key[1], ~key[0], _counters(shape)).astype("uint64") << np.uint64(32))


def _split(key: Array, shape: tuple[int, ...]) -> Array:
    return _derive(key, _counters(shape), 3)


def _fold_in(key: Array, data: Array) -> Array:
    return _derive(key, jnp.asarray(data, np.uint32), 5)


# Threefry's keys are two words as well.
_GENERATOR = (private.part("define_prng_impl") or (lambda **_: "threefry2x32"))(
    key_shape=(2,),
    seed=lambda seed: _derive(jnp.zeros(2, np.uint32), seed.astype(np.uint32), 1),
    split=_split,
    fold_in=_fold_in,
    random_bits=_bits,
    name="jcde",
    tag="jcde",
)


def spelled_out(equation: Any) -> Any:
    """The trace of an operation on one of these keys, in plain arithmetic; None for any other."""
    name, params = equation.primitive.name, equation.params
    if name not in _OPERATIONS or str(equation.invars[0].aval.dtype) != "key<jcde>":
        return None
    avals = tuple(atom.aval for atom in equation.invars)
    options = {option: value for option, value in params.items() if value is not None}
    if options.pop("num_streams", 1) != 1 or options.keys() != _OPERATIONS[name].keys():
        return None
    if len({aval.shape for aval in avals}) > 1:
        return None
    return _traced(name, avals, tuple(options[option] for option in _OPERATIONS[name]))


_OPERATIONS = {
    "random_bits": dict.fromkeys(["bit_width", "shape"]),
    "random_split": dict.fromkeys(["shape"]),
    "random_fold_in": {},
}


@functools.lru_cache(maxsize=64)
def _traced(name: str, avals: tuple, options: tuple) -> Any:
    def operation(key: Array, *data: Array) -> Array:
        words = jax.random.key_data(key)
        if name == "random_bits":
            return _bits(words, *options)
        new = _fold_in(words, *data) if data else _split(words, *options)
        return jax.random.wrap_key_data(new, impl=_GENERATOR)

    function: Callable = operation
    for _ in avals[0].shape:
        function = jax.vmap(function)
    return jax.make_jaxpr(function)(*avals)


def key_words(key: Any) -> Array:
    """The 32-bit words of the user's key. A seed s has the words of `jax.random.key(s)`."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        high = int(key) >> 32 if int(key) >= 0 else 0
        return np.array([high % 2**32, int(key) % 2**32], np.uint32)  # type: ignore[return-value]
    if hasattr(key, "dtype"):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jax.random.key_data(key)
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
        if key.dtype == np.uint32 and key.shape == (2,):
            return key
    raise TypeError(
        f"`key` must be one JAX key or an integer seed, got {key!r}. For several runs pass "
        "`runs=`; the algorithm is the third argument, or `algorithm=`"
    )


def run_seed(words: Array, run: Array) -> Array:
    """The two words from which one run draws everything."""
    seed = jnp.zeros(2, np.uint32)
    for word in (*words, run):
        seed = _derive(seed, word.astype(np.uint32), 7)
    return seed


def generation_key(seed: Array, generation: Any) -> Array:
    """The key of one generation of a run; generation 0 is the initial sample."""
    return jax.random.fold_in(jax.random.wrap_key_data(seed, impl=_GENERATOR), generation)
