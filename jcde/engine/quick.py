"""One run of Auto that starts at once: on programs that were compiled without the model.

They depend only on a class of sizes, so most are on disk already, and a strategy is compiled only
when it first has a turn. They call out for every value, which is slower than the fused program. So
the fused one takes over after a number of evaluations, or of local solves, that the call decides.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto.plan import STRATEGIES, Auto
from jcde.algorithms.auto.settings import Settings
from jcde.backend.callbacks import Desk
from jcde.backend.executables import Executable, executable
from jcde.backend.fusion import unfused
from jcde.backend.machine_code import to_bare
from jcde.backend.tracing import is_traced
from jcde.engine import programs
from jcde.engine.programs import State
from jcde.engine.runs import Runs
from jcde.engine.search import Search
from jcde.evaluation.compiled import CompiledModel
from jcde.evaluation.padded import CLASSES, Padding
from jcde.evaluation.traced import TracedModel
from jcde.ledger import Status, Task
from jcde.local.slopes import is_exact
from jcde.result import Result

# Calling out for so many evaluations takes about as long as fusing a small model with the search.
_HANDOVER = 100_000
# A local solve changes programs twice, which is slow, so it counts as this many evaluations.
_SOLVE_COST = 100
_SMALL_MODEL = 500  # operations; a larger one takes longer to compile, and its calls matter less
# The strategies that nearly every run needs are two programs, one for each of two cores. Any other
# strategy is a program of its own.
_SOLVING, _CHECKING = ("descent", "opening", "branching"), ("check", "noise")
_ROUNDS = "evolution", "exploring", "polish"  # a run that needs one needs all: compile side by side


class _Padded(State):
    """A state in the sizes of the problem's class."""


