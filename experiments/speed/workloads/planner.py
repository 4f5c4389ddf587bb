"""A path planner as the last layer of a network: five waypoints around a disc."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import jcde
from jcde.experiments.speed.timing import Effort
from jcde.experiments.speed.workloads.measures import Line, compiled_time

ENDS = np.array([[0.0, 0], [3, 0]])
DISC, SPREAD = np.array([1.5, 0.25, 0.6]), np.array([0.4, 0.2, 0.15])  # x, y and the radius

_BATCH, _PEER_BUDGET, _REFERENCE_STARTS = 64, 3000, 256
_SAME_F = 1e-6


def model(waypoints: Array, disc: Array) -> tuple[Array, Array, None]:
    path = jnp.vstack([ENDS[0], waypoints, ENDS[1]])
    overlaps = disc[2] ** 2 - jnp.square(waypoints - disc[:2]).sum(1)
    return jnp.square(path[1:] - path[:-1]).sum(), overlaps, None


def problem(disc: Any) -> jcde.Problem:
    return jcde.Problem.from_model(model, [[0.0, -2]] * 5, [[3.0, 2]] * 5, args=(disc,))


def _plans(discs: Array, **options: Any) -> tuple[Array, Array]:
    results = jax.vmap(lambda disc: jcde.solve(problem(disc), **options))(discs)
    return results.x, jnp.where(results.success, results.fun, np.inf)


def _training(features: Array, shown: Array, steps: int, **options: Any) -> tuple[Array, ...]:
    """Learn to place the discs so that the plans are those `shown`.

    Returns each step's loss, the final weights, and each plan's f at the first step.
    """
    optimiser = optax.adam(0.02)

    def loss(weights: Array) -> tuple[Array, Array]:
        plans, funs = _plans(jnp.tanh(features @ weights) * SPREAD + DISC, **options)
        return jnp.square(plans - shown).mean(), funs

    def step(loop: tuple, _: None) -> tuple[tuple, tuple]:
        values, gradient = jax.value_and_grad(loss, has_aux=True)(loop[0])
        updates, state = optimiser.update(gradient, loop[1])
        return (optax.apply_updates(loop[0], updates), state), values

    first = jnp.eye(3)
    (weights, _), (losses, funs) = lax.scan(step, (first, optimiser.init(first)), length=steps)
    return losses, weights, funs[0]


def measure(effort: Effort) -> list[Line]:
    rng, steps = np.random.default_rng(0), 3 if effort.quick else 50
    features = rng.normal(size=(_BATCH, 3))
    reference = jax.jit(functools.partial(_plans, algorithm=jcde.Multistart(_REFERENCE_STARTS)))
    shown, _ = reference(DISC + SPREAD * np.tanh(features @ rng.normal(size=(3, 3))))
    _, least = reference(DISC + SPREAD * np.tanh(features))

    def train(**options: Any) -> tuple[float, tuple]:
        training = functools.partial(_training, steps=steps, **options)
        return compiled_time(training, features, shown, repeats=effort.repeats)

    ours, (losses, weights, funs) = train(algorithm=jcde.Multistart())
    theirs, (*_, their_funs) = train(max_evals=_PEER_BUDGET)
    least = np.min([least, funs, their_funs], axis=0) + _SAME_F
    found, is_finite = int(np.sum(funs <= least)), bool(np.isfinite(weights).all())
    return [
        Line(
            f"the planner as a layer, batch {_BATCH}, {steps} training steps, Multistart",
            f"the best known f on {found}, loss {losses[0]:.2g} to {losses[-1]:.2g}, "
            f"{'no ' * is_finite}NaN, {1e3 * ours / steps:.0f} ms a step ({ours / theirs:.2f}×)",
            f"Auto with {_PEER_BUDGET:,} evaluations: on {np.sum(their_funs <= least)}, "
            f"{1e3 * theirs / steps:.0f} ms",
            "on all, no NaN, in 0.25× the time",
            found == _BATCH and is_finite and ours <= theirs / 4,
        )
    ]
