import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcde
from jcde.algorithms.edeag import EDEagState
from jcde.backend.keys import generation_key
from jcde.interfaces.arguments import Plan
from jcde.ledger import Ledger


@pytest.fixture(scope="module")
def repair_species():
    """The population and an archive of one after a repair, which moves x₀ to 1 and raises f."""
    # With two violated rows the repair never gives up.
    problem = jcde.Problem(
        lambda x: x[1] - x[0], [0, 0], [8, 8], inequalities=lambda x: [x[0] - 1, 2 * x[0] - 2]
    )
    algorithm = jcde.SRSEDEag(expected_species=5)  # a radius of 2.02
    task = Plan(problem, algorithm).search().task

    @jax.jit
    def run(x, level, share):
        ledger, population = Ledger.open(task).update(generation=np.int32(1)).evaluate(x)
        state = EDEagState(population, jnp.zeros((1, 2)), level)
        key = generation_key(jnp.zeros(2, np.uint32), 1)
        _, state = algorithm._repair_species(key, share, ledger, state)
        return state.population.x, state.archive[0]

    return run


@pytest.mark.parametrize(
    ("x", "level", "share", "population", "archived"),
    [
        # The pair needs one feasible member, and the lone point none. The copy wins.
        ([[3, 1], [3, 0], [7, 7]], 0, 0.3, [[3, 1], [1, 0], [7, 7]], [3, 0]),
        # Within ε the copy loses to its original, and displaces the mate.
        ([[3, 1], [3, 0], [7, 7]], 100, 0.3, [[1, 0], [3, 0], [7, 7]], [3, 1]),
        # It loses, and its only mate is feasible.
        ([[0.5, 1], [2, 0], [0, 7]], 100, 0.8, [[0.5, 1], [2, 0], [0, 7]], [1, 0]),
        # The species has feasible members enough.
        ([[0.5, 1], [2, 0], [0, 7]], 0, 0.3, [[0.5, 1], [2, 0], [0, 7]], [0, 0]),
    ],
)
def test_where_a_repaired_copy_goes(repair_species, x, level, share, population, archived):
    after = repair_species(jnp.array(x, float), float(level), share)
    np.testing.assert_allclose(after[0], population, atol=1e-6)
    np.testing.assert_allclose(after[1], archived, atol=1e-6)


@pytest.mark.parametrize("setting", [{"feasible_increment": 2}, {"expected_species": 0}])
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        jcde.SRSEDEag(**setting)
