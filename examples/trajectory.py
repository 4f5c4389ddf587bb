"""Drive a car past two pillars into a bay in the least time, with 1,201 variables.

Every state is a variable, and equalities join each to the next. So the derivatives are sparse, and
jcde finds that out by itself. Give a file name to save a picture.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jcde
from jcde import Real

jax.config.update("jax_enable_x64", True)

KNOTS, WHEELBASE, MAX_SPEED, MAX_PUSH, MAX_STEERING = 200, 2.5, 6.0, 2.0, 0.5  # in m, s and rad
PILLARS, CLEARANCE = np.array([[10.0, 1.5], [21.0, 8.0]]), 3.0
START, BAY = np.zeros(4), np.array([30.0, 10.0, np.pi / 2, 0.0])  # east, north, heading, speed


def rates(state, control):
    (_, _, heading, speed), (push, steering) = state, control
    turn = speed * jnp.tan(steering) / WHEELBASE
    return jnp.stack([speed * jnp.cos(heading), speed * jnp.sin(heading), turn, push])


def model(plan, bay):
    states, controls, duration = plan["states"], plan["controls"], plan["duration"]
    slopes = jax.vmap(rates)(states, controls)
    moves = duration / (KNOTS - 1) * (slopes[:-1] + slopes[1:]) / 2
    distances = ((states[:, None, :2] - PILLARS) ** 2).sum(-1)
    jerkiness = (jnp.diff(controls, axis=0) ** 2).sum()
    joints = {
        "motion": jnp.diff(states, axis=0) - moves,
        "start": states[0] - START,
        "bay": states[-1] - bay,
    }
    return duration + jerkiness / 100, {"pillars": CLEARANCE**2 - distances}, joints


def fastest(bay):
    state_limits = np.tile([np.inf, np.inf, np.inf, MAX_SPEED], (KNOTS, 1))
    control_limits = np.tile([MAX_PUSH, MAX_STEERING], (KNOTS, 1))
    variables = {
        "states": Real(-state_limits, state_limits),
        "controls": Real(-control_limits, control_limits),
        "duration": Real(1, 60),
    }
    straight = np.linspace([0, 0, 0, 3], [*BAY[:2], 0, 3], KNOTS)
    guess = {"states": straight, "controls": np.zeros((KNOTS, 2)), "duration": 10.0}
    problem = jcde.Problem.from_model(model, variables=variables, args=bay)
    return jcde.solve(problem, algorithm=jcde.InteriorPoint(), x0=guess)


def draw(plan, file):
    import matplotlib.pyplot as plt

    figure, (above, below) = plt.subplots(2, figsize=(7, 5.5), height_ratios=[2, 1], layout="tight")
    east, north, _, speed = plan["states"].T
    dots = above.scatter(east, north, c=speed, s=8)
    for pillar in PILLARS:
        above.add_patch(plt.Circle(pillar, CLEARANCE, color="0.8"))
    above.set(aspect="equal", xlabel="east (m)", ylabel="north (m)")
    figure.colorbar(dots, label="speed (m/s)")
    times = np.linspace(0, plan["duration"], KNOTS)
    below.plot(times, plan["controls"] / np.array([MAX_PUSH, MAX_STEERING]))
    below.set(xlabel="time (s)", ylabel="share of the limit")
    below.legend(["acceleration", "steering"], loc="lower left")
    figure.savefig(file, dpi=100)


if __name__ == "__main__":
    result = fastest(BAY)
    print(f"{result.x['duration']:.3f} s, found in {result.nit} iterations. {result.message}")
    delays = jax.grad(lambda bay: fastest(bay).x["duration"])(BAY)
    print(f"A metre further east costs {delays[0]:.3f} s, and one further north {delays[1]:.3f} s.")
    if len(sys.argv) > 1:
        draw(result.x, sys.argv[1])
