"""The cheapest pressure vessel, with named constraints and plate thicknesses in steps of 1/16.

The model is Sandgren's (1990). Lengths are in inches.
"""

import jax
import jax.numpy as jnp

import jcde

jax.config.update("jax_enable_x64", True)

SIXTEENTH = 0.0625


def cost(x, volume):
    shell, head = x["shell"] * SIXTEENTH, x["head"] * SIXTEENTH
    radius, length = x["radius"], x["length"]
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    welding = shell**2 * (3.1661 * length + 19.84 * radius)
    return material + welding


def limits(x, volume):
    held = jnp.pi * x["radius"] ** 2 * (x["length"] + 4 / 3 * x["radius"])
    return {
        "shell stress": 0.0193 * x["radius"] - x["shell"] * SIXTEENTH,
        "head stress": 0.00954 * x["radius"] - x["head"] * SIXTEENTH,
        "volume": volume - held,
    }


def vessel(volume):
    return jcde.Problem(
        cost,
        lower={"shell": 1, "head": 1, "radius": 10, "length": 10},
        upper={"shell": 99, "head": 99, "radius": 200, "length": 200},
        integer={"shell": True, "head": True, "radius": False, "length": False},
        inequalities=limits,
        args=volume,
    )


if __name__ == "__main__":
    result = jcde.solve(vessel(1_296_000.0))
    print(result)

    # No vessel in the box holds this much, and the result names the constraint that fails.
    print(jcde.solve(vessel(1e8)))
