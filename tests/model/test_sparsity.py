"""Sparse derivatives equal dense ones, and the usual ways to write a large model stay sparse."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jcde
from jcde.model.sparsity.analysis import sparsity_of
from jcde.model.sparsity.products import unpacked
from jcde.model.sparsity.structure import Limits, TooDense
from jcde.model.traced import TracedModel

SIZE = 24
LIMITS = Limits(10**6, 1e9)
PLACES = np.random.default_rng(0).integers(SIZE, size=SIZE)
BAND = np.eye(SIZE) - 2 * np.eye(SIZE, k=3)


def traced(model, size=SIZE, **options):
    return TracedModel.of(jcde.Problem.from_model(model, np.full(size, -9.0), 9, **options))


def check_against_dense(function):
    """Returns the sparsity of a model with this function as its equalities."""
    model = traced(lambda x: (x[0] * x[1], None, function(x)))
    sparsity = sparsity_of(model, LIMITS)
    rng = np.random.default_rng(1)
    x, weights = rng.uniform(-1, 1, SIZE), rng.uniform(1, 2, model.signature.count)

    def values(x):
        return jnp.concatenate(model.values(x))

    @jax.jit
    def both_ways(x):
        mode = jax.jacrev if model.program.reverse else jax.jacfwd
        products = dataclasses.replace(model, sparsity=sparsity).products_at(x, weights)
        dense = mode(values)(x), mode(mode(lambda x: weights @ values(x)))(x)
        return unpacked(sparsity, products), *dense

    found, jacobian, hessian = jax.device_get(both_ways(x))
    first, second = np.zeros_like(jacobian[1:]), np.zeros_like(hessian)
    first[sparsity.jacobian[:2]], second[sparsity.hessian[:2]] = found.jacobian, found.hessian
    assert_allclose(np.vstack([found.gradient, first]), jacobian, 1e-9, 1e-11)
    assert_allclose(second + second.T + np.diag(found.diagonal), hessian, 1e-9, 1e-11)
    return sparsity


@jax.custom_jvp
def with_a_fuller_rule(x):
    """Only its rule shows that it depends on a second element."""
    return x + lax.stop_gradient(jnp.roll(x, 2))


@with_a_fuller_rule.defjvp
def _(primals, tangents):
    return with_a_fuller_rule(*primals), tangents[0] + jnp.roll(tangents[0], 2)


@jax.custom_vjp
def reverse_only(x):
    return jnp.sin(x[::-1])


reverse_only.defvjp(lambda x: (reverse_only(x), x), lambda x, t: (t[::-1] * jnp.cos(x),))


def shooting(x, reverse=False):
    def step(before, now):
        return now, now - before - jnp.sin(before[::-1])

    return lax.scan(step, jnp.ones(2), x.reshape(-1, 2), reverse=reverse)[1].ravel()


def indexed_loop(x):
    return lax.fori_loop(1, SIZE, lambda k, out: out.at[k].set(x[k] * x[k - 1]), x)


def small_solves(x):
    def one(q):
        return jnp.linalg.solve(3 * jnp.eye(3) + jnp.outer(q, jnp.cos(q)), q)

    return jax.vmap(one)(x.reshape(-1, 3)).ravel()


def newton_loop(x):
    def step(loop):
        return loop[0] + 1, (loop[1] + (2 + x**2) / loop[1]) / 2

    return lax.while_loop(lambda loop: (loop[0] < 9) & (loop[1].max() > 0), step, (0, x**2 + 1))[1]


def padded_grid(x):
    grid = lax.pad(x.reshape(4, 6).T, 0.0, [(1, -1, 0), (0, 1, 1)])
    return (grid[:, :-1:2] * jnp.tile(x[:4], (6, 1))).ravel()


# Each maps a vector to one of the same length.
SPARSE = {
    "stencil": lambda x: jnp.diff(jnp.tanh(x), prepend=0.0) ** 2,
    "gather": lambda x: x[PLACES] * x,
    "scatter": lambda x: jax.ops.segment_sum(jnp.sin(x), PLACES, SIZE),
    "overwrite": lambda x: x.at[np.array([3, 7, 99])].set(x[:3] ** 2),
    "matrix": lambda x: jnp.sin(BAND @ x) + (BAND * x).sum(1),
    "dense row": lambda x: x.at[0].set(jnp.sqrt(1 + jnp.diff(x) ** 2).sum()),
    "dense column": lambda x: x[-1] * jnp.sin(x),
    "scan": shooting,
    "reversed scan": lambda x: shooting(x, reverse=True),
    "indexed loop": indexed_loop,
    "small solves": small_solves,
    "cond": lambda x: lax.cond(x[0] > 0, lambda: x**2, lambda: x[::-1] ** 3),
    "where": lambda x: jnp.where(x > 0, jnp.exp(-1e4 - x), jnp.roll(x, 1) ** 2),
    "convolution": lambda x: jnp.convolve(x, np.array([1.0, -2, 1]), "same") ** 2,
    "interpolation": lambda x: jnp.interp(np.linspace(0, 1, SIZE) ** 2, np.linspace(0, 1, SIZE), x),
    "checkpoint": jax.checkpoint(lambda x: jnp.sin(x) * x[::-1]),
    "custom_jvp": with_a_fuller_rule,
    "custom_vjp": reverse_only,
}
FULLER = {
    "padded grid": padded_grid,
    "while": newton_loop,
    "running sum": lambda x: jnp.sin(jnp.cumsum(x) + lax.cumsum(x[::-1] ** 2, reverse=True)),
    "sort": lambda x: jnp.sort(x) ** 2,
    "index from x": lambda x: x.at[jnp.argmax(x)].add(x[jnp.argmin(x)] ** 2),
    "scatter from x": lambda x: x.at[jnp.argsort(x)[:3]].set(x[:3] ** 2),
    "single shooting": lambda x: lax.scan(lambda s, u: (jnp.sin(s + u),) * 2, 0.0, x)[1],
    "fft": lambda x: jnp.fft.irfft(jnp.fft.rfft(x.reshape(3, 8)) ** 2).ravel(),
    "product": lambda x: (x.reshape(6, 4) @ x[:16].reshape(4, 4).T).ravel(),
}
EVERY = SPARSE | FULLER


@pytest.mark.parametrize("name", SPARSE)
def test_a_sparse_operation_has_few_colours_and_all_its_entries(name):
    sparsity = check_against_dense(SPARSE[name])
    assert len(sparsity.jacobian.rows) <= 4 * SIZE
    assert sum(map(len, sparsity.seeds)) <= 16


@pytest.mark.slow
@pytest.mark.parametrize("name", FULLER)
def test_any_other_operation_has_all_its_entries(name):
    assert len(check_against_dense(FULLER[name]).jacobian.rows) >= SIZE


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(s, marks=pytest.mark.exhaustive) for s in range(4, 60))]
)
def test_generated_models(seed):
    rng = np.random.default_rng(seed)
    # A model with one of each would have no derivatives at all.
    names = sorted(EVERY.keys() - {rng.choice(["while", "custom_vjp"])})
    inner, outer, beside = (EVERY[name] for name in rng.choice(names, 3))
    order, in_a_loop = rng.permutation(SIZE), seed % 2

    def function(x):
        y = lax.fori_loop(0, 2, lambda _, y: jnp.sin(inner(y)), x) if in_a_loop else inner(x)
        return outer(y[order] / 2) * beside(x)

    assert len(check_against_dense(function).jacobian.rows)


def test_other_indices_get_another_pattern_and_other_numbers_do_not():
    def with_args(places, factor):
        return sparsity_of(
            traced(lambda x, i, a: (x @ x, None, a * x[i]), args=(places, factor)), LIMITS
        )

    first = with_args(PLACES, np.ones(SIZE))
    assert with_args(PLACES.copy(), np.zeros(SIZE)) is first
    assert with_args(PLACES[::-1], np.ones(SIZE)).jacobian.columns.tolist() == PLACES[::-1].tolist()


def test_traced_indices_may_point_anywhere():
    def entries(places):
        sparsity = sparsity_of(traced(lambda x: (x @ x, None, x[places])), LIMITS)
        return len(sparsity.jacobian.rows)

    assert (entries(PLACES), jax.jit(entries)(PLACES)) == (SIZE, SIZE**2)


def test_a_dense_pattern_is_given_up_before_it_is_built():
    with pytest.raises(TooDense, match="nonzeros"):
        sparsity_of(traced(lambda x: (x.sum() ** 2, None, None), 50_000), LIMITS)
