"""One run whose programs were compiled without the model, and are driven by a loop on the host.

The loop is a generator. It yields each question as `(table, kind, x, wanted, level)`, and goes on
once the table is filled. While it waits, it holds no thread.
"""

from collections.abc import Callable, Generator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jcde.backend.executables import Effort, Executable
from jcde.engine import programs
from jcde.engine.programs import State
from jcde.engine.runs import Runs
from jcde.engine.search import Search
from jcde.evaluation.remote import answer_width
from jcde.evaluation.tape import ANSWERS_PER_ROW, TooManyRows
from jcde.ledger import Status, Task

T = TypeVar("T")
Asks = Generator[tuple, None, T]

_FIRST_ROWS, _GROWTH = 64, 4  # of a question; a tape that proves too short grows, and compiles anew


class HostRun(Runs):
    """Any algorithm on a black box: each step is replayed until it has all its answers."""

    effort: Effort = "quick"

    def __init__(self, search: Search, key: Any, known: Array, number: int = 0) -> None:
        self.number, self._rows = np.uint32(number), _FIRST_ROWS
        super().__init__(search, key, known, None)

    @property
    def task(self) -> Task:
        """As the programs get it."""
        return self.search.own_task

    def start(self) -> Any:
        return self.answered(self.starting())

    def advance(self, state: Any, generations: Any) -> Any:
        return self.answered(self.advancing(state, generations))

    def answer(self, *question: Any) -> None:
        assert self.search.host is not None
        self.search.host.journal.log.run = int(self.number)
        self.search.answer(*question)

    def answered(self, questions: Asks[T]) -> T:
        try:
            while True:
                self.answer(*next(questions))
        except StopIteration as end:
            return end.value

    def starting(self) -> Asks[Any]:
        arguments = jax.device_get((self.words, self.known, self.number))
        return (yield from self.replayed(programs.replay_start, *arguments))

    def advancing(self, state: Any, generations: Any) -> Asks[Any]:
        for _ in range(int(generations)):
            if np.asarray(state.record.status) != Status.RUNNING.value:
                break
            state = yield from self.replayed(programs.replay_step, state)
        return state

    def replayed(self, program: Callable, *arguments: Any) -> Asks[State]:
        (compiled, answers), filled = self.for_replay(program, arguments), 0
        while True:
            state, question = compiled.wait()(self.task, answers, np.int32(filled), *arguments)
            count, kind, level, x, wanted = map(np.asarray, question)
            if not count:
                return state
            table = np.zeros((count, answers.shape[1]), answers.dtype)
            yield table, kind, x[:count], wanted[:count], level
            if filled + count > len(answers):
                self._rows *= _GROWTH
                known, (compiled, answers) = answers, self.for_replay(program, arguments)
                answers[:filled] = known[:filled]
            answers[filled : filled + count], filled = table, filled + int(count)

    def for_replay(self, program: Callable, arguments: tuple) -> tuple[Executable, np.ndarray]:
        """The program, which begins to compile, and an empty tape that is large enough for it."""
        model = self.task.model
        while True:
            shape = ANSWERS_PER_ROW * self._rows, answer_width(model.signature)
            answers = np.zeros(shape, model.dtype)
            try:
                inputs = answers, np.int32(0), *arguments
                return self.search.compiled(program, inputs, self.task, self.effort), answers
            except TooManyRows:
                self._rows *= _GROWTH
