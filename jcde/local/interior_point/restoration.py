"""The restoration phase, which minimises the squares of the residuals when the line search fails.

Its Newton steps solve the same KKT system, without the objective and with soft constraints.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.local.interior_point import barrier, line_search
from jcde.local.interior_point import constants as const
from jcde.local.interior_point.line_search import Worth
from jcde.local.interior_point.measures import Measures
from jcde.local.interior_point.state import RESTARTING, RESTORING, InteriorState
from jcde.points import choose


def squares(state: InteriorState, at: Measures) -> Array:
    return jnp.square(at.excess(state.iterate) / state.filter.scales).sum() / 2


def softness(state: InteriorState) -> Array:
    return jnp.where(state.is_restoring, jnp.square(state.filter.scales), 0)


def damping(state: InteriorState, at: Measures) -> Array:
    """As in Levenberg and Marquardt's method, it makes the step the shortest that helps."""
    return const.RESTORING_DAMPING * (at.excess(state.iterate) / state.filter.scales).max(initial=0)


def _continued(state: InteriorState, at: Measures, most: Array | float) -> InteriorState:
    scales = state.filter.scales
    parameter = jnp.minimum(const.RESTORING_BARRIER * squares(state, at) / at.bounds.barriers, most)
    return state._replace(
        stage=jnp.asarray(RESTORING),
        multipliers=at.residuals(state.iterate) / scales / scales,
        restoring_barrier=jnp.maximum(parameter, at.eps**3),
    )


def entered(state: InteriorState, at: Measures, here: Worth) -> InteriorState:
    filter = line_search.with_pair(state.filter, here.with_margins(at))
    state = _continued(state, at, np.inf)._replace(filter=filter, is_centred=jnp.bool(False))
    restored = const.RESTORED * here.violation
    return state._replace(
        duals=barrier.central_duals(state, at), restored=restored, damping=0 * state.damping
    )


def reviewed(state: InteriorState, at: Measures) -> InteriorState:
    """After one of its steps. It ends once the violation is lower, and the filter agrees."""
    worth = Worth.of(state, at, state.iterate, jnp.bool(False))
    is_over = (worth.violation <= state.restored) & jnp.isfinite(worth.objective)
    is_over &= worth.passes(state.filter, at.noise) | (
        worth.violation <= const.FAR_BELOW * state.restored
    )
    left = state._replace(
        stage=jnp.asarray(RESTARTING),
        multipliers=0 * state.multipliers,
        damping=0 * state.damping,
        brake=0 * state.brake,
    )
    most = state.restoring_barrier * jnp.where(state.is_centred, const.BARRIER_FALL**2, 1)
    return choose(is_over, left._replace(is_centred=jnp.bool(False)), _continued(state, at, most))
