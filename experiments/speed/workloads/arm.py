"""Inverse kinematics of a UR5 arm: reach a pose, clear of a ball and the floor, near its rest."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jcde
from jcde.experiments.speed.timing import Effort
from jcde.experiments.speed.workloads.measures import Line, compiled_time

# The Denavit–Hartenberg parameters, in metres: d, a, and the sine of α.
OFFSETS = 0.089159, 0, 0, 0.10915, 0.09465, 0.0823
LENGTHS = 0, -0.425, -0.39225, 0, 0, 0
TWISTS = 1, 0, 0, 1, -1, 0
REST = np.array([0, -1.2, 1.2, -1.5, -1.5, 0])
BALL, BALL_RADIUS, FLOOR = np.array([0.35, 0.2, 0.35]), 0.18, -0.3

_STARTS, _MANY_STARTS, _PEER_STEPS = 16, 128, 30
_SAME_ANGLE = 1e-2  # radians

Pose = tuple[Array, Array]  # the hand's place, and its three axes as rows


def _moved(pose: Pose, joint: int, angle: Array) -> Pose:
    """The frame after a joint, from the one before it."""
    place, (x, y, z) = pose
    cos, sin, twist = jnp.cos(angle), jnp.sin(angle), TWISTS[joint]
    x, y = cos * x + sin * y, cos * y - sin * x
    axes = (x, twist * z, -twist * y) if twist else (x, y, z)
    return place + OFFSETS[joint] * z + LENGTHS[joint] * x, jnp.stack(axes)


def frames(angles: Array) -> list[Pose]:
    poses = [(jnp.zeros(3), jnp.eye(3))]
    for joint in range(6):
        poses.append(_moved(poses[-1], joint, angles[joint]))
    return poses[1:]


def model(angles: Array, goal: Pose) -> tuple[Array, Array, Array]:
    poses = frames(angles)
    places = jnp.stack([place for place, _ in poses])
    watched = jnp.concatenate([places[1:], (places[:2] + places[1:3]) / 2])
    clearance = BALL_RADIUS**2 - jnp.square(watched - BALL).sum(1), FLOOR - places[1:, 2]
    # Twice the vector part of the quaternion between the two orientations.
    axes = poses[-1][1]
    turn = jnp.cross(goal[1], axes).sum(0) / jnp.sqrt(1 + (goal[1] * axes).sum() + 1e-9)
    misses = jnp.concatenate([places[-1] - goal[0], turn])
    return jnp.square(angles - REST).sum(), jnp.concatenate(clearance), misses


def problem(goal: Pose) -> jcde.Problem:
    return jcde.Problem.from_model(model, [-np.pi] * 6, np.pi, args=(goal,))


def _wrapped(angles: Array) -> Array:
    return (angles + np.pi) % (2 * np.pi) - np.pi


def _cost(angles: Array, goal: Pose) -> Array:
    f, g, h = model(angles, goal)
    return jnp.where((g.max() <= 0) & (jnp.abs(h).max() <= 1e-6), f, np.inf)


def closed_form(goal: Pose) -> tuple[Array, Array]:
    """The arm's eight branches, and the f of each: infinite if it collides or does not exist."""
    place, (x, y, z) = goal
    wrist, (upper_arm, forearm) = place - OFFSETS[5] * z, LENGTHS[1:3]

    def branch(signs: Any) -> Array:
        aside = jnp.arccos(OFFSETS[3] / jnp.hypot(wrist[0], wrist[1]))
        base = jnp.arctan2(wrist[1], wrist[0]) + signs[0] * aside + np.pi / 2
        shoulder, (ahead, up, normal) = _moved((jnp.zeros(3), jnp.eye(3)), 0, base)
        bend = signs[1] * jnp.arccos(z @ normal)
        roll = jnp.arctan2(-signs[1] * (y @ normal), signs[1] * (x @ normal))
        axis = -jnp.sin(roll) * x - jnp.cos(roll) * y  # of the fifth joint
        reach = wrist - OFFSETS[4] * axis - shoulder
        u, v = reach @ ahead, reach @ up
        cosine = (u**2 + v**2 - upper_arm**2 - forearm**2) / (2 * upper_arm * forearm)
        elbow = signs[2] * jnp.arccos(cosine)
        lift = jnp.arctan2(v, u)
        lift -= jnp.arctan2(forearm * jnp.sin(elbow), upper_arm + forearm * cosine)
        pitch = jnp.arctan2(axis @ ahead, -axis @ up) - lift - elbow
        return _wrapped(jnp.stack([base, lift, elbow, pitch, bend, roll]))

    angles = jax.vmap(branch)(np.array(list(itertools.product((1.0, -1.0), repeat=3))))
    return angles, jax.vmap(_cost, (0, None))(angles, goal)


