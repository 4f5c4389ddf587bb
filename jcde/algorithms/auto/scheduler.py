"""Auto's scheduler. It alone evaluates, launches local solves and ends the run.

In each turn, the first phase that is due proposes a local solve or a batch of points.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.auto import (
    basin_hopping,
    check,
    coordinate_search,
    multistart,
    noise,
    solves,
    unbounded,
)
from jcde.algorithms.auto import constants as const
from jcde.algorithms.auto.evolution import generation, rounds
from jcde.algorithms.auto.findings import to_beat
from jcde.algorithms.auto.integer import branching, neighbours
from jcde.algorithms.auto.phase import Context, Phase, PhaseId
from jcde.algorithms.auto.sample import Sample, draw_sample, salted
from jcde.algorithms.auto.settings import Settings
from jcde.algorithms.auto.solves import Solves
from jcde.algorithms.auto.surrogate import phase as surrogate
from jcde.algorithms.with_local_solves import WithLocalSolves
from jcde.backend.tracing import on_cpu
from jcde.ledger import Ledger
from jcde.local import optima
from jcde.local.optima import KKT, Optima
from jcde.local.options import Options
from jcde.local.scaling import Scaling, noiseless
from jcde.model.model import Model
from jcde.model.remote import RemoteModel
from jcde.operators.jacobian import is_exact
from jcde.points import Points, first_index, row, with_slice
from jcde.status import Status

# In the order of priority. A local solve that is under way comes second.
PHASES: dict[PhaseId, Phase] = {
    PhaseId.SURROGATE: surrogate,  # a black box with a small budget or with noise is modelled
    PhaseId.UNBOUNDED: unbounded,  # a search that runs far out gets a new scale, or ends
    PhaseId.BRANCHING: branching,  # relaxations lead to good integer values
    PhaseId.NEIGHBOURS: neighbours,  # and so do moves from the best point, which need none
    PhaseId.NOISE: noise,  # finite differences learn how long their steps must be
    PhaseId.MULTISTART: multistart,  # local solves from all over the box
    PhaseId.CHECK: check,  # what they or a round have found is tested at other scales
    PhaseId.COORDINATE_SEARCH: coordinate_search,  # one variable at a time
    PhaseId.BASIN_HOPPING: basin_hopping,  # more solves get their share of the evaluations
    PhaseId.EVOLUTION: generation,  # and all the rest is generations of DE
}


class Pending(NamedTuple):
    """The points that a phase has asked for; see `Proposal`."""

    x: Array
    wanted: Array
    fractional: Array | None


class AutoState(NamedTuple):
    """`own` has each phase's state by its number, and `turn` says who gets the next answer."""

    turn: Array
    pending: Pending
    sample: Sample
    solves: Solves
    own: dict[int, Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(Settings, WithLocalSolves):
    """The default solver: local solves by SQP, then adaptive ε-constrained DE if there is cause.

    With `max_evals` it searches until the budget or the target is reached. Without, it stops when
    an unseen, better optimum has become unlikely.

    Attributes:
        effort: How much evidence it needs to stop by itself: "quick", "normal" or "thorough".
        updating: Whether a child replaces its parent at once, or after its generation.
        jacobian: Exact derivatives where JAX has them, or finite differences always.
        without: One part to switch off, in order to measure what it contributes.
        batch_size: How many points to evaluate at once, with local solves side by side: for a black
            box with that many workers, or a wide device. By default solves run one at a time.

    Examples:
        >>> import jcde
        >>> problem = jcde.Problem(lambda x: (x - 2) ** 2, -5, 5, inequalities=lambda x: x - 1)
        >>> result = jcde.solve(problem, 0, jcde.Auto(jacobian="finite_difference"))
        >>> round(float(result.x), 2), round(float(result.multipliers[0]), 1)
        (1.0, 2.0)
    """

    lasting: ClassVar[Mapping[str, str]] = {
        "sample": "sample",
        "sampled": f"own.{PhaseId.MULTISTART:d}",
        "population": f"own.{PhaseId.EVOLUTION:d}.population",
        "suggestions": f"own.{PhaseId.SURROGATE:d}",
        "local_cost": "solves.cost",
        **{name: f"solves.findings.{name}" for name in ("width", "kkt", "optima")},
    }

    def default_budget(self, dim: int) -> int:
        variables = min(max(dim, const.FEWEST_VARIABLES), const.MOST_VARIABLES)
        return const.EVALUATIONS_PER_VARIABLE * variables

    def init(self, key: Array, ledger: Ledger, seeds: Points) -> tuple[Ledger, AutoState]:
        model = ledger.model
        ledger, sampled, sample = draw_sample(key, ledger, seeds)
        ledger, first_solves = solves.init(self, ledger, sample)
        serves = {
            PhaseId.SURROGATE: model.black_box,
            PhaseId.BRANCHING: solves.can_relax(model),
            PhaseId.NEIGHBOURS: model.has_integers,
            PhaseId.NOISE: not is_exact(model, self.jacobian),
        }
        own = {
            number.value: phase.init(self, ledger, sampled)
            for number, phase in PHASES.items()
            if serves.get(number, True)
        }
        blank = model.blank(self._pending_rows(model))
        fractional = jnp.zeros(model.dim, bool) if solves.can_relax(model) else None
        pending = Pending(blank.x, blank.has_fun, fractional)
        return ledger, AutoState(jnp.int32(PhaseId.NONE), pending, sample, first_solves, own)

    def options(self, model: Model) -> Options:
        return solves.options(self, model)

    def _pending_rows(self, model: Model) -> int:
        """Enough for a population, and for two probes of each variable if any is an integer."""
        count = max(rounds.capacity(model, self.width), 2 * model.dim * model.has_integers)
        return -(-count // self._chunk(model, count)) * self._chunk(model, count)

    def is_mid_step(self, state: AutoState) -> Array:
        return state.solves.current.is_mid_iteration

    def exchange(self, key: Array, ledger: Ledger, state: AutoState) -> tuple[Ledger, AutoState]:
        key = salted(key, state.sample.salt)

        def for_solves(exchange: Any) -> tuple[Ledger, AutoState]:
            context, scaling = self._context(ledger, state), _scaling(ledger, state)
            after, new = exchange(context, state.solves, scaling)
            return after, state._replace(solves=new)

        answers = [
            functools.partial(self._answer_phase, key, ledger, state),
            functools.partial(for_solves, solves.exchange),
        ]
        if state.solves.batch is not None:
            answers.append(functools.partial(for_solves, solves.exchange_batch))
        is_phase = state.turn > np.int32(PhaseId.BATCHED_SOLVES)
        ledger, state = lax.switch(jnp.where(is_phase, 0, state.turn), answers)

        goes_on = state.solves.current.is_mid_iteration
        turn = lax.cond(goes_on, lambda: state.turn, lambda: self._whose_turn(ledger, state))
        return self._with_proposal(key, ledger, state._replace(turn=turn))

    def findings(self, ledger: Ledger, state: AutoState) -> tuple[KKT, Optima]:
        found = state.solves.findings
        return optima.at_best(ledger.model, found.kkt, ledger.best, found.width), found.optima

    def _context(self, ledger: Ledger, state: AutoState) -> Context:
        of_solves, trees = state.solves, state.own.get(PhaseId.BRANCHING)
        suggestions = state.own.get(PhaseId.SURROGATE)
        return Context(
            settings=self,
            ledger=ledger,
            sample=state.sample,
            solve=of_solves.current,
            purpose=of_solves.purpose,
            findings=of_solves.findings,
            local_cost=of_solves.cost,
            solves_begun=solves.begun(ledger, of_solves),
            population=state.own[PhaseId.EVOLUTION].population,
            verdict=None if trees is None else trees.verdict,
            was_led=suggestions is not None and suggestions.were_made,
        )

    def _chunk(self, model: Model, count: int) -> int:
        """Chunks spare a traced model the unused rows. An accelerator has room for them."""
        if self.updating == "sequential":
            return 1
        return self.width if self.width > 1 else const.CHUNK if on_cpu() else count

    def _answer_phase(
        self, key: Array, ledger: Ledger, state: AutoState
    ) -> tuple[Ledger, AutoState]:
        model, (x, wanted, fractional) = ledger.model, state.pending
        if isinstance(model, RemoteModel) and model.black_box:
            suggests = (state.turn == np.int32(PhaseId.SURROGATE)) & ledger.running
            suggested = functools.partial(model.suggested, ledger.nfev, len(x))
            x, wanted = lax.cond(suggests, lambda: tuple(suggested()), lambda: (x, wanted))
        threshold = to_beat(ledger, state.solves.findings, is_exact(model, self.jacobian))
        evaluate = functools.partial(
            Ledger.evaluate, doubtful=lambda new: new.fun > threshold, fractional=fractional
        )
        size = self._chunk(model, len(x))
        if model.black_box or size == len(x):
            ledger, points = evaluate(ledger, x, wanted)
        else:
            places = lax.iota(np.int32, len(x))
            end = jnp.where(wanted, places, -1).max()

            def evaluate_chunk(loop: tuple) -> tuple:
                first, ledger, points = loop
                chunk = (lax.dynamic_slice_in_dim(part, first, size) for part in (x, wanted))
                ledger, new = evaluate(ledger, *chunk)
                return first + size, ledger, with_slice(points, first, new)

            start = np.int32(0), ledger, model.blank(len(x))
            _, ledger, points = lax.while_loop(lambda loop: loop[0] <= end, evaluate_chunk, start)

        context, own = self._context(ledger, state), state.own
        accepting = {n: p for n, p in _phases(state).items() if hasattr(p, "accept")}

        def accept(number: PhaseId) -> dict[int, Any]:
            return own | {number.value: accepting[number].accept(key, context, own[number], points)}

        branches: list[Callable] = [
            *(functools.partial(accept, number) for number in accepting),
            lambda: own,
        ]
        own = lax.switch(first_index(state.turn == np.array(list(accepting), np.int32)), branches)
        return ledger, state._replace(own=own)

    def _whose_turn(self, ledger: Ledger, state: AutoState) -> Array:
        """The first phase that is due, unless local solves go on."""
        context, phases = self._context(ledger, state), _phases(state)
        due = jnp.array([phase.is_due(context, state.own[n]) for n, phase in phases.items()], bool)
        turn = row(jnp.array(list(phases), np.int32), first_index(due))
        if state.solves.batch is not None:
            goes_first = solves.batch_goes_first(context, state.solves, turn)
            turn = jnp.where(goes_first, np.int32(PhaseId.BATCHED_SOLVES), turn)
        goes_on = context.solve.is_busy & (turn != np.int32(PhaseId.UNBOUNDED))
        return jnp.where(goes_on, np.int32(PhaseId.SOLVE), turn)

    def _with_proposal(
        self, key: Array, ledger: Ledger, state: AutoState
    ) -> tuple[Ledger, AutoState]:
        """The proposal of the phase whose turn it is, if it is a phase's."""
        context, turn, phases = self._context(ledger, state), state.turn, _phases(state)
        place = first_index(turn == np.array(list(phases), np.int32))
        none = state.pending._replace(wanted=jnp.zeros_like(state.pending.wanted))
        nothing = state.own, none, solves.no_launch(ledger.model), jnp.zeros(2, np.int32)

        def propose(number: PhaseId) -> tuple:
            own, proposal = phases[number].propose(key, context, state.own[number])
            launch = nothing[2] if proposal.start is None else solves.launch_of(context, proposal)
            pending = _pending(state.pending, proposal, launch.is_due)
            return (
                state.own | {number.value: own},
                pending,
                launch,
                jnp.array([proposal.status, proposal.reason], np.int32),
            )

        branches: list[Callable] = [
            *(functools.partial(propose, number) for number in phases),
            lambda: nothing,
        ]
        own, pending, launch, (status, reason) = lax.switch(place, branches)
        new = solves.launched(context, state.solves, _scaling(ledger, state), launch, turn)
        turn = jnp.where(launch.is_due & new.current.is_busy, np.int32(PhaseId.SOLVE), turn)
        ledger = ledger.stop(status, status != np.int32(Status.RUNNING), reason)
        return ledger, AutoState(turn, pending, state.sample, new, own)


def _phases(state: AutoState) -> dict[PhaseId, Any]:
    return {number: phase for number, phase in PHASES.items() if number in state.own}


def _scaling(ledger: Ledger, state: AutoState) -> Scaling:
    scaling, measured = noiseless(ledger.model, state.sample.unit), state.own.get(PhaseId.NOISE)
    if measured is None:
        return scaling
    return scaling._replace(noise=measured.noise, relative_noise=measured.relative_noise)


def _pending(old: Pending, proposal: Any, solves: Array) -> Pending:
    """The proposal's points, in the first rows of the one array that all phases share."""
    none = jax.tree.map(jnp.zeros_like, old)
    if proposal.x is None:
        return none._replace(x=old.x)
    wanted = jnp.broadcast_to(proposal.wanted & ~solves, len(proposal.x))
    fractional = none.fractional if proposal.fractional is None else proposal.fractional
    return Pending(*with_slice((old.x, none.wanted), 0, (proposal.x, wanted)), fractional)
