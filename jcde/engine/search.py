"""A search that is ready to run. The engine knows a problem in no other form."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jcde.algorithms.protocol import Algorithm
from jcde.backend.tracing import in_transformation
from jcde.evaluation.black_box import BlackBoxModel
from jcde.evaluation.host import Host
from jcde.evaluation.model import Model
from jcde.ledger import Task


@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    """An algorithm and its task.

    Attributes:
        model: The task's model, but with the tangents that the derivatives of the answer need.
        host: What evaluates a black box.
        data: The arrays in the user's `args`, by which a checkpoint knows its problem.
    """

    algorithm: Algorithm
    task: Task
    model: Model
    host: Host | None
    data: list[Any]

    @property
    def max_evals(self) -> int:
        return int(self.task.marks[-1])

    def call(self, program: Callable, *arguments: Any) -> Any:
        """`program(algorithm, task, *arguments)`, with the host answering for a black box."""
        model = self.task.model
        if self.host is None or in_transformation((self.task, arguments)):
            return program(self.algorithm, self.task, *arguments)

        def with_ticket(ticket: int) -> Any:
            assert isinstance(model, BlackBoxModel)
            task = dataclasses.replace(self.task, model=model.through(ticket))
            return program(self.algorithm, task, *arguments)

        return self.host.run(with_ticket)

    def raise_if_interrupted(self) -> None:
        """Pass on a Ctrl-C that came while a black box was being evaluated."""
        if self.host is not None and self.host.interrupted:
            self.host.interrupted = False
            raise KeyboardInterrupt
