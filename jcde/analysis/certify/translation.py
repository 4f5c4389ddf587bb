"""A problem as expressions in its variables."""

import dataclasses
import functools
import math

import jax
import numpy as np

from jcde.analysis.certify import functions, graph, size
from jcde.analysis.certify.arrays import symbolic, with_precision
from jcde.analysis.certify.extended import Number, any_of
from jcde.analysis.certify.graph import Node
from jcde.analysis.certify.interpreter import Interpreter
from jcde.analysis.flat import FlatProblem
from jcde.model.traced import TracedModel
from jcde.modelling.problem import Problem

BATCH = 64  # points in one call of the user's functions


@jax.jit
def _values(model: TracedModel, points: jax.Array) -> jax.Array:
    """A loop, and not vmap, which would run both branches of a `cond`."""
    return jax.lax.map(lambda x: jax.numpy.concatenate(model.values(x)[:3]), points)


@dataclasses.dataclass(frozen=True)
class Translation:
    """Minimise `f` subject to `g` and `h`. A variable with log=True is its logarithm here.

    Attributes:
        eps: The precision in which the user's functions work.
        equality_band: How far from 0 each h may be. It is 0 unless the user states a tolerance.
    """

    flat: FlatProblem
    model: TracedModel
    f: Number
    g: list[Number]
    h: list[Number]
    eps: float
    equality_band: np.ndarray

    @property
    def outputs(self) -> list[Number]:
        return [self.f, *self.g, *self.h]

    @property
    def names(self) -> list[str]:
        signature = self.model.signature
        return ["the objective", *signature.inequalities, *signature.equalities]

    @property
    def aims_at_zero(self) -> bool:
        return bool(self.h) and not self.flat.problem.states_tolerance

    def with_band(self, band: np.ndarray) -> "Translation":
        return dataclasses.replace(self, equality_band=np.asarray(band, float))

    @functools.cached_property
    def fails(self) -> Node:
        """Whether a value is NaN or infinite, other than an inequality of −∞, which is met."""
        exact = [output.nonfinite for output in (self.f, *self.h)]
        return any_of(exact + [g.nonfinite & ~g.minus for g in self.g])

    def true_values(self, points: np.ndarray) -> np.ndarray:
        """The outputs by the user's own functions, with a row for each point."""
        batches = np.resize(points, (math.ceil(len(points) / BATCH), BATCH, points.shape[1]))
        with jax.debug_nans(False), jax.debug_infs(False):  # some points lie on poles, on purpose
            values = [_values(self.model, batch) for batch in batches.astype(self.model.dtype)]
        return np.concatenate(values, dtype=float)[: len(points)]

    def violations(self, values: np.ndarray) -> np.ndarray:
        """The largest violation at each row of outputs, which is 0 if the point is feasible."""
        f, g, h = np.split(values, [1, 1 + len(self.g)], axis=1)
        excess = np.hstack([g, np.abs(h) - self.equality_band]).max(axis=1, initial=0)
        return np.where(np.isfinite(f[:, 0]) & ~np.isnan(excess), excess, np.inf)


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
    x = np.empty(model.dim, object)
    lower, upper = flat.with_logs(flat.lower).tolist(), flat.with_logs(flat.upper).tolist()
    for i in range(model.dim):
        variable = Number(
            graph.variable(i, lower[i], upper[i], bool(flat.integer[i])), unsigned=True
        )
        x[i] = functions.exp(variable) if flat.log[i] else variable
    interpreter = Interpreter(eps)
    operands = [jax.numpy.asarray(operand) for operand in model.operands]
    outputs = interpreter.run(model.program.jaxpr, [*operands, with_precision(x, eps)])[:3]
    for output in outputs:
        if isinstance(output, ValueError):
            raise output
    (f,), g, h = ([*symbolic(output)] for output in outputs)
    band = np.asarray(model.equality_band, float)
    return Translation(flat, model, f, g, h, interpreter.eps, band)