def reachable(count: int) -> tuple[Array, Pose]:
    """Random angles that collide with nothing, and their poses."""

    def pose_of(angles: Array) -> tuple[Pose, Array]:
        pose = frames(angles)[-1]
        return pose, model(angles, pose)[1].max() < 0

    angles = np.random.default_rng(0).uniform(-np.pi, np.pi, (4 * count, 6))
    poses, is_clear = jax.device_get(jax.jit(jax.vmap(pose_of))(angles))
    return jax.tree.map(lambda part: part[is_clear][:count], (angles, poses))


def levenberg_marquardt(goal: Pose) -> Array:
    """The peer, written for this arm: the least f among its solves of the equalities alone."""

    def misses(angles: Array) -> Array:
        return model(angles, goal)[2]

    def step(_: Any, angles: Array) -> Array:
        residuals, jacobian = misses(angles), jax.jacfwd(misses)(angles)
        damping = residuals @ residuals / 20 + 1e-12
        matrix, right = jacobian.T @ jacobian + damping * jnp.eye(6), residuals @ jacobian
        # Gauss–Jordan elimination in line is much faster than a batch of LAPACK calls.
        system = jnp.column_stack([matrix, right])
        for i in range(6):
            pivot = system[i] / system[i, i]
            system = jnp.where(
                np.arange(6)[:, None] == i, pivot, system - system[:, i, None] * pivot
            )
        return angles - system[:, -1]

    def solve(start: Any) -> Array:
        return _cost(_wrapped(lax.fori_loop(0, _PEER_STEPS, step, start)), goal)

    return jax.vmap(solve)(np.random.default_rng(1).uniform(-np.pi, np.pi, (_STARTS, 6))).min()


def _best_branch(effort: Effort, goals: Pose, least: np.ndarray) -> Line:
    def solve(goal: Pose) -> Array:
        result = jcde.solve(problem(goal), 0, jcde.Multistart(_STARTS))
        return jnp.where(result.success, result.fun, np.inf)

    def run(solver: Any) -> tuple[float, float]:
        seconds, funs = compiled_time(jax.vmap(solver), goals, repeats=effort.repeats)
        return 1e3 * seconds / len(least), np.mean(np.asarray(funs) <= least + 1e-3)

    (ours, share), (theirs, their_share) = run(solve), run(levenberg_marquardt)
    return Line(
        f"{len(least):,} poses of a six-joint arm, by `Multistart`",
        f"the best branch on {share:.1%}, {ours:.2f} ms a pose ({ours / theirs:.2f}×)",
        f"Levenberg–Marquardt written for this arm: {their_share:.1%}, {theirs:.2f} ms",
    )


def _all_branches(goals: Pose, branches: np.ndarray, exists: np.ndarray) -> Line:
    solve = functools.partial(jcde.solve, algorithm=jcde.Multistart(_MANY_STARTS), optima=8)
    optima = jax.device_get(jax.jit(jax.vmap(lambda goal: solve(problem(goal)).optima))(goals))
    assert optima is not None
    matches = np.abs(branches[:, :, None] - optima.x[:, None]).max(-1) < _SAME_ANGLE
    found = (matches & optima.mask[:, None]).any(-1) & exists
    return Line(
        f"{len(exists):,} poses, with `optima=8` from {_MANY_STARTS} starts",
        f"{found.sum():,} solutions; all of them on {(found == exists).all(1).mean():.1%} of poses",
        f"the closed form: {exists.sum():,}",
    )


def measure(effort: Effort) -> list[Line]:
    angles, goals = reachable(100 if effort.quick else 2000)
    branches, costs = jax.device_get(jax.jit(jax.vmap(closed_form))(goals))
    few = jax.tree.map(lambda part: part[: len(angles) // 10], (goals, branches, costs < np.inf))
    return [_best_branch(effort, goals, costs.min(1)), _all_branches(*few)]
