"""A model with a scatter stays in the one kernel wherever XLA can emit that."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jcde
from jcde.backend import fusion

pytestmark = pytest.mark.usefixtures("optimised")
PLACES = np.array([2, 0, 2], np.int32)


def dispatched(function, folder):
    """How many operations XLA runs for it. The mark for one kernel stays even if it is ignored."""
    function().block_until_ready()
    with jax.profiler.trace(folder):
        function().block_until_ready()
    profile = jax.profiler.ProfileData.from_file(str(next(folder.rglob("*.xplane.pb"))))
    events = (event for plane in profile.planes for line in plane.lines for event in line.events)
    return sum("hlo_op" in dict(event.stats) for event in events)


def scatters(a):
    b = a.at[PLACES].add(a[:3]).at[PLACES[:2]].set(a[2:]).at[PLACES].subtract(a[1:])
    return jnp.tanh(b.at[PLACES].mul(a[1:]).at[PLACES].min(a[:3]).at[PLACES].max(-a[1:]))


def loop(a):
    return lax.fori_loop(0, 3, lambda _, b: scatters(b), a)


@pytest.mark.smoke
def test_every_kind_of_scatter_keeps_its_values(dtype):
    a = jnp.array([0.1, 0.2, 0.3, 0.4])
    assert_allclose(jax.jit(fusion.fused(loop))(a), scatters(scatters(scatters(a))), rtol=1e-5)
    assert fusion.emits_scatters() or jax.__version_info__ < (0, 12, 2)


def test_a_product_beside_a_scatter_stays_a_batch():
    """It would round otherwise in a loop, and only where XLA emits scatters."""
    batch = fusion.each(lambda a: scatters(np.eye(4) @ a))
    assert "scan" not in str(jax.make_jaxpr(batch)(np.ones((5, 4))))


@pytest.mark.slow
def test_a_search_with_a_scatter_is_one_kernel(tmp_path):
    if not fusion.emits_scatters():
        pytest.skip("this XLA cannot emit a scatter inside a kernel")

    def imbalance(flows):
        return jnp.sum((jnp.zeros(3).at[PLACES].add(flows) - 1) ** 2)

    problem = jcde.Problem(imbalance, [0, 0, 0], 2)
    solved = jax.jit(lambda: jcde.solve(problem, 0, jcde.GDE(), max_evals=30_000))
    result = solved()
    assert_allclose(result.fun, 1)
    assert 0 < dispatched(lambda: solved().fun, tmp_path) < result.nit
