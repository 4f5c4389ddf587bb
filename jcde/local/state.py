"""The state of one SQP solve, and how it begins."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.local import jacobians, line_search, termination
from jcde.local.implicit_equalities import Implicit
from jcde.local.jacobians import Jacobian
from jcde.local.line_search import LineSearch
from jcde.local.merit import Merit
from jcde.local.scaling import Scaling, length_of
from jcde.local.subproblem import Step, no_step
from jcde.model.model import Model
from jcde.model.tolerances import Tolerances
from jcde.points import Points, row, stacked

# What a solve waits for. It is never left `READY`, which is to plan its next step.
ENDED, FIRST_POINT, TRIAL, JACOBIAN, PROBES, READY = map(np.int32, range(6))
# See `checks`.
NO_CHECK, UNDAMPED, ESCAPE, ESCAPE_BACK = map(np.int32, range(4))
FIRST_ESCAPE = 0.03  # of the scale
_CHARGE = 2  # times its multiplier, so that no miss of a constraint pays

# BFGS needs a few steps for each variable. This many only end a solve that is lost.
_ITERATIONS, _ITERATIONS_PER_VARIABLE = 100, 30
LONE_SOLVE_PATIENCE = 10  # times the iterations, for a solve that no other can stand in for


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
        bend: The second derivative of the Lagrangian along the step, by that Hessian.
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
        implicit: The implicit equalities.
        restoring: Whether the planned step only seeks feasibility.
        has_multipliers: Whether those of the step belong to the iterate.
        steepest: The greatest length that the gradient of each value has had.
        travel: How far each variable has moved, in units of its scale.
        met_kink: Whether a line search has shown one, since the Hessian was new.
        met_concavity: Whether a step has shown negative curvature.
        is_single: The values that a black box computes in float32, as its probes have shown.
        is_damped: Whether damping matters to the step.
        is_undamped: Whether a check has taken the usual least damping away.
        check: The one under way, and `escape_length` that of an escape.
        reason: Why it has ended, or has come to rest before its checks.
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
    bend: Array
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
    implicit: Implicit
    restoring: Array
    has_multipliers: Array
    steepest: Array
    travel: Array
    met_kink: Array
    met_concavity: Array
    is_single: Array
    is_damped: Array
    is_undamped: Array
    check: Array
    escape_length: Array
    reason: Array
    incumbent: Array
    iterations_left: Array
    node: Node | None

    @property
    def is_busy(self) -> Array:
        return self.stage != ENDED

    @property
    def is_mid_iteration(self) -> Array:
        backtracks = (self.stage == TRIAL) & (self.search.trials > 0)
        return backtracks | (self.stage > TRIAL)

    @property
    def has_new_step(self) -> Array:
        """Whether a step towards an optimum has just been planned."""
        return (
            (self.stage == TRIAL)
            & ~self.is_mid_iteration
            & ~self.restoring
            & (self.check == NO_CHECK)
        )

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
        return self.has_multipliers & jnp.any(violated & is_flat)

    @property
    def resolution(self) -> Array:
        """The relative rounding error of each value."""
        own = jnp.full_like(self.steepest, np.finfo(self.steepest.dtype).eps)
        return jnp.where(self.is_single, float(np.finfo(np.float32).eps), own)

    @property
    def has_rested(self) -> Array:
        return termination.has_rested(self.reason)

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


def tolerances_of(model: Model, state: SQPState) -> Tolerances:
    """Those that the solve has measured at its iterate."""
    assert model.tolerances is not None
    first, margin, paired = 1 + model.n_inequalities, state.merit.margin, state.implicit.paired
    aims_at_zero = model.aims_at_zero is not None and model.aims_at_zero
    is_charged = paired | ((np.arange(len(paired)) >= first) & aims_at_zero)
    return model.tolerances._replace(
        equality_tol=margin[first:],
        inequality_tol=jnp.where(paired, margin, 0)[1:first],
        penalties=jnp.where(is_charged, _CHARGE * jnp.abs(state.step.multipliers), 0)[1:],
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
    fields: dict[str, Any] = dict.fromkeys(("central", "restoring", "has_multipliers"), no)
    fields |= dict.fromkeys(("met_kink", "met_concavity", "is_damped", "is_undamped"), no)
    fields |= dict.fromkeys(("age", "slow_steps", "retreats", "check", "reason"), never)
    fields |= dict.fromkeys(("damping", "bend", "gradient_norm", "curvature", "gained"), zero)
    return SQPState(
        stage=jnp.asarray(FIRST_POINT),
        point=point,
        jacobian=Jacobian(zeros(model.dim, count), x, x, vector > 0, jnp.bool(False)),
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
        implicit=Implicit(values > 0, values > 0),
        steepest=values,
        is_single=values > 0,
        travel=vector,
        escape_length=zero + FIRST_ESCAPE,
        incumbent=jnp.asarray(incumbent, model.dtype),
        iterations_left=jnp.where(model.continuous.any(), iterations, 1).astype(np.int32),
        node=start.node,
        **fields,
    )
