"""Fusing never changes a value, and leaves alone what XLA's single-kernel emitter cannot emit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from jcde.backend.fusion import each, emits_scatters, fused, settle

pytestmark = pytest.mark.usefixtures("optimised")


def is_fused(function, *arguments):
    return "xla_cpu_small_call" in jax.jit(function).lower(*arguments).as_text()


def special_functions(a):
    names = "arccos arcsin arcsinh arctan arctanh cbrt cos cosh exp exp2 expm1 log log1p sinh tan"
    special = jax.scipy.special
    total = sum(getattr(jnp, name)(a) for name in names.split()) + jnp.arccosh(a + 1) + a**0.6
    total += special.erf(a) + special.erfc(a) + special.erfinv(a) + special.expit(a) + a % 0.3
    return total + jnp.arctan2(a, 2) + jnp.nextafter(a, 0) + jnp.tanh(lax.rsqrt(a))


def rearrangements(a):
    picked = a[jnp.argmax(a, 0)][::-1] + jnp.pad(a, 1)[2:, 2:] + jnp.tile(a[:1], (len(a), 1))
    return picked.T + jnp.cumsum(a, 1) + jnp.cumprod(a, 0) + lax.cummax(a) + jnp.stack(list(a))


@pytest.mark.parametrize(
    ("operation", "size", "fuses"),
    [
        (special_functions, 8, True),
        (rearrangements, 8, True),
        (lambda a: a + a.sum(0) + a.max() + a.prod(1), 63, True),
        (lambda a: a + a.sum(0), 64, False),
        (lambda a: a + a @ a[0] + a[1] @ a, 255, True),
        (lambda a: a @ a, 8, False),
        (lambda a: jnp.exp(a) + a.T, 724, True),
        (lambda a: jnp.sort(a), 8, False),
        (lambda a: a.at[jnp.argmax(a, 0)].add(1), 8, emits_scatters()),
        (lambda a: jnp.linalg.inv(a + jnp.eye(len(a))), 8, False),
    ],
)
def test_only_what_can_be_emitted_is_fused(operation, size, fuses, dtype):
    def loop(a, unused):
        return lax.fori_loop(0, 2, lambda _, b: 0.2 + 0.5 * jnp.tanh(settle(operation(b)) / 99), a)

    a = np.random.default_rng(0).uniform(0.1, 0.9, (size, size)).astype(dtype)
    assert is_fused(fused(loop), a, a) == fuses
    assert_allclose(jax.jit(fused(loop))(a, a), jax.jit(loop)(a, a), rtol=1e-4)


@pytest.mark.smoke
def test_forwarded_and_constant_outputs_under_vmap():
    def outer(a, b):
        return fused(lambda c: (c, 3, fused(lambda: b * c)()))(a)

    a, three, product = jax.jit(jax.vmap(outer))(jnp.arange(3.0), jnp.arange(3.0) + 1)
    assert_array_equal([a, three, product], [[0, 1, 2], [3, 3, 3], [0, 2, 6]])


@pytest.mark.parametrize("count", [1, 9])
def test_each_keeps_a_rotation_fusable(count):
    matrix, batch = np.arange(81.0).reshape(9, 9), np.eye(9)[:count]
    rotate = fused(each(lambda x: x @ matrix))
    assert is_fused(rotate, batch)
    assert_array_equal(rotate(batch), matrix[:count])


def test_a_constant_argument_that_also_starts_a_loop():
    def program(a):
        b = fused(lambda flag, a: jnp.where(flag, jnp.sin(a), a))(np.True_, a)
        return lax.while_loop(lambda s: s[0], lambda s: (s[1] < 3, s[1] + 1), (np.True_, b))[1]

    assert_allclose(jax.jit(program)(1.0), np.sin(1) + 4)
