"""Predictive control of a unicycle among three discs: 50 variables and 75 constraints a step."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jcde
from jcde.experiments.speed.timing import Effort
from jcde.experiments.speed.workloads.local_peers import LocalPeers
from jcde.experiments.speed.workloads.measures import Line, compiled_time, cpu_time

HORIZON, INTERVAL = 25, 0.15
CENTRES, RADII = np.array([[2, 0.15], [4, -0.6], [5.2, 1]]), np.array([0.7, 0.8, 0.6])
GOAL = np.array([7.0, 0])
LOWER, UPPER = np.tile([0, -1.5], (HORIZON, 1)), np.tile([1.2, 1.5], (HORIZON, 1))

_SAME_F = 1e-6  # relative


def _driven(state: Array, inputs: Array) -> tuple[Array, Array]:
    speed, turn = inputs
    state += INTERVAL * jnp.stack([speed * jnp.cos(state[2]), speed * jnp.sin(state[2]), turn])
    return state, state[:2]


def model(plan: Array, state: Array) -> tuple[Array, Array, None]:
    plan = plan.reshape(HORIZON, 2)
    path = lax.scan(_driven, state, plan)[1]
    effort = jnp.square(plan).sum() / 10 + jnp.square(plan[1:] - plan[:-1]).sum() / 2
    overlaps = jnp.subtract(RADII**2, jnp.square(path[:, None] - CENTRES).sum(2))
    return INTERVAL * jnp.square(path - GOAL).sum() + effort, overlaps, None


def _step(loop: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple]:
    state, guess = loop
    problem = jcde.Problem.from_model(model, LOWER, UPPER, args=(state,))
    result = jcde.solve(problem, 0, jcde.SQP(), x0=guess)
    shifted = jnp.concatenate([result.x[1:], result.x[-1:].at[0, 0].set(0)])
    fun = jnp.where(result.success, result.fun, np.inf)
    return (_driven(state, result.x[0])[0], shifted), (state, guess, fun)


def measure(effort: Effort) -> list[Line]:
    steps = 10 if effort.quick else 60
    ours, trace = compiled_time(
        lambda start: lax.scan(_step, start, length=steps)[1],
        (np.zeros(3), np.zeros((HORIZON, 2))),
        repeats=effort.repeats,
    )
    # Ipopt gets the same states and first guesses, so that the two solve the same problems.
    states, guesses, funs = jax.device_get(trace)
    ipopt = LocalPeers(model, LOWER, UPPER, states[0]).ipopt(guesses[0], states[0])
    ipopt(guesses[0], states[0])
    theirs, answers = cpu_time(lambda: list(map(ipopt, guesses, states)), effort.repeats)
    level = int(np.sum(funs <= np.array([answer.fun for answer in answers]) * (1 + _SAME_F)))
    return [
        Line(
            f"{steps} steps of predictive control in a `scan`, by `SQP`",
            f"Ipopt's f or less at {level} steps, {1e3 * ours / steps:.2f} ms a step "
            f"({ours / theirs:.2f}×)",
            f"Ipopt: {1e3 * theirs / steps:.2f} ms",
        )
    ]
