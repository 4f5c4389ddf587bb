"""A thousand two-bar trusses, each the lightest for its own load and span, on all the cores.

python thousand_instances.py --compare [COUNT] also loops over SciPy's differential_evolution.
"""

import argparse
import time
import warnings

import jax
import numpy as np

import jcde

jax.config.update("jax_enable_x64", True)

# Two steel tubes lean together over a span: diameter in cm, wall in mm, and height in m.
LOWER, UPPER = [2.0, 1.0, 0.2], [20.0, 10.0, 3.0]
STIFFNESS, STRENGTH, DENSITY = 210e9, 250e6, 7850  # SI units


def mass(x, load, span):
    diameter, wall, height = x[0] / 100, x[1] / 1000, x[2]
    return 2 * DENSITY * np.pi * diameter * wall * (height**2 + span**2 / 4) ** 0.5


def limits(x, load, span):
    diameter, wall, height = x[0] / 100, x[1] / 1000, x[2]
    length = (height**2 + span**2 / 4) ** 0.5
    stress = load * length / (2 * height * np.pi * diameter * wall)
    buckling_stress = np.pi**2 * STIFFNESS * (diameter**2 + wall**2) / (8 * length**2)
    return stress / STRENGTH - 1, stress / buckling_stress - 1, diameter / (20 * wall) - 1


def lightest(load, span):
    return jcde.solve(jcde.Problem(mass, LOWER, UPPER, inequalities=limits, args=(load, span)))


def with_jcde(orders):
    return np.asarray(jcde.batched(lightest)(*orders.T).x)


def with_scipy(orders):
    from scipy.optimize import NonlinearConstraint, differential_evolution

    def one(order):
        constraint = NonlinearConstraint(lambda x: limits(x, *order), -np.inf, 0)
        bounds = list(zip(LOWER, UPPER, strict=True))
        return differential_evolution(mass, bounds, order, constraints=constraint, rng=0).x

    with warnings.catch_warnings(action="ignore"):
        return np.array([one(order) for order in orders])


def report(name, method, orders):
    """The masses, infinite where a limit is broken, and the wall and CPU seconds per truss."""
    began = np.array([time.perf_counter(), time.process_time()])
    x = method(orders).T
    seconds = np.array([time.perf_counter(), time.process_time()]) - began
    masses = mass(x, *orders.T)
    feasible = np.max(limits(x, *orders.T), axis=0) <= 1e-12  # NumPy and XLA round differently
    print(
        f"{name}: {feasible.sum()} of {len(orders)} feasible, mean mass {masses.mean():.6f}, "
        f"in {seconds[0]:.1f} s ({seconds[1]:.1f} s of CPU)"
    )
    return np.where(feasible, masses, np.inf), seconds / len(orders)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compare", type=int, nargs="?", const=1000, default=0, metavar="COUNT")
    count = parser.parse_args().compare

    orders = np.random.default_rng(0).uniform([20e3, 3], [60e3, 5], (1000, 2))
    ours, our_seconds = report("jcde", with_jcde, orders)
    if count:
        theirs, their_seconds = report("SciPy", with_scipy, orders[:count])
        wall, cpu = their_seconds / our_seconds
        excess = ours[:count] / theirs - 1
        print(f"Per truss, with compiling, jcde is {wall:.1f} times as fast ({cpu:.1f} by CPU)")
        print(
            f"Its truss is lighter in {np.sum(excess < -1e-9)}, the same to 1e-9 in "
            f"{np.sum(abs(excess) <= 1e-9)} and heavier in {np.sum(excess > 1e-9)}"
        )
