"""List the ways in which a planar arm reaches a point, and then follow a line with one of them.

`Multistart` with `optima` finds the postures. `SQP` from the last posture never jumps to another.
Give a file name to draw both, which needs the extra `plot`.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jcde

jax.config.update("jax_enable_x64", True)

LINKS = np.array([1.0, 0.8, 0.6])
LINE = np.linspace([1.5, 0.6], [0.2, 1.9], 30)
LIMITS = np.array([np.pi, 2.6, 2.6])  # of the joints' angles


def joints(angles):
    """The places of the base, the two elbows and the hand."""
    headings = jnp.cumsum(angles)
    links = LINKS[:, None] * jnp.column_stack([jnp.cos(headings), jnp.sin(headings)])
    return jnp.cumsum(jnp.vstack([jnp.zeros(2), links]), axis=0)


def reach(goal):
    """Put the hand at the goal, and bend the elbows as little as possible."""
    return jcde.Problem(
        lambda angles, goal: jnp.sum(angles[1:] ** 2) + angles[0] ** 2 / 10,
        -LIMITS,
        LIMITS,
        equalities=lambda angles, goal: joints(angles)[-1] - goal,
        args=(goal,),
    )


def follow(angles, goal):
    angles = jcde.solve(reach(goal), algorithm=jcde.SQP(), x0=angles).x
    return angles, angles


def draw(postures, costs, motion, file):
    from matplotlib.figure import Figure

    figure = Figure((7, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True, subplot_kw={"aspect": "equal"})
    for angles, cost in zip(postures, costs, strict=True):
        left.plot(*joints(angles).T, "o-", label=f"f = {cost:.2f}")
    left.plot(*LINE[0], "k*", ms=12)
    left.legend(frameon=False)
    for angles, shade in zip(motion[::5], np.linspace(0.25, 1, 6), strict=True):
        right.plot(*joints(angles).T, "o-", color="C0", alpha=shade)
    right.plot(*LINE.T, "k:")
    left.set(title="Multistart: the local optima", xlabel="x", ylabel="y")
    right.set(title="SQP: the best one follows a line", xlabel="x")
    figure.savefig(file, dpi=110)


if __name__ == "__main__":
    optima = jcde.solve(reach(LINE[0]), algorithm=jcde.Multistart(), optima=4).optima
    postures, costs = optima.x[optima.mask], optima.fun[optima.mask]
    for angles, cost in zip(postures, costs, strict=True):
        print(f"f = {cost:.3f} at {np.degrees(np.asarray(angles)).round()} degrees")
    motion = lax.scan(follow, postures[0], LINE)[1]
    print(f"No joint turns more than {np.degrees(abs(np.diff(motion, axis=0)).max()):.1f}° a step")
    if len(sys.argv) > 1:
        draw(postures, costs, motion, sys.argv[1])
