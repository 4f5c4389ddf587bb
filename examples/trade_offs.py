"""A tube as a cantilever: how much stiffness does each kilogram buy, and in which metal?

Lengths are in metres. With a file name as its argument, the script also draws the front there.
"""

import sys

import jax
import jax.numpy as jnp

import jcde

jax.config.update("jax_enable_x64", True)

LENGTH, LOAD = 1.0, 1000.0
METALS = {
    "aluminium": {"density": 2700, "modulus": 69e9, "strength": 160e6},
    "steel": {"density": 7850, "modulus": 210e9, "strength": 350e6},
}


def tube(x):
    metal, outer = x["metal"], x["diameter"]
    inner = outer - 2 * x["wall"]
    area = jnp.pi / 4 * (outer**2 - inner**2)
    inertia = jnp.pi / 64 * (outer**4 - inner**4)
    mass = metal["density"] * area * LENGTH
    stiffness = 3 * metal["modulus"] * inertia / LENGTH**3 / 1000  # in N/mm
    limits = {
        "stress": LOAD * LENGTH * outer / (2 * inertia) / metal["strength"] - 1,
        "local buckling": outer / x["wall"] / 40 - 1,
    }
    return (mass, stiffness), limits, None


problem = jcde.Problem.from_model(
    tube,
    variables={
        "diameter": jcde.Real(0.03, 0.08),
        "wall": jcde.Real(0.001, 0.008),
        "metal": jcde.Choice(METALS),
    },
    maximize=[False, True],
)

if __name__ == "__main__":
    front = jcde.pareto_front(problem, size=60)
    print(front)
    if len(sys.argv) > 1:
        figure = jcde.plot.front(front, labels=["mass, kg", "stiffness, N/mm"])
        figure.savefig(sys.argv[1], dpi=110)
