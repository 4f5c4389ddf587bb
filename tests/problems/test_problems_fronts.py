import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jcde.problems import fronts


@pytest.mark.parametrize("name", fronts.NAMES)
def test_the_values_are_pymoo_s(name):
    theirs, ours = pytest.importorskip("pymoo.problems").get_problem(name), fronts.get(name)
    assert_allclose([ours.lower, ours.upper], [theirs.xl, theirs.xu])
    x = np.random.default_rng(0).uniform(theirs.xl, theirs.xu, (50, ours.dim))
    f, g, _ = jax.jit(jax.vmap(ours.evaluate))(x)
    assert_allclose(np.hstack([f, g]), np.hstack(theirs.evaluate(x)), rtol=1e-9, atol=1e-12)


def test_a_value_by_hand_and_an_unknown_name():
    f, g, _ = fronts.get("osy").evaluate([5, 1, 5, 0, 5, 0])
    assert f.tolist() == [-274, 76] and g.tolist() == [-2, 0, -3, 0, 0, 0]
    with pytest.raises(ValueError, match="osy, tnk"):
        fronts.get("zdt1")
