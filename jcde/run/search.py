"""A search that is ready to run. What runs it knows a problem in no other form."""

import dataclasses
import functools
import os
from typing import Any

from jax import Array

from jcde.algorithms.auto import Auto
from jcde.algorithms.protocol import Algorithm
from jcde.algorithms.with_local_solves import WithLocalSolves
from jcde.backend.meshes import beside
from jcde.backend.native.program import is_usable
from jcde.backend.tracing import on_cpu
from jcde.blackbox.box import BlackBox
from jcde.blackbox.workers import Workers
from jcde.ledger import Task
from jcde.model.model import Model
from jcde.model.padding import Padding, Sizes
from jcde.modelling.checks import check_choice
from jcde.result import Result, in_user_terms


@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    """An algorithm and its task.

    Attributes:
        model: The task's model, but with the tangents that the derivatives of the answer need.
        x0: The points to evaluate first: a black box's probes, the user's, and the best known ones.
        data: The arrays in the user's `args`, by which a checkpoint knows its problem.
        is_single: Whether it is one run, from its start to its end outside any transformation.
    """

    algorithm: Algorithm
    task: Task
    model: Model
    x0: Array
    box: BlackBox | None
    workers: Workers
    data: list[Any]
    is_single: bool = False

    @property
    def max_evals(self) -> int:
        return int(self.task.marks[-1])

    @functools.cached_property
    def is_generated(self) -> bool:
        """Whether it is compiled without its model, by the generator."""
        backend = os.environ.get("JCDE_BACKEND") or "native"
        check_choice("JCDE_BACKEND", backend, ("native", "xla"))
        if self.box is not None:
            return True
        # A generated search asks for one point at a time, and `batch_size` asks for more.
        is_narrow = self.is_single and getattr(self.algorithm, "batch_size", None) in (None, 1)
        suits = isinstance(self.algorithm, WithLocalSolves) and (self._is_on_cpu or is_narrow)
        return suits and backend == "native" and is_usable()

    @property
    def is_driven_by_python(self) -> bool:
        """Whether its model is a black box, or on another device than the search."""
        return self.box is not None or (self.is_generated and not self._is_on_cpu)

    @functools.cached_property
    def _is_on_cpu(self) -> bool:
        with beside((self.task, self.x0)):
            return on_cpu()

    @functools.cached_property
    def padding(self) -> Padding:
        """Only Auto takes so long to generate that sharing it is worth the idle arithmetic."""
        own = Sizes.of(self.task.model)
        shares = self.is_generated and isinstance(self.algorithm, Auto)
        return Padding(own, own.padded if shares else own)

    @functools.cached_property
    def compiled_task(self) -> Task:
        """The task as the programs get it."""
        if not (self.is_generated and isinstance(self.algorithm, WithLocalSolves)):
            return self.task
        options = self.algorithm.options(self.task.model)
        model = self.padding.model(
            self.task.model, options.exact, options.hessian, options.restores
        )
        return dataclasses.replace(self.task, model=model)

    def padded(self, x: Any) -> Any:
        return self.padding.pad({"x": x})["x"]

    def stated_fun(self, fun: Any) -> Any:
        """Without the magnification of a fit's residuals."""
        factor = getattr(self.task.model, "magnification", None)
        return fun if factor is None else fun / factor / factor

    def present(self, result: Result) -> Result:
        """What `programs.finish` gave, as the user gets it."""
        with beside((self.task, self.x0)):
            result = in_user_terms(result, self.model, getattr(self.algorithm, "is_local", False))
        error = None if self.box is None else self.box.table.first_error
        return result if error is None else dataclasses.replace(result, first_error=error)
