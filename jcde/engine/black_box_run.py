"""One run of an algorithm that asks for its values, on a black box.

With a small budget or with noise, Auto begins with a phase that proposes its points on the host.
The kernel only enters them in the ledger, so the phase compiles nothing. It has no stored state
either: after a checkpoint it is rebuilt from the log of the calls.
"""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import numpy as np

from jcde.algorithms.auto import Auto, surrogate
from jcde.algorithms.auto.phase import PhaseId
from jcde.engine.asking_run import AskingRun
from jcde.engine.host_run import Asks, HostRun
from jcde.engine.programs import TO_THE_END, State
from jcde.evaluation.call_log import Entry, joined
from jcde.evaluation.host import Host
from jcde.evaluation.remote import Flag, Kind, answer_width
from jcde.ledger import Status


class BlackBoxRun(AskingRun):
    is_cheap = False  # so derivatives are taken only where they are needed

    _phase: Any = None
    _phase_at: tuple | None = None  # the run that it has followed, and how far

    @property
    def _host(self) -> Host:
        assert self.search.host is not None
        return self.search.host

    @property
    def _answerer(self) -> Any:
        return self

    def answer(self, *question: Any) -> None:  # type: ignore[override]
        HostRun.answer(self, *question)

    def derivatives(self, x: np.ndarray) -> np.ndarray:
        assert self._host.derivatives is not None
        return self._host.derivatives(x)

    @functools.cached_property
    def _new_phase(self) -> Any:
        search = self.search
        if not isinstance(search.algorithm, Auto):
            return None
        return surrogate.phase_for(search.algorithm, search.task, self._host.is_noisy)

    def advancing(self, state: Any, generations: Any) -> Asks[Any]:
        left = int(generations)
        while self._new_phase is not None and left:
            now = self._packing.unpack(state.arrays)
            if now.search.turn != PhaseId.NONE or now.record.status != Status.RUNNING:
                break
            after = yield from self._stepped(now)
            is_over = after.record.generation == now.record.generation
            state = state._replace(arrays=self._packing.pack(after))
            if is_over:
                break
            left -= 1
        return (yield from super().advancing(state, left))

    def _stepped(self, state: State) -> Asks[State]:
        """One batch as a generation; or, if the phase is over, the state to go on from."""
        log, spent = self._host.journal.log, int(state.record.nfev)
        phase, self._phase_at = self._followed(state), None
        points = phase and phase.propose(spent)
        if points is None:
            return surrogate.handed_over(state)
        points, first, after = points[: self.search.max_evals - spent], len(log.entries), state
        log.batch, size = int(state.record.generation) + 1, len(state.search.pending.x)
        try:
            for start in range(0, len(points), size):
                if after.record.status == Status.RUNNING:
                    after = yield from self._entered(after, points[start : start + size])
        finally:
            batch, log.batch = log.batch, 0
        if len(log.entries) == first:  # all were known already, or the run was interrupted
            return surrogate.handed_over(after)
        phase.observe(*_calls(log.entries[first:]))
        self._phase, self._phase_at = phase, (bytes(state.seed), int(after.record.nfev))
        generation: Any = np.int32(batch)
        return after._replace(record=dataclasses.replace(after.record, generation=generation))

    def _followed(self, state: State) -> Any:
        """The phase as it was at this state, or None if the calls until then are not at hand."""
        spent = int(state.record.nfev)
        if self._phase_at == (bytes(state.seed), spent):
            return self._phase
        entries = self._host.journal.log.of_run(int(self.number))
        if sum(len(entry.x) for entry in entries) != spent:
            if self._host.is_noisy:
                raise ValueError(
                    "a noisy search can go on only from its latest state, or a saved one"
                )
            return None
        phase, spent = self._new_phase(np.random.default_rng(state.seed.tolist())), 0
        phase.observe(*self._host.known)
        for batch, group in itertools.groupby(entries, lambda entry: entry.batch):
            if batch:
                phase.propose(spent)
            x, values = _calls(list(group))
            phase.observe(x, values)
            spent += len(x)
        return phase

    def _entered(self, state: State, x: np.ndarray) -> Asks[State]:
        """The state with these points evaluated. All but its ledger stays as it was."""
        table = np.zeros((len(x), answer_width(self.search.model.signature)), x.dtype)
        yield table, Kind.VALUES, x, np.ones(len(x), bool), np.inf
        pending, blank = state.search.pending, self._no_answer
        padded = np.array(pending.x)
        padded[: len(x), : x.shape[1]] = x
        pending = pending._replace(x=padded, wanted=np.arange(len(padded)) < len(x))
        asking = self._packing.pack(state._replace(search=state.search._replace(pending=pending)))
        answer = blank._replace(values=self._padding.table(table, len(blank.values)))
        limits = np.array([0, TO_THE_END, TO_THE_END], np.int32)
        arrays, _ = self._kernel(1).wait()(self.task, limits, answer, asking)
        record = self._packing.unpack(jax.device_get(arrays)).record
        return state._replace(
            record=dataclasses.replace(record, generation=state.record.generation)
        )


def _calls(entries: list[Entry]) -> tuple[np.ndarray, np.ndarray]:
    x, rows = joined(entries)
    return x, rows[:, : -len(Flag)]
