"""A translation gives the model's own values, and its constraints cut off none of its points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg

import jcde
from jcde.analysis.certify import check, graph
from jcde.analysis.certify.definitions import Relaxation
from jcde.analysis.certify.translation import translate

TABLE = np.array([[3.0, -1, 4], [1, -5, 9], [2, 6, -5], [3, 5, 8]], np.float32)
KEY = jax.random.key(0)


def stiffness(x):
    return jnp.diag(3 + x**2) + jnp.diag(jnp.sin(x[1:]), 1) + jnp.diag(jnp.sin(x[1:]), -1)


def recurrence(x, reverse):
    def step(carry, row):
        return (jnp.tanh(carry[0] * x[0] + row[0]), carry[1] + 1), carry[0] * row[1:]

    (last, _), rows = lax.scan(step, (x[1], 0), TABLE, reverse=reverse)
    return last, rows


# Functions of three real numbers in [-2, 2], and of two integers in [-5, 5].
MODELS = {
    "arithmetic": lambda x, n: (
        x[0] / x[1] - x[2] ** 3,
        x**-2,
        jnp.abs(x) ** 1.5,
        2.0**x,
        x ** n[0],
    ),
    "logarithms": lambda x, n: (jnp.log(x), jnp.log1p(x), jnp.log10(x), jnp.log2(x), jnp.expm1(x)),
    "roots": lambda x, n: (jnp.sqrt(x), lax.rsqrt(x), jnp.cbrt(x), jnp.hypot(*x[:2]), x[0] ** x[1]),
    "trigonometry": lambda x, n: (
        *(f(x) for f in (jnp.sin, jnp.cos, jnp.tan, jnp.arcsin, jnp.arccos, jnp.arctan, jnp.sinc)),
        *(jnp.arctan2(x[0], x[1]), jnp.sin(1 / x)),
    ),
    "hyperbolic": lambda x, n: [
        f(x) for f in (jnp.sinh, jnp.cosh, jnp.tanh, jnp.arcsinh, jnp.arccosh, jnp.arctanh)
    ],
    "activations": lambda x, n: [
        getattr(jax.nn, name)(8 * x)
        for name in "relu leaky_relu elu gelu silu sigmoid softplus softmax logsumexp".split()
    ],
    "a sigmoid written out": lambda x, n: 3 / (2 + 5 * jnp.exp(-40 * x)),
    "kinks": lambda x, n: (jnp.clip(x, -1, x[0]), x.max(), x.min(), jnp.linalg.norm(x, 1)),
    "stairs": lambda x, n: (
        jnp.floor(x),
        jnp.ceil(x),
        jnp.round(x),
        jnp.sign(x),
        x % 0.7,
        x // 0.7,
    ),
    "integers": lambda x, n: (
        *(n.astype(int) // 3, n.astype(int) % -3, jnp.fmod(n[0], n[1]), jnp.round(n / 2)),
        *(lax.round(n / 2), x.astype(int), jnp.sign(n), (-1.0) ** n, jnp.abs(n[0]) ** n[1]),
    ),
    "comparisons": lambda x, n: (
        jnp.where((x > 0) & (x[0] <= x[1]) | ~(n[0] < 2) ^ (n[1] != n[0]), x, -(x**2)),
        *(1.0 * (n == 2), 1.0 * (n[0] >= n[1]), 1.0 * jnp.all(x > -1), 1.0 * jnp.any(n > 2)),
        jnp.select([x < -1, x < 1], [x, 2 * x], 7.0),
    ),
    "guarded": lambda x, n: (
        *(jnp.where(x > 0, jnp.log(x), 0), jnp.nan_to_num(jnp.sqrt(x), posinf=1, neginf=1)),
        *(jnp.fmin(jnp.log(x), 0.2), jnp.min(jnp.where(x > 0, x, jnp.inf))),
        jax.scipy.special.xlogy(n**2, n**2),
    ),
    "a root of at most 0": lambda x, n: jnp.fmin(jnp.sqrt(jnp.array([-1.0, 0])[(n > 0) * 1]), 3),
    "poles": lambda x, n: (
        *(jnp.exp(-1 / n**2), 1 / (1 + 1 / n), jnp.maximum(jnp.log(n), x[0]), jnp.tanh(x[0] / n)),
        *(jnp.minimum(1 / n[0] + 1 / n[1], 3), jnp.arctan(n[0] / n[1]), 1.0 * (jnp.log(n) < 1)),
    ),
    "products": lambda x, n: (
        *(TABLE @ x, x.prod(), x.var(), jnp.cumsum(x), lax.cumprod(x, reverse=True), lax.cummax(x)),
        *(jnp.einsum("bi,bj,j->bi", TABLE * x, TABLE, x), jnp.cross(x, x**2), jnp.polyval(x, x[0])),
    ),
    "moves": lambda x, n: (
        *(jnp.roll(x, 1), jnp.pad(x, 1, constant_values=n[0]), jnp.tile(x, 2), x[::-2]),
        *(jnp.triu(jnp.outer(x, x)).T, x[np.array([2, 0, 2])], jnp.repeat(x, 2), *jnp.split(x, 3)),
        *(x.at[np.array([0, 0, 7])].add(x), x.at[1].set(n[0]), x.at[:2].max(n), x.at[2].mul(x[0])),
    ),
    "indices": lambda x, n: (
        *(jnp.asarray(TABLE)[n[0].astype(int), n[1].astype(int)], x[n.astype(int)]),
        *(jnp.take(TABLE, n.astype(int), axis=0), x.at[n[0].astype(int)].set(9.0)),
        *(x.at[n.astype(int)].add(1.0),),
        jnp.asarray(TABLE)[n[0].astype(int), -n[0].astype(int)],
    ),
    "windows": lambda x, n: (
        lax.dynamic_update_slice(x, n, [n[0].astype(int)]),
        lax.dynamic_slice(TABLE * x, [*n.astype(int)], (2, 2)),
    ),
    "order": lambda x, n: (
        jnp.sort(x),
        jnp.argsort(x),
        jnp.argmin(n),
        x[jnp.argmax(x)],
        jnp.median(x),
    ),
    "interpolation": lambda x, n: jnp.interp(x, np.array([-1.5, 0, 0.5, 1]), TABLE[:, 1]),
    "a search by a sorter": lambda x, n: jnp.searchsorted(TABLE[0], x, sorter=np.array([1, 0, 2])),
    "a table for each variable": lambda x, n: jax.vmap(jnp.interp)(
        x, np.sort(TABLE[:3]) / 4, TABLE[1:]
    ),
    "booleans": lambda x, n: (
        (TABLE > 0) @ (x > -1),
        jnp.cumsum(x > -1, dtype=bool),
    ),
    "integers over zero": lambda x, n: [
        f(n[0].astype(int), n[1].astype(int)) for f in (lax.div, lax.rem, jnp.floor_divide)
    ],
    "platforms": lambda x, n: lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
    "scans": lambda x, n: (recurrence(x, False), recurrence(x, True)),
    "loops": lambda x, n: (
        lax.fori_loop(0, 3, lambda i, y: y * x[i] + i, x[0]),
        lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, jnp.cos(c[1])), (0, x))[1],
    ),
    "branches": lambda x, n: (
        lax.cond(x[0] > 0, jnp.sqrt, jnp.square, x[0]),
        lax.switch(n[0].astype(int), [jnp.sin, jnp.exp, jnp.abs], x),
    ),
    "solves": lambda x, n: (
        *(jnp.linalg.solve(stiffness(x), x), jnp.linalg.solve(TABLE[:3], x)),
        *(jnp.linalg.inv(TABLE[:3] + jnp.diag(x)), linalg.solve(stiffness(x), x, assume_a="pos")),
        jnp.linalg.solve(jnp.eye(5) + jnp.outer(jnp.append(x, n), jnp.arange(5.0)), jnp.ones(5)),
    ),
    "factors": lambda x, n: (
        *(linalg.cho_solve(linalg.cho_factor(TABLE.T @ TABLE), x), jnp.linalg.det(stiffness(x))),
        linalg.solve_triangular(stiffness(x), x, trans=1, lower=True),
    ),
    "transformations": lambda x, n: (
        jax.grad(lambda y: jnp.sum(jnp.tanh(y) * y[0]))(x),
        jax.grad(lambda y: jnp.interp(y[0], np.sort(TABLE[0]), y))(x),
        jax.checkpoint(jnp.sin)(x) * jax.random.normal(KEY, (3,)),
    ),
}


def problem_of(model):
    def outputs(v):
        return [jnp.asarray(leaf, float) for leaf in jax.tree.leaves(model(v[:3], v[3:]))]

    bounds = np.array([2.0, 2, 2, 5, 5])
    return jcde.Problem(None, -bounds, bounds, inequalities=outputs, integer=bounds > 2)


def assert_agrees(model, rtol):
    translation = translate(problem_of(model))
    points = translation.flat.sample(100)
    true = translation.true_values(points)
    translated, _ = check.translated_values(translation, points)
    np.testing.assert_allclose(translated, true, rtol=rtol, atol=rtol)
    assert check.find_fault(translation, Relaxation(translation), points, true) is None
    for output, floats, exact in zip(translation.outputs, true.T, translated.T, strict=True):
        # A node that stands for a rounded float holds a part of the error itself.
        if not any(node.op == "rounded" for node in graph.ancestors([output.value])):
            floats, exact = floats[np.isfinite(floats)], exact[np.isfinite(floats)]
            error = output.rounding.relative * np.abs(exact) + output.rounding.absolute
            assert np.all(np.abs(floats - exact) <= error)


@pytest.mark.parametrize("name", MODELS)
def test_the_values_are_the_model_s(name):
    assert_agrees(MODELS[name], 1e-9)


@pytest.mark.parametrize(
    ("setting", "name"),
    [("jax_custom_jvp3", "activations"), ("jax_remat3", "transformations"), ("jax_scan3", "scans")],
)
def test_under_jax_s_announced_settings(setting, name):
    if setting not in jax.config.values:
        pytest.skip("this JAX has no such setting")
    before = jax.config.values[setting]
    jax.config.update(setting, True)
    try:
        assert_agrees(MODELS[name], 1e-9)
    finally:
        jax.config.update(setting, before)


QUICK = "arithmetic", "activations", "comparisons", "indices"


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.exhaustive] * (name not in QUICK)) for name in MODELS],
)
def test_in_float32(name):
    with jax.enable_x64(False):
        assert_agrees(MODELS[name], 1e-4)


def test_a_domain_that_every_feasible_point_keeps_to_needs_no_binary_variable():
    def partial(x):
        return jnp.log(x[0]) / x[1] + jnp.sqrt(x[0] - x[1])

    def binaries(objective):
        relaxation = Relaxation(translate(jcde.Problem(objective, [-1, -1], 1)))
        return sum(node.integer for node in relaxation.nodes)

    assert binaries(partial) == 0 < binaries(lambda x: jnp.fmin(partial(x), 0))


def special(x):
    return jax.scipy.special.gammaln(x).sum()


def iterated(x):
    return lax.while_loop(lambda y: y > 0.1, lambda y: y / 2, x[0])


def spectrum(x):
    return jnp.linalg.eigvalsh(jnp.diag(x))[0]


def rotated(x):
    return jnp.abs(x[0] + 1j * x[1])


def applied(x):
    return x.at[0].apply(jnp.sin).sum()


def coarse(x):
    return jnp.dot(x, x, precision=lax.DotAlgorithmPreset.BF16_BF16_F32)


def factored(x):
    return jnp.nan_to_num(jnp.linalg.cholesky(jnp.diag(x - 1.5)), nan=7.0).sum()


def unsorted(x):
    return 1.0 * jnp.searchsorted(TABLE[0].astype(float), x[0])


def unstable(x):
    return 1.0 * jnp.argsort(x, stable=False)[0]


@pytest.mark.parametrize(
    ("function", "operation"),
    [
        *((special, "lgamma"), (iterated, "while"), (spectrum, "eigh")),
        *((rotated, "convert|complex"), (applied, "scatter"), (coarse, "dot_general")),
        *((factored, "cholesky"), (unsorted, "jit"), (unstable, "sort")),
    ],
)
def test_a_refusal_names_the_operation_and_the_user_s_line(function, operation):
    line = function.__code__.co_firstlineno + 1
    with pytest.raises(ValueError, match=rf"`({operation}).*test_translation.py:{line}\b"):
        translate(jcde.Problem(function, [1, 1], 2))


def test_a_parameter_that_a_rule_does_not_know_is_refused():
    def approximate(x):
        return lax.exp(x[0], accuracy=lax.Tolerance(atol=0.1))

    with pytest.raises(ValueError, match=r"`exp`.*the parameter `accuracy`"):
        translate(jcde.Problem(approximate, [1, 1], 2))


def test_an_operation_that_no_output_needs_is_not_refused():
    translation = translate(
        jcde.Problem(lambda x: (special(x), x[0] * special(2.0 + TABLE**2))[1], [1, 1], 2)
    )
    assert translation.f.value.upper == pytest.approx(2 * special(2.0 + TABLE**2))


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: jnp.sum(jnp.tanh(jnp.ones((1000, 1000)) @ jnp.tile(x, 500))),
        lambda x: lax.scan(lambda y, _: (jnp.sin(y + x[0]), None), 0.0, length=10**7)[0],
        lambda x: jnp.linalg.solve(jnp.eye(300) + x[0], jnp.ones(300))[0],
    ],
)
def test_a_model_that_is_too_large_is_refused(objective):
    with pytest.raises(ValueError, match=r"too large.*200,000"):
        translate(jcde.Problem(objective, [0, 0], 1))
