"""The auxiliary population: plain DE that hands points to the front, and takes none from it.

A few solved points soon dominate all the members, who then share one basin in every variable. These
keep their variety, and so can still find a better front behind a local one.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.front.breeding import some_variables
from jcde.algorithms.front.members import Window
from jcde.ledger import Ledger
from jcde.operators.dominance import objectives
from jcde.operators.sampling import uniform
from jcde.operators.variation import rand_1
from jcde.points import Points, choose

SIZE = 20  # few, so that they converge within some thousands of evaluations
_CROSSOVER_RATE = 0.05  # mostly one variable at a time; coupled ones are the local solves' work
_SCALE_FACTOR = 0.5
_LIFE = 100  # the generations for each variable after which they have converged, and start anew
_DRAWS = 3  # the random numbers of a trial, besides two for each variable


def trials(key: Array, ledger: Ledger, box: Window, parents: Points) -> tuple[Points, Array]:
    """The population, unless it starts anew, and a trial point for each."""
    model, x = ledger.model, parents.x
    lost = (parents.violation == np.inf) | (ledger.generation % (_LIFE * model.dim) == 0)
    draws = uniform(key, (SIZE, _DRAWS + 2 * model.dim)).astype(model.dtype)
    base, plus, minus = (x[(draws[:, i] * SIZE).astype(np.int32)] for i in range(_DRAWS))
    picks, positions = jnp.split(draws[:, _DRAWS:], 2, axis=1)
    anywhere = box.lower[None] + positions * box.width[None]
    mutant = rand_1(base, plus, minus, _SCALE_FACTOR)
    is_new = (mutant != x) & (box.lower[None] <= mutant) & (mutant <= box.upper[None])
    changed = some_variables(box, picks, jnp.full(SIZE, _CROSSOVER_RATE, model.dtype))
    trial = jnp.where(changed, jnp.where(is_new, mutant, anywhere), x)
    parents = parents._replace(violation=jnp.where(lost, np.inf, parents.violation))
    return parents, choose(lost, anywhere, trial)


def survivors(parents: Points, children: Points) -> Points:
    """A child wins with less violation, or with the same and no worse an objective."""
    no_worse = (objectives(children) <= objectives(parents)).all(1)
    ties = (children.violation == parents.violation) & no_worse
    return choose((children.violation < parents.violation) | ties, children, parents)
