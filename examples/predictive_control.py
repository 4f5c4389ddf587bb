"""Steer a cart past three obstacles by predictive control, with the whole loop in one `scan`.

Each step solves for the next 25 inputs by SQP, from the previous plan, and applies the first.
Give a file name to draw the path, which needs the extra `plot`.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jcde

jax.config.update("jax_enable_x64", True)

HORIZON, STEPS, INTERVAL = 25, 60, 0.15
CENTRES, RADII = np.array([[2, 0.15], [4, -0.6], [5.2, 1]]), np.array([0.7, 0.8, 0.6])
GOAL = np.array([7.0, 0])
LOWER, UPPER = [[0, -1.5]] * HORIZON, [[1.2, 1.5]] * HORIZON  # the speed, and the rate of turn


def move(state, inputs):
    """The state is x, y and the heading."""
    speed, turn = inputs
    state += INTERVAL * jnp.stack([speed * jnp.cos(state[2]), speed * jnp.sin(state[2]), turn])
    return state, state[:2]


def model(plan, state):
    path = lax.scan(move, state, plan)[1]
    effort = jnp.sum(plan**2) / 10 + jnp.sum(jnp.diff(plan, axis=0) ** 2) / 2
    overlaps = RADII**2 - jnp.sum((path[:, None] - CENTRES) ** 2, axis=2)
    return INTERVAL * jnp.sum((path - GOAL) ** 2) + effort, overlaps, None


def control(loop, _):
    state, guess = loop
    problem = jcde.Problem.from_model(model, LOWER, UPPER, args=(state,))
    result = jcde.solve(problem, algorithm=jcde.SQP(), x0=guess)
    # The rest of the plan, and then a stop, is a feasible start for the next solve.
    guess = jnp.vstack([result.x[1:], jnp.zeros(2)])
    foreseen = lax.scan(move, state, result.x)[1]
    return (move(state, result.x[0])[0], guess), (foreseen, result.success, result.njev)


def draw(foreseen, file):
    from matplotlib.figure import Figure
    from matplotlib.patches import Circle

    figure = Figure((7, 3.2), layout="constrained")
    axes = figure.subplots(subplot_kw={"aspect": "equal", "xlabel": "x", "ylabel": "y"})
    for centre, radius in zip(CENTRES, RADII, strict=True):
        axes.add_patch(Circle(centre, radius, color="0.85"))
    axes.plot(*foreseen[:, 0].T, ".", color="#0072B2", label="where the cart went", zorder=3)
    plans = axes.plot(*foreseen[::10].T, color="#D55E00", lw=1)
    plans[0].set_label("every tenth plan")
    axes.plot(*GOAL, "k*", ms=12, label="goal")
    axes.legend(loc="upper left", frameon=False, ncols=2)
    figure.savefig(file, dpi=110)


if __name__ == "__main__":
    at_rest = jnp.zeros(3), jnp.zeros((HORIZON, 2))
    (state, _), (foreseen, success, jacobians) = lax.scan(control, at_rest, length=STEPS)
    print(
        f"{success.sum()} of {STEPS} plans are feasible, at {jacobians.mean():.1f} Jacobians each"
    )
    print(f"The cart ends {np.linalg.norm(state[:2] - GOAL):.3f} from its goal")
    if len(sys.argv) > 1:
        draw(np.asarray(foreseen), sys.argv[1])
