"""A program is shared only with one that computes the same, derivatives included."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.extend.core import Primitive
from jax.interpreters import mlir
from numpy.testing import assert_allclose

from jcde import Problem, Real, solve
from jcde.backend import executables
from jcde.backend.compiling import Kept
from jcde.model import program
from jcde.model.traced import TracedModel

FACTOR = np.array([2.0])


def traced(objective, **statement):
    statement = statement or {"lower": [-3, -3], "upper": 3}
    return TracedModel.of(Problem(objective, **statement).searched())


def through_a_callback(function):
    return lambda x: jax.pure_callback(function, x, x, vmap_method="sequential")


def with_a_jvp(rule):
    square = jax.custom_jvp(lambda x: x * x)
    square.defjvps(lambda dx, _, x: rule(x) * dx)
    return square


def with_a_vjp(rule):
    square = jax.custom_vjp(lambda x: x * x)
    square.defvjp(lambda x: (x * x, x), lambda x, dy: (rule(x) * dy,))
    return square


def keyword_default(c):
    def shifted(x, *, c=c):
        return x - c

    return through_a_callback(shifted)


def own_primitive(c):
    primitive, value = Primitive("shifted"), c.item()
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, mlir.lower_fun(lambda x: x - value, multiple_results=False))
    jax.interpreters.batching.defvectorized(primitive)
    return primitive.bind


def in_a_package_named_like_jax(c):
    names = {"c": c}
    exec(compile("rule = lambda x: c * x", f"{jax.__path__[0]}_extras/rules.py", "exec"), names)
    return with_a_jvp(names["rule"])


def own_rule_for_relu(c):
    relu = jax.custom_jvp(jax.nn.relu)
    relu.defjvps(lambda dx, _, x: c * dx)
    return relu


# The places where a model can hold an array c of one entry.
PLACES = {
    "a literal": lambda c: lambda x: x - c.item(),
    "a closure": lambda c: lambda x: x - c,
    "an inner jit": lambda c: jax.jit(lambda x: x - c),
    "a loop": lambda c: lambda x: jax.lax.fori_loop(0, 2, lambda _, y: y - c, x),
    "a callback's closure": lambda c: through_a_callback(lambda x: x - c),
    "a callback's keyword": keyword_default,
    "a partial callback": lambda c: through_a_callback(functools.partial(np.subtract, c)),
    "a forward rule": lambda c: with_a_jvp(lambda x: c * x),
    "a reverse rule": lambda c: with_a_vjp(lambda x: c * x),
    "a rule's rule": lambda c: with_a_jvp(with_a_jvp(lambda x: c * x)),
    "a package's rule": in_a_package_named_like_jax,
    "a rule for relu": own_rule_for_relu,
    "a primitive": own_primitive,
}
EDITS = st.lists(
    st.tuples(st.sampled_from([0.5, 2.0]), st.booleans(), st.integers(0, 2)), min_size=2, max_size=4
)


def after_edits(place, edits, answer, monkeypatch):
    """Each edit is a new array or a write into the last, and may spoil those of earlier models."""
    arrays = [np.zeros(1)]
    for value, in_place, use in edits:
        if not in_place:
            arrays[-1][:] = -7
            arrays.append(np.zeros(1))
        arrays[-1][:] = value

        def objective():
            inner = PLACES[place](arrays[-1])
            return lambda x: jnp.sum((inner(x) - 1) ** 2)

        kept = answer(objective(), use)
        with monkeypatch.context() as patch:
            patch.setenv("JCDE_CACHE", "off")
            patch.setattr(program, "_kept", Kept())
            patch.setattr(executables, "_kept", Kept())
            fresh = answer(objective(), use)
        assert np.asarray(kept).tobytes() == np.asarray(fresh).tobytes()


@functools.partial(jax.jit, static_argnums=1)
def derivative(model, order):
    """Compiled once for equal models, as the programs of a search are."""

    def function(x):
        return model.values(x)[0][0]

    for mode in (jax.jacrev, jax.jacfwd)[: order * model.differentiable]:
        function = mode(function)
    return function(jnp.array([0.3, 1.7]))


@pytest.mark.slow
@pytest.mark.parametrize("place", PLACES)
def test_after_any_edit_a_model_has_the_bits_that_it_has_without_caches(place, monkeypatch):
    @settings(max_examples=2, deadline=None, derandomize=True, database=None)
    @given(EDITS)
    def check(edits):
        # The first edits meet at each order: another number, and an equal one in another array.
        edits = [(0.5, False, 0), (0.5, False, 1), *edits, (0.5, True, 2), (2.0, False, 2)]
        after_edits(place, edits, lambda f, order: derivative(traced(f), order), monkeypatch)

    check()


@pytest.mark.exhaustive
@settings(max_examples=3, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(list(PLACES)), EDITS)
def test_after_any_edit_an_answer_has_the_bits_that_it_has_without_caches(place, edits):
    def answer(objective, seed):
        result = solve(Problem(objective, [-3, -3], 3), seed, max_evals=200)
        return [*result.x, result.fun, result.njev]

    after_edits(place, edits[:2], answer, pytest.MonkeyPatch())


@pytest.mark.exhaustive
def test_a_callback_with_a_new_keyword_default_gives_the_new_answer():
    def answer(c):
        shifted = keyword_default(c)
        return solve(Problem(lambda x: (shifted(x) ** 2).sum(), [-3, -3], 3), target=1e-10).x

    for c in (1.0, 2.0):
        assert_allclose(answer(c), c, atol=1e-4)


@pytest.mark.parametrize(
    "with_a_rule", [with_a_jvp, pytest.param(with_a_vjp, marks=pytest.mark.exhaustive)]
)
def test_a_rule_that_reads_a_replaced_global_gives_the_new_multiplier(with_a_rule, monkeypatch):
    square = with_a_rule(lambda x: FACTOR * x)
    problem = Problem(jnp.sum, [-2, -2], 2, inequalities=lambda x: square(x).sum() - 1)
    for factor in (20.0, 2.0):
        monkeypatch.setitem(globals(), "FACTOR", np.array([factor]))
        result = solve(problem, max_evals=500)
    assert_allclose(result.multipliers, 0.5**0.5, 1e-6)


def test_other_processes_tell_rules_apart_and_know_equal_ones():
    def identity(factor):
        return traced(lambda x: with_a_jvp(lambda y: factor * y)(x).sum()).identity

    assert isinstance(identity(2), str) and identity(2) == identity(2) != identity(20)


def test_under_a_transformation_a_rule_is_never_shared():
    programs = []
    for _ in range(2):
        jax.make_jaxpr(
            lambda: programs.append(traced(lambda x: with_a_jvp(abs)(x).sum()).program)
        )()
    assert programs[0] != programs[1]


def test_jax_s_own_rules_and_log_variables_need_no_trace_of_derivatives():
    def objective(x):
        smooth = jax.nn.softmax(x) + jax.nn.softplus(x) + jnp.interp(x, x, x)
        return jax.lax.scan(lambda c, y: (c + y, None), 0.0, smooth + jax.nn.relu(x))[0]

    first, second = (
        traced(lambda x: objective(x), variables=Real(1, 9, log=True, shape=2)) for _ in range(2)
    )
    assert first.program is second.program and isinstance(first.identity, str)
    assert not first.program.fingerprint.has_rules


def test_the_same_callback_is_shared():
    first, second = (traced(lambda x: through_a_callback(np.sin)(x).sum()) for _ in range(2))
    assert first.program == second.program


@pytest.mark.exhaustive
def test_an_ode_is_shared_until_it_changes():
    diffrax = pytest.importorskip("diffrax")

    def model(power):
        def objective(k):
            term = diffrax.ODETerm(lambda t, y, k: -k[0] * y**power)
            return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, k).ys[0]

        return traced(objective).program

    assert model(2) == model(2) != model(3)
