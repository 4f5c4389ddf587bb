"""εDEag with a species-based repair strategy.

C. Bu, W. Luo and T. Zhu, "Differential Evolution with a Species-based Repair Strategy for
Constrained Optimization", CEC 2014.

    After every n-th generation of εDEag, divide the population into species. In each, repair
    copies of the infeasible members of least f, as many as it lacks to the feasible share ρ.
    A copy replaces its original if it is better, or else an infeasible mate, or else is archived.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.edeag import EDEag, EDEagState
from jcde.ledger import Ledger, tally
from jcde.modelling.checks import check_number
from jcde.operators.epsilon import epsilon_select
from jcde.operators.ranking import order
from jcde.operators.repair import repair, repair_together
from jcde.operators.sampling import indices, random_member
from jcde.operators.species import shortfall, speciate, species_radius
from jcde.operators.wide import for_all, is_wide
from jcde.points import Points, as_batch, choose, for_each, row, rows, with_row


class SRSState(NamedTuple):
    search: EDEagState
    feasible_share: Array  # ρ


@dataclasses.dataclass(frozen=True, kw_only=True)
class SRSEDEag(EDEag):
    """εDEag that repairs the best infeasible members of each species, and no random children.

    Args:
        feasible_increment: P_f. A species is repaired until its feasible share exceeds that of the
            initial sample by so much.
        expected_species: S, which sets the radius of a species. The default is 20 below 20
            dimensions, and 10 from there on.

    The other settings are those of `EDEag`.
    """

    repair_probability: float = dataclasses.field(default=0.0, init=False, repr=False)
    feasible_increment: float = 0.1
    expected_species: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("feasible_increment", self.feasible_increment, 0, 1)
        if self.expected_species is not None:
            check_number("expected_species", self.expected_species, 1, whole=True)

    def init(self, key: Array, ledger: Ledger, seeds: Points) -> tuple[Ledger, Any]:
        ledger, sample = self.sample(key, ledger, seeds)
        dtype = ledger.model.dtype
        evaluated = jnp.clip(ledger.nfev, 1, len(sample.x)).astype(dtype)
        share = tally(sample.violation == 0).astype(dtype) / evaluated
        ledger, search = self.start(ledger, sample)
        return ledger, SRSState(search, jnp.minimum(1, share + self.feasible_increment))

    def step(self, key: Array, ledger: Ledger, state: Any) -> tuple[Ledger, Any]:
        search_key, repair_key = jax.random.split(key)
        ledger, search = super().step(search_key, ledger, state.search)
        due = ledger.running & (ledger.generation % ledger.model.dim == 0)
        ledger, search = lax.cond(
            due & (search.population.violation > 0).any(),
            lambda *carry: self._repair_species(repair_key, state.feasible_share, *carry),
            lambda *carry: carry,
            ledger,
            search,
        )
        return ledger, state._replace(search=search)

    def _repair_species(
        self, key: Array, feasible_share: Array, ledger: Ledger, state: EDEagState
    ) -> tuple[Ledger, EDEagState]:
        model, level = ledger.model, self.control(ledger, state)[0]
        expected = self.expected_species or (20 if model.dim < 20 else 10)
        ledger, population = ledger.with_objective(state.population)
        # From here on, members are numbered by rising f.
        ranked = order(jnp.where(population.violation < np.inf, population.fun, np.inf))
        feasible = population.violation[ranked] == 0
        seeds = speciate(population.x[ranked], species_radius(model.lower, model.upper, expected))
        chosen = shortfall(seeds, feasible, feasible_share)
        settings, wide = (self.repair_steps, self.jacobian), is_wide(model)

        def keys_of(i: Array) -> Array:
            return jax.random.split(jax.random.fold_in(key, i), 3)

        if wide:  # no chosen member is replaced before its own turn
            ledger, repaired = repair_together(
                lambda i: keys_of(i)[0], ledger, rows(population, ranked), chosen, *settings
            )

        def repair_one(i: Array, carry: tuple[Ledger, Points, Array]) -> tuple:
            ledger, population, archive = carry
            repair_key, spare_key, slot_key = keys_of(i)
            original = row(population, row(ranked, i))
            if wide:
                copy = row(repaired, i)
            else:
                ledger, copy = repair(repair_key, ledger, original, *settings)
            ledger, copies = ledger.with_objective(as_batch(copy), copy.violation <= level)
            ledger, _, wins = epsilon_select(ledger, copies, as_batch(original), level)
            copy, won = row(copies, 0), wins[0]
            # A copy that loses takes the place of an infeasible mate that is not to be repaired.
            spare = (seeds == row(seeds, i)) & ~feasible & ~chosen
            enters = won | (spare.any() & (copy.violation < np.inf))
            place = row(ranked, jnp.where(won, i, random_member(spare_key, spare)))
            stays, leaves = choose(
                enters, (copy, row(population, place)), (row(population, place), copy)
            )
            archive = with_row(archive, indices(slot_key, (), len(archive)), leaves.x)
            return ledger, with_row(population, place, stays), archive

        ledger, population, archive = (for_all if wide else for_each)(
            chosen, repair_one, (ledger, population, state.archive)
        )
        return ledger, state._replace(population=population, archive=archive)