class QuickRun(Runs):
    def __init__(self, search: Search, key: Any, known: Array) -> None:
        model = search.task.model
        self._padding = Padding(model)
        super().__init__(search, key, known, None)
        operations = model.program.operations.total() if isinstance(model, TracedModel) else 0
        self._handover = _HANDOVER * max(operations // _SMALL_MODEL, 1)
        spends_its_budget = not search.task.open_ended and search.task.target == -np.inf
        if spends_its_budget and search.max_evals >= self._handover:
            self._handover = 0
        self._limits = self._handover, self._handover // _SOLVE_COST
        # A subclass with the same steps shares Auto's programs.
        fields = dataclasses.fields(Settings)
        self._auto = Auto(**{field.name: getattr(search.algorithm, field.name) for field in fields})
        self._exact = is_exact(model, self._auto.jacobian)
        self._strategies: dict[str, Executable] = {}

    @functools.cached_property
    def state_bytes(self) -> int:
        """Tracing would take longer than the search of a small problem, whose state is small."""
        return 0 if self._padding.sizes in CLASSES else super().state_bytes

    def _follow(self, nfev: int) -> None:
        """Only here is a black box's journal sure to belong to one run, whose repeats are free."""
        if self.search.host is not None:
            self.search.host.journal.follow(nfev)

    def start(self) -> State:
        self._follow(0)
        if not self._handover:
            return super().start()
        # Each begins to compile here, side by side with the others; the slowest comes first.
        self._strategy(_SOLVING[0])
        self._strategy(_CHECKING[0])
        if self._auto.width > 1:
            self._strategy("lanes")
        desk, _ = self._desk, self._finish
        start, arguments = self._start.wait(), to_bare((self.words, self._known, np.uint32(0)))
        return _Padded(*self._serve(desk, lambda task: start(task, *arguments)))

    def advance(self, state: State, generations: Any) -> State:
        last = min(int(state.record.generation) + int(generations), int(programs.TO_THE_END))
        if isinstance(state, _Padded):
            state = self._advance_to(State(*state), last)
            if _is_early(state, *self._limits) or state.record.status != Status.RUNNING:
                return _Padded(*state)
            state = self.collect(_Padded(*state))
        left = last - int(state.record.generation)
        return super().advance(state, left) if left and not self.search.was_stopped else state

    def _advance_to(self, state: State, last: int) -> State:
        limits = to_bare(np.minimum([last, *self._limits], programs.TO_THE_END).astype(np.int32))
        names = list(STRATEGIES)

        def take_turns(state: State, turn: int, task: Task) -> tuple[State, int]:
            """For as long as the strategies that are due have been compiled."""
            while (
                turn >= 0 and (program := self._strategies.get(names[turn])) and program.flat.done()
            ):
                state, following = program(task, limits, state)
                turn = int(np.asarray(following))
            return state, turn

        turn = int(state.search.turn)
        while turn >= 0 and not self.search.was_stopped:
            if names[turn] in _ROUNDS:
                for name in _ROUNDS:
                    self._strategy(name)
            self._strategy(names[turn]).wait()
            state, turn = self._serve(self._desk, functools.partial(take_turns, state, turn))
        return state

    def result(self, state: State) -> Result:
        if not isinstance(state, _Padded):
            return super().result(state)
        result = jax.tree.map(np.asarray, self._finish.wait()(self._task, State(*state)))
        own, unpad = self._padding.own, self._padding.unpad

        def cut(padded: Array, length: int) -> Any:
            return unpad(padded, (*padded.shape[:-1], length))

        def point(fields: Any) -> dict[str, Any]:
            return {
                name: cut(getattr(fields, name), size)
                for name, size in zip(("x", "inequalities", "equalities"), own, strict=True)
            }

        result = dataclasses.replace(
            result,
            **point(result),
            equality_tol=cut(result.equality_tol, own.equalities),
            multipliers=cut(result.multipliers, own.inequalities + own.equalities),
            history=result.history._replace(**point(result.history)),
        )
        return self.search.present(jax.device_put(result))

    def collect(self, tree: Any) -> Any:
        if not isinstance(tree, _Padded):
            return tree
        own = jax.tree.map(
            lambda padded, like: self._padding.unpad(padded, like.shape), State(*tree), self.shapes
        )
        return jax.device_put(own)

    def adopt(self, state: State) -> State:
        self._follow(int(state.record.nfev))
        if not _is_early(state, *self._limits):
            return state
        padded = jax.tree.map(
            lambda own, like: self._padding.pad(own, like.shape), state, self._start.shapes
        )
        return _Padded(*to_bare(padded))

    def _serve(self, desk: Desk, program: Callable[[Task], Any]) -> Any:
        if isinstance(self._answerer, CompiledModel):
            self._answerer.wait()
        return self.search.serve(program, self._task, desk)

    @functools.cached_property
    def _task(self) -> Task:
        task = self.search.task
        model = self._padding.model(task.model, self._exact)
        return to_bare(dataclasses.replace(task, model=model))

    @functools.cached_property
    def _known(self) -> np.ndarray:
        return self._padding.pad(self.known, (len(self.known), self._padding.sizes.variables))

    @functools.cached_property
    def _answerer(self) -> Any:
        model = self.search.task.model
        return (
            CompiledModel(model, self._exact)
            if isinstance(model, TracedModel)
            else self.search.host
        )

    @functools.cached_property
    def _desk(self) -> Desk:
        return self._padding.desk(self._answerer)

    @functools.cached_property
    def _start(self) -> Executable:
        arguments = self.words, self._known, np.uint32(0)
        return self._compile(programs.start, "the first sample", arguments)

    @functools.cached_property
    def _finish(self) -> Executable:
        return self._compile(programs.finish, "the result", (self._start.shapes,))

    def _strategy(self, name: str) -> Executable:
        if name not in self._strategies:
            names = next((group for group in (_SOLVING, _CHECKING) if name in group), (name,))
            arguments = np.zeros(3, np.int32), self._start.shapes
            program = functools.partial(_take_turns, names)
            found = self._compile(program, f"Auto's {names[0]}", arguments)
            self._strategies |= dict.fromkeys(names, found)
        return self._strategies[name]

    def _compile(self, program: Callable, purpose: str, arguments: tuple) -> Executable:
        """A small problem's programs are not optimised: calling out takes longer than they do.

        But branching takes thousands of local steps, which are worth optimising.
        """
        branches = purpose.endswith(_SOLVING[0]) and np.any(self.search.task.model.relaxable)
        hurried = self._padding.sizes in CLASSES and not branches
        with unfused(settles=not hurried):
            return executable(
                functools.partial(program, self._auto),
                (self._task, *arguments),
                purpose=purpose,
                identity=f"{purpose}, for {self._auto} {self._task.model.identity}",
                effort="least" if hurried else "quick",
                bare=True,
            )


def _is_early(state: State, most_evaluations: Any, most_solves: Any) -> Any:
    """Whether the fused program has yet to take over. Known counts compile nothing."""
    counts = state.record.nfev, state.record.stats["local_solves"]
    nfev, solves = counts if is_traced(counts) else map(int, counts)
    return (nfev < most_evaluations) & (solves < most_solves)


def _take_turns(
    names: tuple[str, ...], auto: Auto, task: Task, limits: Array, state: State
) -> tuple[State, Array]:
    """These strategies' turns in a row, up to a generation and the handover.

    Also returns whose turn follows, or -1 if the run has stopped or met a limit.
    """

    places = np.array([list(STRATEGIES).index(name) for name in names], np.int32)

    def within(state: State) -> Array:
        running = state.record.status == np.int32(Status.RUNNING)
        return running & (state.record.generation < limits[0]) & _is_early(state, *limits[1:])

    def goes_on(state: State) -> Array:
        return within(state) & (state.search.turn == places).any()

    state = programs.generations(functools.partial(auto.step, among=names), task, goes_on, state)
    return state, jnp.where(within(state), state.search.turn, -1)
