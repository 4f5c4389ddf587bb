"""A problem as expressions in its variables."""

import dataclasses
import functools

import jax
import numpy as np

from jcde.analysis.certify import graph, size
from jcde.analysis.certify.arrays import symbolic
from jcde.analysis.certify.extended import Number, any_of
from jcde.analysis.certify.graph import Graph, Node
from jcde.analysis.certify.interpreter import Interpreter
from jcde.analysis.flat import FlatProblem
from jcde.model.traced import TracedModel
from jcde.modelling.problem import Problem

_values = jax.jit(TracedModel.values)


@dataclasses.dataclass(frozen=True)
class Translation:
    """Minimise `f` subject to `g` and `h`. A variable with log=True is its logarithm here.

    Attributes:
        eps: The precision in which the user's functions work.
    """

    flat: FlatProblem
    model: TracedModel
    f: Number
    g: list[Number]
    h: list[Number]
    eps: float

    @property
    def outputs(self) -> list[Number]:
        return [self.f, *self.g, *self.h]

    @property
    def names(self) -> list[str]:
        signature = self.model.signature
        return ["the objective", *signature.inequalities, *signature.equalities]

    @functools.cached_property
    def equality_tol(self) -> np.ndarray:
        return np.asarray(self.model.equality_tol, float)

    @functools.cached_property
    def fails(self) -> Node:
        """Whether a value is NaN or infinite, other than an inequality of −∞, which is met."""
        exact = [output.nonfinite for output in (self.f, *self.h)]
        return any_of(exact + [g.nonfinite & ~g.minus for g in self.g])

    def true_values(self, points: np.ndarray) -> np.ndarray:
        """The outputs by the user's own functions, with a row for each point."""
        rows = (_values(self.model, point) for point in points.astype(self.model.dtype))
        return np.array([np.concatenate(jax.device_get(row[:3])) for row in rows], float)

    def are_feasible(self, values: np.ndarray) -> np.ndarray:
        f, g, h = np.split(values, [1, 1 + len(self.g)], axis=1)
        return np.isfinite(f[:, 0]) & (g <= 0).all(1) & (np.abs(h) <= self.equality_tol).all(1)


def translate(problem: Problem) -> Translation:
    """Raises ValueError if the model holds an operation that SCIP lacks, or is too large."""
    flat = FlatProblem.of(problem, "certify")
    if problem.black_box:
        raise ValueError("certify needs a problem that JAX traces: a black box has no formula")
    model = TracedModel.of(flat.minimised())
    if model.signature.objectives != 1:
        raise ValueError(f"certify needs one objective, got {model.signature.objectives}")
    size.check_size(size.foreseen(model.program.jaxpr, [True])[0])
    eps = float(np.finfo(model.dtype).eps)
    nodes, x = Graph(eps), np.empty(model.dim, object)
    lower, upper = flat.with_logs(flat.lower).tolist(), flat.with_logs(flat.upper).tolist()
    for i in range(model.dim):
        variable = nodes.variable(i, lower[i], upper[i], bool(flat.integer[i]))
        x[i] = Number(graph.exp(variable) if flat.log[i] else variable, unsigned=True)
    interpreter = Interpreter(eps)
    operands = [jax.numpy.asarray(operand) for operand in model.operands]
    outputs = interpreter.run(model.program.jaxpr, [*operands, x])[:3]
    for output in outputs:
        if isinstance(output, ValueError):
            raise output
    (f,), g, h = ([*symbolic(output)] for output in outputs)
    return Translation(flat, model, f, g, h, interpreter.eps)
