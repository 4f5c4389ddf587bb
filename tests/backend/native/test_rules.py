"""Each rule against XLA, on special values, empty arrays and indices out of range."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jcde.backend.keys import generation_key
from jcde.backend.native.rules import rule_for

pytestmark = pytest.mark.smoke

INTEGERS = [np.int8, np.uint8, np.int32, np.uint32, np.int64, np.uint64]
COMPARISONS = lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge


def special(dtype):
    if np.dtype(dtype) == bool:
        return np.array([False, True])
    if np.dtype(dtype).kind == "f":
        limits = np.finfo(dtype)
        sizes = np.array([0, 0.5, 1, 1.5, 2.5, 3.7, 300, 2**31, 1e19, limits.max, np.inf], dtype)
        return np.concatenate([sizes, -sizes, np.array([np.nan, limits.tiny], dtype)])
    limits = np.iinfo(dtype)
    small = np.array([0, 1, 2, 7, 8, 31, 32, 63, 64, -1, -7]).astype(dtype)
    return np.concatenate([small, np.array([limits.min, limits.max], dtype)])


def pairs(dtype):
    return np.array(list(itertools.product(special(dtype), repeat=2)), dtype).T.copy()


def in_vectors_and_singly(function):
    """A scalar takes other instructions than a vector does."""
    return lambda *arrays: (function(*arrays), lax.map(lambda row: function(*row), arrays))


def random(shape, dtype):
    return np.random.default_rng(0).uniform(-2, 2, shape).astype(dtype)


def test_exact_arithmetic_on_floats(agree, dtype):
    def all_of(a, b):
        binary = lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min, *COMPARISONS
        unary = lax.neg, lax.abs, lax.sign, lax.floor, lax.ceil, lax.sqrt, lax.is_finite, lax.square
        rounded = [lax.round(a, method) for method in lax.RoundingMethod]
        signs_of_zero = [1 / f(a) for f in (lax.neg, lax.sign, lax.abs)]
        clamped = lax.clamp(-np.ones((), dtype), a, b)
        return [f(a, b) for f in binary], [f(a) for f in unary], rounded, signs_of_zero, clamped

    agree(in_vectors_and_singly(all_of), *pairs(dtype))


def test_functions_of_floats(agree, dtype):
    def all_of(a, b, n):
        functions = [f(a) for f in (lax.exp, lax.log, lax.sin, lax.cos, lax.tan, lax.atan)]
        return functions, lax.pow(a, b), lax.pow(a, n), [a**k for k in (-3, -1, 0, 1, 2, 5, 6)]

    a, b = pairs(dtype)
    agree(in_vectors_and_singly(all_of), a, b, np.arange(len(a), dtype="i4") % 7 - 3, roundings=8)


@pytest.mark.parametrize("kind", INTEGERS)
def test_arithmetic_on_integers(agree, kind):
    def all_of(a, b):
        shifts = lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic
        bits = lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor
        binary = lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min
        unary = [-a, ~a, a**3, *((lax.abs(a), lax.sign(a)) if a.dtype.kind == "i" else ())]
        return [f(a, b) for f in (*binary, *shifts, *bits, *COMPARISONS)], unary

    agree(in_vectors_and_singly(all_of), *pairs(kind))


def test_truth_values(agree):
    def all_of(a, b):
        return a & b, a | b, a ^ b, ~a, [f(a, b) for f in (lax.max, lax.min, *COMPARISONS)]

    agree(in_vectors_and_singly(all_of), *pairs(bool))


@pytest.mark.parametrize("source", [bool, np.float32, np.float64, *INTEGERS])
def test_conversions(agree, source):
    kinds = bool, np.float32, np.float64, *INTEGERS

    def all_of(a):
        constants = [lax.convert_element_type(special(source)[1], kind) for kind in kinds]
        return [a.astype(kind) for kind in kinds], constants

    agree(in_vectors_and_singly(all_of), special(source))


def test_the_same_bits_as_another_type(agree):
    def all_of(a):
        words = lax.bitcast_convert_type(a, np.uint32)
        return (
            words,
            lax.bitcast_convert_type(a, np.int64),
            lax.bitcast_convert_type(words, a.dtype),
        )

    agree(all_of, special(np.float64))


@pytest.mark.parametrize("size", [1, 5, 70])
def test_selections(agree, size, dtype):
    def all_of(a, flag, index):
        by_each = lax.select_n(jnp.arange(size, dtype="i4") % 3, a, -a, a * a)
        return (
            jnp.where(a > 0, a, 0),
            lax.select(flag, a, 2 * a),
            lax.select_n(index, a, -a, a + 1),
            by_each,
        )

    for flag, index in [(True, 0), (False, 2)]:
        agree(all_of, random(size, dtype), np.bool(flag), np.int32(index))


def test_rearrangements(agree, dtype):
    def all_of(a):
        b, none = a.transpose(2, 0, 1), a[:, :0]
        return [
            *(b, b.reshape(5, 12), (a + 1).reshape(-1), a[::-1, 1:, ::2], a[1, :, None, 3]),
            *(jnp.broadcast_to(a[0] * 2, (2, 4, 5)), jnp.ones((2, 6), dtype).reshape(3, 4)),
            *(jnp.concatenate([a, none, -a], 1), jnp.stack([a, a + 1], 2), none.T, none + 1),
            *(*jnp.split(b, [1, 1, 4]), *jnp.unstack(a, axis=1), jnp.pad(none, 1)),
            lax.pad(a, dtype.type(7), [(1, 0, 0), (0, 2, 1), (2, 1, 3)]),
            *(lax.broadcasted_iota(kind, (3, 11), 1)[:, ::-1] for kind in ("i4", "u1", dtype)),
            a + np.arange(5, dtype=dtype),
        ]

    agree(all_of, random((3, 4, 5), dtype))


@pytest.mark.parametrize("kind", [np.int8, np.int32, np.uint32, np.int64, np.uint64])
def test_indices_out_of_range(agree, kind):
    def at(a, i):
        origin, options = np.zeros((), kind), {"allow_negative_indices": False}
        window = lax.dynamic_slice(a, (i, i), (2, 3), **options)
        moved = lax.dynamic_update_slice(a, window, (origin, i), **options)
        return window, moved, lax.dynamic_slice(2 * a.T, (i, origin), (1, 5), **options)

    def gathers(a, indices):
        numbers = lax.GatherDimensionNumbers((1,), (0,), (0, 1))
        places = jnp.stack([indices, indices[::-1]], 1)
        modes = "clip", "fill"
        return [lax.gather(a, places, numbers, (1, 3), mode=mode) for mode in modes]

    def all_of(a, indices):
        return lax.map(lambda i: at(a, i), indices), gathers(a, indices)

    # Of an index of 64 bits, JAX itself may look at only half.
    indices = special(np.dtype(kind).str.replace("8", "4")).astype(kind)
    agree(all_of, random((5, 9), np.float64), indices)


def test_gathers_of_every_form(agree, dtype):
    def all_of(a, i):
        filled = a.at[3 * i].get(mode="fill"), (a > 0).at[:, 5 * i].get(mode="fill")
        along = jnp.take_along_axis(a, jnp.broadcast_to(i[:4, None], (4, 2)), 1)
        return a[i], a[:, i], a[i, i], a[i[:, None], i], a.T[i], along, filled, a[i[:0]]

    agree(all_of, random((4, 11), dtype), np.array([3, 0, -1, 2, 2], "i4"))


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (9, 8), (5, 17), (33, 2), (0, 4), (3, 4, 5)])
def test_reductions(agree, shape, dtype):
    def all_of(a):
        axes = [None, *range(a.ndim), (0, -1)]
        totals = [f(a, axis) for f in (jnp.sum, jnp.prod) for axis in axes]
        extremes = [f(a.T, k, initial=0.5) for f in (jnp.max, jnp.min) for k in axes]
        counts = [f(a > -1.5, axis) for f in (jnp.any, jnp.all, jnp.sum) for axis in axes]
        whole = (4 * a).astype("i4")
        return totals, extremes, counts, whole.min(initial=9), jnp.bitwise_and.reduce(whole, 0)

    agree(all_of, random(shape, dtype), roundings=100)


def test_extremes_and_running_totals_with_ties_and_special_values(agree, dtype):
    def all_of(a):
        places = [f(b, k) for f in (jnp.argmax, jnp.argmin) for b in (a, a > 0) for k in (0, 1)]
        running = lax.cumsum, lax.cumprod, lax.cummax, lax.cummin
        totals = [f(a, axis, reverse) for f in running for axis in (0, 1) for reverse in (0, 1)]
        return places, totals, a.max(0), a.min(1), a.sum(1), lax.cumsum(a[:1]), lax.cumsum(a[:0])

    a = np.random.default_rng(1).integers(-2, 3, (11, 19)).astype(dtype)
    a[2, 5:7], a[3, 9], a[4], a[5, 2] = np.nan, np.inf, -np.inf, np.nan
    agree(all_of, a)


@pytest.mark.parametrize("size", [0, 1, 7, 20])
def test_products(agree, size, dtype):
    def all_of(a, b, v):
        batched = jnp.einsum("bij,bkj->bik", jnp.stack([a, -a]), jnp.stack([a, a]))
        whole = (3 * a).astype("i4")
        outer, double = jnp.einsum("i,j->ij", v, v), jnp.einsum("ij,ji", a, b)
        return a @ b, a @ v, v @ b, v @ v, b.T @ a.T, batched, whole @ whole.T, outer, double

    arrays = random((6, size), dtype), random((size, 6), dtype), random(size, dtype)
    agree(all_of, *arrays, roundings=200)


@pytest.mark.parametrize("index", [-3, 0, 1, 2, 9])
def test_branches_and_loops(agree, index):
    def all_of(i, a, b):
        swapped = lax.switch(i, [lambda: (a, b), lambda: (b, a), lambda: (a + b, a)])
        turned = lax.fori_loop(0, i, lambda _, c: (c[1], c[2][::-1], c[0] + 1), (a, b, a))

        def step(total, row):
            return total + row[0], (total, 2 * row[1])

        scans = [
            lax.scan(step, a[0], (a[:n], b[:n]), reverse=back) for n in (0, 1, 9) for back in (0, 1)
        ]
        return swapped, turned, scans, a

    agree(all_of, np.int32(index), np.arange(40.0), np.arange(40.0) ** 2)


def test_random_numbers_have_the_bits_of_xla_s(agree, dtype):
    def all_of(seed, i):
        key = generation_key(seed, i)
        keys = jax.random.split(key, (2, 3))
        draws = jax.vmap(lambda key: jax.random.uniform(key, (5,), dtype))(keys[i])
        return draws, keys[1, ::-1], jax.random.randint(key, (9,), 0, 7), jax.random.bits(key)

    agree(all_of, np.array([3, 4], np.uint32), np.int32(1))


def test_what_has_no_rule_is_left_to_xla(agree):
    def all_of(a, key):
        spectrum = lax.cond(a[0] > 0, lambda z: z * z, lambda z: z, lax.complex(a, a))
        return jnp.sort(a) + jnp.sort(-a)[::-1], spectrum, jax.random.bits(key), a.astype("float16")

    agree(all_of, random(7, np.float64), jax.random.key(1), requests=5)
    agree(lambda a: a @ a, random((64, 64), np.float64), requests=1)


def test_a_parameter_that_no_rule_knows_makes_a_request():
    (equation,) = jax.make_jaxpr(lax.exp)(1.0).eqns
    assert rule_for(equation.replace(params={"later": None})) is not None
    assert rule_for(equation.replace(params={"later": 2})) is None


@pytest.mark.parametrize("operation", ["add", "max"])
def test_scatters_into_a_vector(agree, dtype, operation):
    def scattered(vector, places, amounts):
        def into(array, amounts):
            return getattr(array.at[places], operation)(amounts, mode="clip")

        return into(vector, amounts), into(vector, vector[places] * amounts), vector

    places = np.array([3, 0, 3, 99, 6, 3, -1], np.int32)
    agree(scattered, random(9, dtype), places, random(7, dtype))


def test_loops_within_loops_on_single_numbers(agree, dtype):
    table = random(12, dtype)

    def triangle(vector, ends):
        def one_row(i, loop):
            def one_entry(j, loop):
                vector, total, before = loop
                entry = lax.cond(j % 2 == 0, lambda: vector[j] + before, lambda: total)
                return lax.dynamic_update_index_in_dim(vector, entry, j, 0), before, entry

            vector, total, last = lax.fori_loop(0, ends[i], one_entry, (*loop, jnp.array(table)[i]))
            return vector, total - last

        return lax.fori_loop(0, len(ends), one_row, (vector, vector[0]))

    agree(triangle, random(12, dtype), np.array([3, 0, 14, 7], np.int32))
