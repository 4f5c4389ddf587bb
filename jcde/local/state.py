"""The state of one SQP solve, and how it begins."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.local import jacobians, line_search
from jcde.local.jacobians import Jacobian
from jcde.local.line_search import LineSearch
from jcde.local.merit import Merit
from jcde.local.scaling import Scaling, length_of
from jcde.local.subproblem import Step, no_step
from jcde.model.model import Model
from jcde.points import Points, row, stacked

# What a solve waits for. It is never left `READY`, which is to plan its next step.
ENDED, FIRST_POINT, TRIAL, JACOBIAN, PROBES, READY = map(np.int32, range(6))

# BFGS needs a few steps for each variable. This many only end a solve that is lost.
_ITERATIONS, _ITERATIONS_PER_VARIABLE = 100, 30


class Node(NamedTuple):
    """A relaxation: the integer variables that take fractions, and their bounds."""

    fractional: Array
    lower: Array
    upper: Array


class Start(NamedTuple):
    """Where and how a solve begins.

    Attributes:
        radius: The length of the first step, as a share of the scale.
        unconstrained: Minimise f alone first, and only then bring in the constraints.
        held: Variables that stay as they are at first, until the others have come to rest.
        scale: The lengths to measure by until then, if not the usual ones.
        node: What the solve relaxes, if anything.
    """

    x: Array
    radius: Any
    unconstrained: Any = False
    held: Any = False
    scale: Any = None
    node: Node | None = None


class SQPState(NamedTuple):
    """A local solve under way.

    Attributes:
        stage: What it waits for.
        point: The iterate, and `jacobian` the derivatives there.
        trial: The next point to evaluate, in the `search` along the `step`.
        merit: What that search must reduce.
        scale: The length that each variable is measured by, or 0. A new Hessian gets a new one.
        factor: The inverse Hessian of the Lagrangian is `factor @ factor.T`.
        damping: What is added to the diagonal of a Hessian that the model gives.
        gradient: Of the Lagrangian at the iterate, with the step's multipliers.
        gradient_norm: That of f, with some memory. The penalty bounds follow it.
        curvature: That of f along the latest trial that showed any; until then, from derivatives.
        optimality: The scaled error in the KKT conditions, where the last step was planned.
        radius: The length of the first step with a new Hessian.
        age: The steps since the Hessian was new.
        gained: How far the merit has fallen since then.
        slow_steps: The steps in a row that were too small to catch up with the `incumbent`.
        retreats: How often the solve has come to rest without being safely feasible.
        central: Whether finite differences have gone from forward to central.
        unconstrained: Whether the constraints are still being ignored.
        held: The variables that are still being held.
        implicit: The implicit equalities. Only integer variables make them common, so it is None
            without any.
        restoring: Whether the planned step only seeks feasibility.
        converged: Whether it ended because no step gains anything.
        incumbent: The least feasible f known at the start.
        node: What it relaxes; None if the problem allows no relaxation.
    """

    stage: Array
    point: Points
    jacobian: Jacobian
    trial: Array
    search: LineSearch
    step: Step
    merit: Merit
    scale: Array
    factor: Array
    damping: Array
    gradient: Array
    gradient_norm: Array
    curvature: Array
    optimality: Array
    radius: Array
    age: Array
    gained: Array
    slow_steps: Array
    retreats: Array
    central: Array
    unconstrained: Array
    held: Array
    implicit: Array | None
    restoring: Array
    converged: Array
    incumbent: Array
    iterations_left: Array
    node: Node | None

    @property
    def is_busy(self) -> Array:
        return self.stage != ENDED

    @property
    def is_mid_iteration(self) -> Array:
        backtracks = (self.stage == TRIAL) & (self.search.trials_left < line_search.TRIALS)
        return backtracks | (self.stage > TRIAL)

    @property
    def has_new_step(self) -> Array:
        """Whether a step towards an optimum has just been planned."""
        return (self.stage == TRIAL) & ~self.is_mid_iteration & ~self.restoring

    @property
    def values(self) -> Array:
        """Those of the iterate. An f that has failed counts as 0, while feasibility is restored."""
        return jacobians.finite(stacked(self.point))

    @property
    def is_safe(self) -> Array:
        """Whether the iterate is feasible with slack, so that other rounding would agree."""
        return (self.point.violation == 0) & self.merit.has_slack(self.values)

    @property
    def is_blind(self) -> Array:
        """Whether the iterate violates a constraint that has no gradient to lead back."""
        violated = self.merit.excess(self.values) > self.merit.margin
        is_flat = (self.jacobian.matrix == 0).all(-1)
        return (self.step.multipliers[0] == 1) & jnp.any(violated & is_flat)

    def ended(self, when: Any = True) -> "SQPState":
        return self._replace(stage=jnp.where(when, ENDED, self.stage))


def most_iterations(variables: Any) -> Any:
    return _ITERATIONS + _ITERATIONS_PER_VARIABLE * variables


def within(model: Model, node: Node | None) -> Model:
    """The model as a solve in this node sees it."""
    if node is None:
        return model
    return dataclasses.replace(
        model,
        lower=jnp.where(node.fractional, node.lower, model.lower),
        upper=jnp.where(node.fractional, node.upper, model.upper),
        fractional=node.fractional,
    )


def begin(
    model: Model, scaling: Scaling, start: Start, incumbent: Any = np.inf, iterations: Any = None
) -> SQPState:
    """A solve that waits for its first point. It gives up if it is too slow to beat `incumbent`."""
    model = within(model, start.node)
    x = jnp.minimum(jnp.maximum(start.x, model.lower), model.upper)
    scale = length_of(model, scaling.unit, jnp.abs(x)) if start.scale is None else start.scale
    scale, point = jnp.where(model.continuous, scale, 0), row(model.blank(1), 0)._replace(x=x)
    count = 1 + model.n_inequalities + model.n_equalities
    iterations = most_iterations(model.size) if iterations is None else iterations

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, model.dtype)

    vector, values, zero, never, no = (
        zeros(model.dim),
        zeros(count),
        zeros(),
        np.int32(0),
        np.False_,
    )
    fields: dict[str, Any] = dict.fromkeys(("central", "restoring", "converged"), no)
    fields |= dict.fromkeys(("age", "slow_steps", "retreats"), never)
    fields |= dict.fromkeys(("damping", "gradient_norm", "curvature", "gained"), zero)
    return SQPState(
        stage=jnp.asarray(FIRST_POINT),
        point=point,
        jacobian=Jacobian(zeros(model.dim, count), x, vector > 0, jnp.bool(False)),
        trial=x,
        search=line_search.begun(model),
        step=no_step(model, count),
        merit=Merit(values, values, values, values, zero),
        scale=scale,
        factor=zeros(model.dim, model.dim),
        gradient=vector,
        optimality=jnp.full((), np.nan, model.dtype),
        radius=jnp.asarray(start.radius, model.dtype),
        unconstrained=jnp.asarray(start.unconstrained, bool),
        held=start.held & model.continuous,
        implicit=values > 0 if model.has_integers else None,
        incumbent=jnp.asarray(incumbent, model.dtype),
        iterations_left=jnp.where(model.continuous.any(), iterations, 1).astype(np.int32),
        node=start.node,
        **fields,
    )
